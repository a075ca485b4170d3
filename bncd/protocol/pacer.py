"""Keeps a link's packets one slot apart."""

from __future__ import annotations

from bncd.protocol.config import Rate
from bncd.protocol.status import Timing

# A late wake-up may make up this much, so that timer jitter costs no rate. The rest is forfeit.
CATCH_UP_SECONDS = 0.004
CATCH_UP_SLOTS = 64


class Pacer:
    def __init__(self, rate: Rate, mtu: int, lateness: Timing, now: float) -> None:
        self.free_at = now
        self._lateness = lateness
        self.waiting = False  # something was left to send when the link last fell busy
        self.set_rate(rate, mtu)

    def set_rate(self, rate: Rate, mtu: int, share: float = 1.0) -> None:
        unit_time = 1 / (rate.per_second * share)
        self.byte_time, self.packet_time = (unit_time, 0.0) if rate.unit == "bytes" else (0.0, unit_time)
        self.slot = self.cost(mtu)
        self.catch_up = min(CATCH_UP_SECONDS, CATCH_UP_SLOTS * self.slot)

    def cost(self, ip_bytes: int, packets: int = 1) -> float:
        return packets * self.packet_time + ip_bytes * self.byte_time

    def wake(self, now: float) -> None:
        """Begin a round of sending. Time spent idle earns no burst."""
        if now < self.free_at:
            return
        if self.waiting:
            self._lateness.count += 1
            self._lateness.seconds += now - self.free_at
            self.free_at = max(self.free_at, now - self.catch_up)
        else:
            self.free_at = now
