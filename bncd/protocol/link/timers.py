"""A link's deadlines, by name. Each is set by one part, and the earliest is always at hand."""

from __future__ import annotations

import math
from enum import IntEnum


class Timer(IntEnum):
    """When several have expired, they are served in this order."""

    HELLO = 0
    FRAMES = 1  # beacons and other frames that are sent once
    REPORT = 2
    REPEATS = 3  # frames that found no ride in one of those
    MTU_PROBE = 4
    PROBE = 5


_TIMERS = tuple(Timer)
_KEYLESS = Timer.HELLO, Timer.REPORT, Timer.PROBE  # their frames tell nothing of the traffic


class Timers:
    def __init__(self) -> None:
        self.earliest = math.inf
        self.is_held = False
        self._due = [math.inf for _ in _TIMERS]

    def __getitem__(self, timer: Timer) -> float:
        return self._due[timer]

    def set(self, timer: Timer, due: float) -> None:
        self._due[timer] = due
        self._find_earliest()

    def hold(self, is_held: bool) -> None:
        """Holds back all timers but those of the handshake, while the link has no key."""
        self.is_held = is_held
        self._find_earliest()

    def stop(self, timer: Timer) -> None:
        self.set(timer, math.inf)

    def first_expired(self, now: float) -> Timer | None:
        for timer in _KEYLESS if self.is_held else _TIMERS:
            if self._due[timer] <= now:
                return timer
        return None

    def _find_earliest(self) -> None:
        self.earliest = min([self._due[timer] for timer in _KEYLESS] if self.is_held else self._due)
