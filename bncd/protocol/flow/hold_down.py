"""Keeps a failed path out of use for a time that doubles with each failure, to damp flapping."""

from __future__ import annotations

import math

DOUBLINGS = 4  # after which it grows no more; thrice that time without a failure forgives them all


class HoldDown:
    def __init__(self, shortest: float) -> None:
        self.failed_at = self.until = -math.inf
        self._shortest, self._longest = shortest, shortest * 2**DOUBLINGS
        self._seconds = shortest

    def begin(self, now: float) -> None:
        """Notes a new failure, and starts the hold-down."""
        is_forgiven = now - self.failed_at > 3 * self._longest
        self._seconds = self._shortest if is_forgiven else min(2 * self._seconds, self._longest)
        self.failed_at = now
        self.extend(now)

    def extend(self, now: float) -> None:
        """Restarts the hold-down at its present length, because the path is still down."""
        self.until = now + self._seconds
