"""The last hour of the main figures, in rings of a fixed size."""

from __future__ import annotations

import math
from array import array
from collections.abc import Callable, Mapping
from functools import partial

STEP_SECONDS = 5
SPAN_SECONDS = 3600
STEPS = SPAN_SECONDS // STEP_SECONDS

Figures = Mapping[str, float | None]
Series = list[float | None]


class History:
    """Of one kind of subject, such as links. One that has gone is kept for its hour, while there is room."""

    def __init__(self, most_subjects: int) -> None:
        self._most_subjects = most_subjects
        self._subjects: dict[str, _Rings] = {}  # the longest gone first

    def record(self, name: str, figures: Figures, seconds: float) -> None:
        step = step_of(seconds)
        rings = self._subjects.pop(name, None) or _Rings(step)
        self._subjects[name] = rings
        rings.write(step, figures)
        oldest = next(iter(self._subjects))
        if len(self._subjects) > self._most_subjects or step - self._subjects[oldest].step >= STEPS:
            del self._subjects[oldest]

    def read(self, steps: range) -> dict[str, dict[str, Callable[[], Series]]]:
        """For each subject's each figure, a function that works out its series."""
        return {
            name: {key: partial(rings.read, key, steps) for key in rings.keys}
            for name, rings in self._subjects.items()
        }


def step_of(seconds: float) -> int:
    return int(seconds // STEP_SECONDS)


def last_hour(seconds: float) -> range:
    """The steps that have ended by this moment of uptime, each numbered by its end."""
    return range(max(1, step_of(seconds) - STEPS + 1), step_of(seconds) + 1)


class _Rings:
    def __init__(self, step: int) -> None:
        self.step = step  # the latest that was written
        self._rings: dict[str, array[float]] = {}

    @property
    def keys(self) -> list[str]:
        return list(self._rings)

    def write(self, step: int, figures: Figures) -> None:
        for ring in self._rings.values():
            for passed in range(self.step + 1, step + 1)[-STEPS:]:
                ring[passed % STEPS] = math.nan
        self.step = step
        for key, value in figures.items():
            if value is not None:
                if key not in self._rings:
                    self._rings[key] = array("f", [math.nan]) * STEPS
                self._rings[key][step % STEPS] = value

    def read(self, key: str, steps: range) -> Series:
        ring, held = self._rings[key], range(self.step - STEPS + 1, self.step + 1)
        return [_short(ring[step % STEPS]) if step in held else None for step in steps]


def _short(value: float) -> float | None:
    """So that it is short as JSON too."""
    if not math.isfinite(value):
        return None
    return round(value) if value >= 100 or value.is_integer() else round(value, 4)
