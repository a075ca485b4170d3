"""How long datagrams take from entering the source until they are delivered, with no common clock.

A block tells when its first row entered, since each hop carries its age on. The source's probes tell how much
later each further row of a block enters, on average.
"""

from __future__ import annotations

from bisect import bisect_right, insort

from bncd.protocol.flow.block import MAX_BLOCKS
from bncd.protocol.status import Histogram

GOLDEN_STEP = 0.618034  # picks one row of each delivery, so that the picks cover all places evenly
SMOOTHING = 0.1  # at each review, so that the mean is that of the last second or so
MAX_WAITING = 4096


class DelayMeter:
    def __init__(self, histogram: Histogram) -> None:
        self._histogram = histogram
        self._births: list[tuple[int, float]] = []  # of blocks, after their first row; sorted
        self._deliveries: list[tuple[int, int, int, float]] = []
        self._pick = self._seconds = self._count = 0.0

    @property
    def recent(self) -> float:
        """The mean of the recent delays. It is 0 before the first delivery."""
        return self._seconds / self._count if self._count else 0.0

    def on_block(self, first_row: int, born: float) -> None:
        insort(self._births, (first_row, born))
        if len(self._births) > MAX_BLOCKS:
            del self._births[0]

    def on_delivery(self, first_row: int, end_row: int, messages: int, now: float) -> None:
        if self._births and len(self._deliveries) < MAX_WAITING:
            self._deliveries.append((first_row, end_row, messages, now))

    def review(self, row_gap: float, next_row: int) -> None:
        """Counts the deliveries so far. No later one has a row before `next_row`."""
        if not self._deliveries:
            return
        self._seconds *= 1 - SMOOTHING
        self._count *= 1 - SMOOTHING
        for first_row, end_row, messages, moment in self._deliveries:
            self._pick = (self._pick + GOLDEN_STEP) % 1
            row = first_row + int(self._pick * (end_row - first_row))
            block_row, born = self._block_of(row)
            delay = max(0.0, moment - born - (row - block_row) * row_gap)
            self._histogram.add(delay, messages)
            self._seconds += delay * messages
            self._count += messages
        self._deliveries = []
        del self._births[: self._index_of(next_row)]

    def _block_of(self, row: int) -> tuple[int, float]:
        block_row, born = self._births[self._index_of(row)]
        return min(block_row, row), born

    def _index_of(self, row: int) -> int:
        return max(0, bisect_right(self._births, (row, float("inf"))) - 1)
