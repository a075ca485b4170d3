"""Two bounds that many parts need: on the size of a table, and on the work that peers can cause."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


def put_latest(table: dict[Key, Value], key: Key, value: Value, most: int) -> None:
    """Stores the value as the table's last. If the table is then too large, its first goes."""
    table.pop(key, None)
    table[key] = value
    if len(table) > most:
        del table[next(iter(table))]


class WorkLimit:
    """Spaces out costly work, such as key agreements, with a leaky bucket for each party that causes it."""

    def __init__(self, burst_seconds: float) -> None:
        self._burst_seconds = burst_seconds
        self._busy_until: dict[object, float] = {}

    def admits(self, intervals: Mapping[Key, float], now: float) -> bool:
        """Charges each party its interval, unless one of them has already used up a burst."""
        if any(self._busy_until.get(party, now) >= now + self._burst_seconds for party in intervals):
            return False
        self._busy_until = {party: until for party, until in self._busy_until.items() if until > now}
        for party, interval in intervals.items():
            self._busy_until[party] = self._busy_until.get(party, now) + interval
        return True
