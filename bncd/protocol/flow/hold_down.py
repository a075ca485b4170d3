"""Keeps a way that has failed out of favour, for longer each time, so that flapping does no harm."""

from __future__ import annotations

import math

DOUBLINGS = 4  # after which it grows no more; thrice that time without a failure forgives them all


class HoldDown:
    def __init__(self, shortest: float) -> None:
        self.failed_at = self.until = -math.inf
        self._shortest, self._longest = shortest, shortest * 2**DOUBLINGS
        self._seconds = shortest

    def begin(self, now: float) -> None:
        """The way has failed once more."""
        is_forgiven = now - self.failed_at > 3 * self._longest
        self._seconds = self._shortest if is_forgiven else min(2 * self._seconds, self._longest)
        self.failed_at = now
        self.extend(now)

    def extend(self, now: float) -> None:
        """It has not mended yet."""
        self.until = now + self._seconds
