"""A queue of several lanes that take turns, so that a ping does not wait behind a download."""

from __future__ import annotations

import math
from bisect import bisect_left

Waiting = tuple[list[float], list[bytes]]  # messages, and before them the time at which each arrived


class Lanes:
    """Each lane keeps its own order."""

    def __init__(self) -> None:
        self.count = self.bytes = 0
        self._lanes: dict[int, Waiting] = {}  # the next to be served comes first; none is empty

    @property
    def oldest(self) -> float:
        return min([times[0] for times, _ in self._lanes.values()], default=math.inf)

    def push(self, messages: list[bytes], arrived: float, lane: int) -> None:
        times, waiting = self._lanes.setdefault(lane, ([], []))
        times += [arrived] * len(messages)
        waiting += messages
        self.count += len(messages)
        self.bytes += sum(map(len, messages))

    def take(self, wanted_bytes: int) -> Waiting:
        """The next lane's turn: one message or, if no other lane waits, about as many as are wanted."""
        lane = next(iter(self._lanes))
        count = 1 if len(self._lanes) > 1 else math.ceil(wanted_bytes * self.count / self.bytes)
        self._lanes[lane] = self._lanes.pop(lane)
        return self._remove_first(lane, count)

    def shed(self, before: float) -> None:
        """Drop the messages that arrived before a time."""
        for lane, (times, _) in list(self._lanes.items()):
            self._remove_first(lane, bisect_left(times, before))

    def _remove_first(self, lane: int, count: int) -> Waiting:
        times, messages = self._lanes[lane]
        if count >= len(times):
            removed = self._lanes.pop(lane)
        else:
            removed = times[:count], messages[:count]
            del times[:count], messages[:count]
        self.count -= len(removed[1])
        self.bytes -= sum(map(len, removed[1]))
        return removed
