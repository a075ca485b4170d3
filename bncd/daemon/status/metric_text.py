"""Prometheus's text format. Its client library would bring megabytes of HTTP code into every node."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Literal

Kind = Literal["counter", "gauge", "summary", "histogram"]

_HELP_ESCAPES = str.maketrans({"\\": r"\\", "\n": r"\n"})
_LABEL_ESCAPES = _HELP_ESCAPES | str.maketrans({'"': r"\""})


class Family:
    """Samples of one metric. Each is added with the values of the labels, in their order."""

    def __init__(self, name: str, kind: Kind, text: str, labels: Sequence[str] = ()) -> None:
        self.name, self._labels = name, labels
        self.heading = f"# HELP {name} {text.translate(_HELP_ESCAPES)}\n# TYPE {name} {kind}\n"
        self.lines: list[str] = []

    @classmethod
    def of_numbers(cls, name: str, text: str, labels: Sequence[str] = ()) -> Family:
        return cls(name, "counter" if name.endswith("_total") else "gauge", text, labels)

    def add(self, values: Sequence[str], number: float, suffix: str = "", **more: str) -> None:
        labels = sorted([*zip(self._labels, values, strict=True), *more.items()])
        listed = ",".join(f'{label}="{value.translate(_LABEL_ESCAPES)}"' for label, value in labels)
        braced = f"{{{listed}}}" if listed else ""
        self.lines.append(f"{self.name}{suffix}{braced} {_spelt(float(number))}\n")

    def add_summary(self, values: Sequence[str], count: int, total: float) -> None:
        self.add(values, count, "_count")
        self.add(values, total, "_sum")

    def add_histogram(self, values: Sequence[str], buckets: Iterable[tuple[str, int]], total: float) -> None:
        """Each bucket has its upper bound and all that lies within that. The last bound is +Inf."""
        count = 0
        for bound, count in buckets:
            self.add(values, count, "_bucket", le=bound)
        self.add_summary(values, count, total)


def _spelt(number: float) -> str:
    if math.isfinite(number):
        return repr(number)
    return "NaN" if math.isnan(number) else "+Inf" if number > 0 else "-Inf"
