"""How a figure is declared, and read into JSON."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, Literal, TypeVar

from bncd.daemon.io.drops import DropCounter
from bncd.protocol.status import Timing

Report = dict[str, Any]
Subject = TypeVar("Subject")


@dataclass(frozen=True)
class Figure(Generic[Subject]):
    key: str  # in the JSON
    read: Callable[[Subject], object]
    metric: str = ""  # if it has one: a counter where the name ends in _total
    help: str = ""
    label: str = ""  # where `read` gives a number for each of this label's values
    shape: Literal["number", "timing", "ranks", "delays", "choice"] = "number"
    choices: tuple[str, ...] = ()  # what `read` may give; the metric is 1 where the label has that value


def read_all(figures: Iterable[Figure[Subject]], subject: Subject) -> Report:
    return {figure.key: _plain(figure.read(subject)) for figure in figures}


def _plain(value: object) -> object:
    if isinstance(value, Timing):
        return {"count": value.count, "seconds": value.seconds}
    # JSON has no infinity, and a dead link's bursts are endless.
    return None if isinstance(value, float) and not math.isfinite(value) else value


def by_reason(drops: DropCounter, reasons: Iterable[str]) -> dict[str, int]:
    return {reason: drops[reason] for reason in reasons}
