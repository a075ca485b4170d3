"""A link's rate as it changes with time. Rates are IP bytes a second, and a rate of 0 is a stall."""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from random import Random

# The made-up mobile link of `Capacity.walk`. These are chosen to be hard to follow, not fitted to a network.
WALK_INTERVAL = 0.05
WALK_MEMORY_SECONDS = 2.0
WALK_SPREAD = 0.5  # of the rate's logarithm: two thirds of the time it is within a factor of 1.65
STALL_EVERY_SECONDS = 10.0
STALL_SECONDS = (0.1, 0.8)


@dataclass(frozen=True)
class Capacity:
    """Each rate holds from its moment to the next. The first also holds before the start."""

    moments: tuple[float, ...]
    rates: tuple[float, ...]
    period: float = math.inf  # after which it repeats
    start: float = 0.0  # the clock's reading at moment 0

    def __post_init__(self) -> None:
        if not self.rates or len(self.moments) != len(self.rates):
            raise ValueError("a capacity needs at least one rate, and a moment for each")
        if self.moments[0] != 0 or not all(a < b for a, b in pairwise((*self.moments, self.period))):
            raise ValueError("a capacity's moments must rise from 0")
        if not all(0 <= rate < math.inf for rate in self.rates):
            raise ValueError("a capacity's rates must be finite, and 0 or more")
        if not any(self.rates if math.isfinite(self.period) else self.rates[-1:]):
            raise ValueError("a stall must end")

    @classmethod
    def steps(cls, *steps: tuple[float, float]) -> Capacity:
        """Takes (moment, rate) pairs. The last rate holds for ever."""
        return cls(tuple(moment for moment, _ in steps), tuple(rate for _, rate in steps))

    @classmethod
    def trace(cls, rates: Sequence[float], interval: float) -> Capacity:
        """One rate for each interval, over and over."""
        return cls(tuple(n * interval for n in range(len(rates))), tuple(rates), len(rates) * interval)

    @classmethod
    def walk(cls, mean: float, seed: int, seconds: float = 60.0) -> Capacity:
        """A trace like a mobile link's: it wanders around `mean`, and stalls now and then."""
        rng = Random(seed)
        memory = math.exp(-WALK_INTERVAL / WALK_MEMORY_SECONDS)
        level, stalled_until, rates = 0.0, 0.0, []
        for index in range(math.ceil(seconds / WALK_INTERVAL)):
            now = index * WALK_INTERVAL
            rates.append(0.0 if now < stalled_until else math.exp(level))
            level = memory * level + rng.gauss(0, WALK_SPREAD * math.sqrt(1 - memory**2))
            if rng.random() < WALK_INTERVAL / STALL_EVERY_SECONDS:
                stalled_until = now + rng.uniform(*STALL_SECONDS)
        scale = mean * len(rates) / sum(rates)
        return cls.trace([rate * scale for rate in rates], WALK_INTERVAL)

    def starting_at(self, start: float) -> Capacity:
        return replace(self, start=start)

    def finish(self, since: float, size: float) -> float:
        """When the last of `size` bytes has left, if they begin to at `since`."""
        stretches = self._stretches(since)
        while True:
            begin, end, rate = next(stretches)
            room = (end - begin) * rate
            if rate and size <= room:
                return begin + size / rate
            size -= room

    def bytes_between(self, since: float, until: float) -> float:
        """The most that the link can send in that time."""
        total = 0.0
        for begin, end, rate in self._stretches(since):
            if begin >= until:
                break
            total += (min(end, until) - begin) * rate
        return total

    def _stretches(self, since: float) -> Iterator[tuple[float, float, float]]:
        """The beginning, end and rate of each steady stretch from `since` on, without end."""
        elapsed = max(since - self.start, 0.0)
        within_lap = elapsed % self.period
        lap_start = self.start + (elapsed - within_lap)
        index = bisect_right(self.moments, within_lap) - 1
        while True:
            rate = self.rates[index]
            index = (index + 1) % len(self.rates)
            if index == 0:
                lap_start += self.period
            until = max(lap_start + self.moments[index], since)
            yield since, until, rate
            since = until
