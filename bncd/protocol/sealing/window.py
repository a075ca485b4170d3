"""Which of a stream's rows or probes have arrived. Paths and repair reorder them more than a link does."""

from __future__ import annotations

import math
from bisect import bisect_right

from bncd.protocol.config import MAX_LATENCY

GAP_BYTES = 80  # for Python to hold one
MAX_GAPS = 32_768  # as many as a decoder can have


class Window:
    def __init__(self, floor: int) -> None:
        """Counters below `floor` are refused."""
        # Where a gap begins, where it ends, where the next begins, and so on. The last gap has no end.
        self._edges = [floor]
        self._marked_at, self._mark = -math.inf, floor

    @property
    def held_bytes(self) -> int:
        return GAP_BYTES * (len(self._edges) // 2)

    @property
    def end(self) -> int:
        """The counter after the highest that has arrived."""
        return self._edges[-1]

    def is_new(self, counter: int) -> bool:
        """Whether `accept` would take it."""
        return bisect_right(self._edges, counter) % 2 == 1

    def accept(self, first: int, count: int = 1) -> bool:
        """Notes counters in a row. False, and notes none, if one was seen before or is too old to tell."""
        edges, end = self._edges, first + count
        if first == edges[-1]:
            edges[-1] = end
            return True
        above = bisect_right(edges, first)
        is_last = above == len(edges)
        if above % 2 == 0 or (not is_last and end > edges[above]):
            return False
        before = [edges[above - 1], first] if edges[above - 1] < first else []
        after = [end, *edges[above : above + 1]] if is_last or end < edges[above] else []
        edges[above - 1 : above + 1] = before + after
        if len(edges) > 2 * MAX_GAPS:
            del edges[:2]
        return True

    def close_old_gaps(self, now: float) -> None:
        """Refuses counters still missing after the longest latency. Someone must have held them back."""
        if now - self._marked_at >= MAX_LATENCY:
            old_edges = bisect_right(self._edges, self._mark)
            del self._edges[: old_edges - old_edges % 2]
            self._marked_at, self._mark = now, self.end
