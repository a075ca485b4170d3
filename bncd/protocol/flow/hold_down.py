"""Keeps a way that has failed out of favour, for longer each time, so that flapping does no harm."""

from __future__ import annotations

import math

SHORTEST, LONGEST = 1.0, 16.0
FORGIVEN_AFTER = 2 * LONGEST


class HoldDown:
    def __init__(self) -> None:
        self.until = -math.inf
        self._seconds = 0.0

    def begin(self, now: float) -> None:
        """The way has failed once more."""
        is_forgiven = now - self.until > FORGIVEN_AFTER
        self._seconds = SHORTEST if is_forgiven else min(2 * self._seconds, LONGEST)
        self.extend(now)

    def extend(self, now: float) -> None:
        """It has not mended yet."""
        self.until = now + self._seconds
