"""Checks of what callers pass to the public API. Each returns a plain Python value, or raises ValueError."""

import math
import operator
from collections.abc import Mapping, Set
from contextlib import suppress
from itertools import islice
from numbers import Real
from reprlib import repr as brief
from typing import Any, TypeVar

Kind = TypeVar("Kind")

_NOT_LISTS = (str, Mapping, Set)


def whole(name: str, value: Any, least: int, most: float = math.inf) -> int:
    try:
        number = operator.index(value)
    except TypeError:
        raise ValueError(f"{name} must be a whole number, not {brief(value)}") from None
    if not least <= number <= most:
        bounds = f"{least} or more" if most == math.inf else f"from {least} to {most}"
        raise ValueError(f"{name} must be {bounds}, not {brief(number)}")
    return number


def finite(name: str, value: Any) -> float:
    with suppress(OverflowError):
        if isinstance(value, float | Real) and math.isfinite(value):
            return float(value)
    raise ValueError(f"{name} must be a finite number, not {brief(value)}")


def probability(name: str, value: Any) -> float:
    share = finite(name, value)
    if not 0 <= share <= 1:
        raise ValueError(f"{name} must be between 0 and 1 (0% and 100%), not {share:g} ({share * 100:g}%)")
    return share


def switch(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise ValueError(f"{name} must be True or False, not {brief(value)}")
    return bool(value)


def instance(name: str, value: object, kind: type[Kind]) -> Kind:
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be a {kind.__name__}, not {brief(value)}")
    return value


def callback(name: str, value: object) -> None:
    if value is not None and not callable(value):
        raise ValueError(f"{name} must be a function or None, not {brief(value)}")


def listed(name: str, values: Any, most: int) -> list[Any]:
    """The items of a list, an array or any other iterable that has an order."""
    try:
        items = None if isinstance(values, _NOT_LISTS) else list(islice(values, most + 1))
    except TypeError:
        items = None
    if items is None:
        raise ValueError(f"{name} must be a list, not {brief(values)}")
    if len(items) > most:
        raise ValueError(f"the length of {name} must be from 0 to {most}")
    return items
