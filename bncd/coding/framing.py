"""Packs and splits messages into rows.

A row is the number of its first message, then chunks. Coding may pad a row with zeros, so a
chunk header of zero ends it.
"""

from __future__ import annotations

from bncd.coding import _native
from bncd.coding.lanes import Lanes

NUMBER_BYTES, CHUNK_HEADER_BYTES = 3, 2
NUMBER_BITS = 8 * NUMBER_BYTES
NUMBER_MASK = (1 << NUMBER_BITS) - 1


class Packer:
    """A queue that takes messages and gives rows."""

    def __init__(self, first_number: int = 0) -> None:
        self.count = self.waiting_bytes = 0
        self._lanes = Lanes()
        # The messages that have had their turn, and are the next to be cut.
        self._times: list[float] = []
        self._messages: list[bytes] = []
        self._number = first_number  # of the first of them
        self._offset = 0  # its bytes that are already in rows

    @property
    def oldest(self) -> float:
        """When the message that has waited longest arrived."""
        return min([self._lanes.oldest, *self._times])

    @property
    def next_number(self) -> int:
        """Of the first message that is not yet whole in rows."""
        return self._number

    def fills(self, row_bytes: int) -> bool:
        return NUMBER_BYTES + self.waiting_bytes + CHUNK_HEADER_BYTES * (self.count + 1) >= row_bytes

    def push(self, messages: list[bytes], arrived: float, lane: int = 0) -> None:
        self._lanes.push(messages, arrived, lane)
        self._recount()

    def cut(self, row_bytes: int, most_rows: int, *, flush: bool) -> list[bytes]:
        """Cuts waiting messages into rows. Only with `flush` may the last row have room left."""
        lanes = self._lanes
        unwanted_bytes = self.waiting_bytes - most_rows * row_bytes
        while lanes.count and lanes.bytes > unwanted_bytes:
            times, messages = lanes.take(lanes.bytes - unwanted_bytes)
            self._times += times
            self._messages += messages
        rows, finished, self._offset = _native.cut_rows(
            self._messages, self._offset, self._number, row_bytes, most_rows, flush
        )
        del self._times[:finished], self._messages[:finished]
        self._number = (self._number + finished) & NUMBER_MASK
        self._recount()
        return rows

    def shed(self, before: float, split_before: float) -> int:
        """Drop the messages that arrived before a time; one that is partly in rows has a time of its own."""
        count = self.count
        if self._offset and self._times[0] < split_before:
            del self._times[0], self._messages[0]
            self._offset = 0  # the next message takes its number, or the far end would count it as lost too
        for index in reversed(range(bool(self._offset), len(self._times))):
            if self._times[index] < before:
                del self._times[index], self._messages[index]
        self._lanes.shed(before)
        self._recount()
        return count - self.count

    def _recount(self) -> None:
        self.count = self._lanes.count + len(self._messages)
        self.waiting_bytes = self._lanes.bytes + sum(map(len, self._messages)) - self._offset
