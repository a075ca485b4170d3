"""How long packets queue on their way to the peer.

A report says when a packet arrived by the peer's clock. The difference from when it left holds the offset
of the two clocks and the link's own delay, and both are in the least difference seen lately: the base.
"""

from __future__ import annotations

from bncd.coding.serial import unwrap
from bncd.protocol.link.recent_minimum import RecentMinimum


class OneWayDelay:
    def __init__(self) -> None:
        self._difference_us: int | None = None
        self.base = RecentMinimum()

    def queue(self, arrived_us: int, sent_at: float, round_trip: float) -> float:
        """Take a packet's times, and return how long it queued."""
        difference_us = arrived_us - int(sent_at * 1e6)
        if self._difference_us is not None:
            difference_us = unwrap(difference_us, self._difference_us)
        self._difference_us, difference = difference_us, difference_us / 1e6
        self.base.add(difference, sent_at)
        if (
            difference - self.base.value > round_trip
        ):  # which no queue can cause, but a clock that stood still
            self.base.raise_by(difference - self.base.value)
        return difference - self.base.value
