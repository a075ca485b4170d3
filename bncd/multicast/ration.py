"""A rate that origins share equally, so that a chatty one loses only its own messages."""

from __future__ import annotations

import math
from operator import itemgetter

MESSAGE_COST = 1000  # bytes; on a radio, about what its headers, its turn and its report take
# Each origin may run so far ahead of the rate, which lets a host announce its services on any link.
BURST_SECONDS, LEAST_BURST, MOST_BURST = 8.0, 25_000, 100_000
REFILL_SECONDS = 0.1


class Ration:
    def __init__(self) -> None:
        self._debts: dict[bytes, float] = {}  # of the origins that have any
        self._refilled_at = -math.inf

    def take(self, origin: bytes, size: int, rate: float, now: float) -> bool:
        """Charges a message to its origin. False if that has had its share of these bytes a second."""
        if now - self._refilled_at >= REFILL_SECONDS:
            self._refill(rate * (now - self._refilled_at))
            self._refilled_at = now
        debt = self._debts.get(origin, 0.0)
        if debt >= min(max(rate * BURST_SECONDS, LEAST_BURST), MOST_BURST):
            return False
        self._debts[origin] = debt + size + MESSAGE_COST
        return True

    def _refill(self, budget: float) -> None:
        """What a small debt leaves of its share goes to the larger ones."""
        debts, self._debts = sorted(self._debts.items(), key=itemgetter(1)), {}
        for place, (origin, debt) in enumerate(debts):
            paid = min(debt, budget / (len(debts) - place))
            budget -= paid
            if paid < debt:
                self._debts[origin] = debt - paid
