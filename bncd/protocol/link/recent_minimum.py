"""The least of a delay over the last while: the part of it that is no queue."""

from __future__ import annotations

import math

MEMORY = 15.0  # seconds, to twice that; clocks that drift by 100 ppm move 3 ms meanwhile


class RecentMinimum:
    def __init__(self) -> None:
        self.value = math.inf
        self._newer = math.inf  # the least in the present span of time
        self._span_ends = -math.inf

    def add(self, sample: float, now: float) -> None:
        if now >= self._span_ends:
            self.value = self._newer if now < self._span_ends + MEMORY else math.inf
            self._newer, self._span_ends = math.inf, now + MEMORY
        self._newer = min(self._newer, sample)
        self.value = min(self.value, sample)

    def raise_by(self, seconds: float) -> None:
        self.value = self._newer = self.value + seconds
