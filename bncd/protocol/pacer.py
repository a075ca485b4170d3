"""Keeps a link's packets one slot apart."""

from __future__ import annotations

from bncd.protocol.config import Rate
from bncd.protocol.status import Timing

# A late wake-up may make up this much, so that timer jitter costs no rate. The rest is forfeit.
CATCH_UP_SECONDS = 0.004
CATCH_UP_SLOTS = 64
MOST_FORFEIT, SMOOTHING = 0.9, 0.15  # one stall, however long, counts as one bad interval
MOST_HESITATION, FADING = 0.2, 0.95  # seconds, and what is left of it after each review


class Pacer:
    def __init__(self, rate: Rate, mtu: int, lateness: Timing, now: float) -> None:
        self.free_at = now
        self.punctuality = 1.0  # the share of its slots that a host short of CPU still uses
        self.hesitation = 0.0  # the most that it has lately woken late, in seconds
        self._lateness = lateness
        self._forfeit, self._reviewed_at = 0.0, now
        self.waiting = False  # something was left to send when the link last fell busy
        self.set_rate(rate, mtu)

    def set_rate(self, rate: Rate, mtu: int, share: float = 1.0) -> None:
        unit_time = 1 / (rate.per_second * share)
        self.byte_time, self.packet_time = (unit_time, 0.0) if rate.unit == "bytes" else (0.0, unit_time)
        self.slot = self.cost(mtu)
        self.catch_up = min(CATCH_UP_SECONDS, CATCH_UP_SLOTS * self.slot)

    def cost(self, ip_bytes: float, packets: int = 1) -> float:
        return packets * self.packet_time + ip_bytes * self.byte_time

    def review(self, now: float) -> None:
        forfeit = min(self._forfeit / max(now - self._reviewed_at, 1e-3), MOST_FORFEIT)
        self.punctuality += SMOOTHING * (1 - forfeit - self.punctuality)
        self.hesitation *= FADING
        self._forfeit, self._reviewed_at = 0.0, now

    def wake(self, now: float) -> None:
        """Begin a round of sending. Time spent idle earns no burst."""
        if now < self.free_at:
            return
        if self.waiting:
            late = now - self.free_at
            self._lateness.count += 1
            self._lateness.seconds += late
            self.hesitation = max(self.hesitation, min(late, MOST_HESITATION))
            forfeit = max(0.0, late - self.catch_up)
            self._forfeit += forfeit
            self.free_at += forfeit
        else:
            self.free_at = now
