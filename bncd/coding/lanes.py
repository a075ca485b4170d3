"""A queue of several lanes that take turns, so that a ping does not wait behind a download."""

from __future__ import annotations

import math
from collections import deque

Waiting = tuple[float, bytes]  # when a message arrived, and the message


class Lanes:
    """Each lane keeps its own order."""

    def __init__(self) -> None:
        self.count = self.bytes = 0
        self._lanes: dict[int, deque[Waiting]] = {}  # the next to be served comes first; none is empty

    @property
    def oldest(self) -> float:
        return min([lane[0][0] for lane in self._lanes.values()], default=math.inf)

    def push(self, message: bytes, now: float, lane: int) -> None:
        if lane not in self._lanes:
            self._lanes[lane] = deque()
        self._lanes[lane].append((now, message))
        self.count += 1
        self.bytes += len(message)

    def pop(self) -> Waiting:
        number = next(iter(self._lanes))
        lane = self._lanes.pop(number)
        if len(lane) > 1:
            self._lanes[number] = lane
        return self._take_first(lane)

    def shed(self, before: float) -> None:
        """Drop the messages that arrived before a time."""
        for number, lane in list(self._lanes.items()):
            while lane and lane[0][0] < before:
                self._take_first(lane)
            if not lane:
                del self._lanes[number]

    def _take_first(self, lane: deque[Waiting]) -> Waiting:
        waiting = lane.popleft()
        self.count -= 1
        self.bytes -= len(waiting[1])
        return waiting
