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
        self._largest = 0  # of the messages that were taken, by which a debt may rightly pass the burst

    def take(self, origin: bytes, size: int, rate: float, now: float) -> bool:
        """Charges a message to its origin. False if that has had its share of these bytes a second."""
        if now - self._refilled_at >= REFILL_SECONDS:
            self._refill(rate * (now - self._refilled_at))
            self._refilled_at = now
        debt, burst = self._debts.get(origin, 0.0), min(max(rate * BURST_SECONDS, LEAST_BURST), MOST_BURST)
        if debt < burst:
            self._debts[origin] = debt + size + MESSAGE_COST
            self._largest = max(self._largest, size)
        else:  # a burst at an earlier, higher rate must not silence it for long
            self._debts[origin] = min(debt, burst + self._largest + MESSAGE_COST)
        return debt < burst

    def _refill(self, budget: float) -> None:
        """What a small debt leaves of its share goes to the larger ones."""
        debts, self._debts = sorted(self._debts.items(), key=itemgetter(1)), {}
        for place, (origin, debt) in enumerate(debts):
            paid = min(debt, budget / (len(debts) - place))
            budget -= paid
            if paid < debt:
                self._debts[origin] = debt - paid
