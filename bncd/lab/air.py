"""A half-duplex channel that several stations share, as Wi-Fi radios do."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

Scheduler = Callable[[float, Callable[[], object]], None]  # runs an action at a moment
Transmission = Callable[[float], float]  # sends one packet from a moment on, and returns when it ends


class Station:
    """One radio. It has a single queue, whichever neighbour a packet is for."""

    def __init__(self, air: Air) -> None:
        self._air = air
        self._queue: deque[tuple[float, Transmission]] = deque()  # the first may be on the air

    @property
    def held(self) -> int:
        return len(self._queue)

    def enqueue(self, transmission: Transmission, now: float) -> None:
        self._queue.append((now, transmission))
        if len(self._queue) == 1:
            self._air.contend(self)

    def begin_turn(self, free_from: float) -> float:
        """Returns when the turn ends."""
        queued_at, transmission = self._queue[0]
        return transmission(max(free_from, queued_at))

    def end_turn(self) -> None:
        self._queue.popleft()


class Air:
    """Carries one packet at a time. Stations that have some take turns, a packet each, and never collide."""

    def __init__(self, at: Scheduler) -> None:
        self._at = at
        self._line: deque[Station] = deque()  # the first is sending
        # Turns follow from this and not from the clock, so that a timer that rings late costs no air time.
        self._free_from = 0.0

    def contend(self, station: Station) -> None:
        self._line.append(station)
        if len(self._line) == 1:
            self._begin_turn()

    def _begin_turn(self) -> None:
        self._free_from = self._line[0].begin_turn(self._free_from)
        self._at(self._free_from, self._end_turn)

    def _end_turn(self) -> None:
        station = self._line.popleft()
        station.end_turn()
        if station.held:
            self._line.append(station)
        if self._line:
            self._begin_turn()
