"""Whether a destination's application gets what is delivered."""

from __future__ import annotations

import math
from collections.abc import Mapping

# These come back as ICMP errors, of which a host sends few. So a single one stands for all that was sent.
_ECHOED = ("refused", "no_route", "no_neighbour")
# The other reasons concern what the application sends.
_OF_DELIVERIES = (
    "no_buffer",
    "too_big",
    "forbidden",
    "other",
    "no_endpoint",
    "unresolved",
    "malformed",
    "too_many_clients",
)
MOST = 0.5  # of the deliveries, for a reason that is counted in full
MENDED_AFTER = 4.0  # of deliveries with no error; the kernel gives up on ARP every three seconds
FORGET_AFTER = 60.0  # with no delivery, nothing says that the application is still gone


class ApplicationWatch:
    def __init__(self) -> None:
        self.trouble = ""  # the reason for which it gets nothing
        self._delivered = 0
        self._failed_at = -math.inf

    def review(self, delivered: int, dropped: Mapping[str, int], now: float) -> None:
        """`delivered` is a total, and `dropped` counts since the last review."""
        fresh, self._delivered = delivered - self._delivered, delivered
        for reason, count in dropped.items():
            if reason in _ECHOED or (reason in _OF_DELIVERIES and 0 < MOST * fresh < count):
                self.trouble, self._failed_at = reason, now
        if now - self._failed_at > (MENDED_AFTER if fresh else FORGET_AFTER):
            self.trouble = ""
