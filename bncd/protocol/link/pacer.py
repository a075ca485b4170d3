"""Keeps a link's packets one slot apart, and measures how many of the slots it gets to use."""

from __future__ import annotations

import math

from bncd.protocol.config import Pacing, Rate
from bncd.protocol.status import Timing

# A late wake-up may make up this much, so that timer jitter costs no rate. The rest is forfeit.
CATCH_UP_SECONDS = 0.004  # a tick of the kernel's scheduler at 250 Hz
CATCH_UP_SLOTS = 64  # what one system call sends
EXACT_CATCH_UP = 0.5  # of a slot, under exact pacing; the rest of it stays between two packets
WORK_CREEP = 2e-6  # seconds at each packet, by which the least time that a round takes is forgotten
MOST_FORFEIT, SETTLING_SECONDS = 0.9, 0.6  # one stall, however long, counts as one bad interval
MOST_LATENESS, FADING_SECONDS = 0.2, 2.0


class Throughput:
    """What a link carries for as long as data waits for it. A window or a fade keeps that under its pace."""

    def __init__(self) -> None:
        self._bytes = self._waited = self._seconds = 0.0  # fading sums
        self._total_bytes, self._waiting_since = 0, math.inf

    @property
    def rate(self) -> float:
        return self._bytes / self._waited if self._waited else math.inf

    @property
    def waiting_share(self) -> float:
        return self._waited / self._seconds if self._seconds else 0.0

    def note(self, now: float, *, is_waiting: bool) -> None:
        """Notes whether data waits from now on."""
        if now > self._waiting_since:
            self._waited += now - self._waiting_since
        self._waiting_since = now if is_waiting else math.inf

    def review(self, total_bytes: int, elapsed: float) -> None:
        fading = math.exp(-elapsed / SETTLING_SECONDS)
        self._bytes = fading * (self._bytes + total_bytes - self._total_bytes)
        self._seconds = fading * (self._seconds + elapsed)
        self._waited, self._total_bytes = fading * self._waited, total_bytes


class Pacer:
    def __init__(self, now: float) -> None:
        self.free_at = now
        self.punctuality = 1.0  # the share of its slots that a host short of CPU still uses
        self.worst_lateness = 0.0  # the most that it has lately woken late, in seconds
        self.lateness = Timing()  # of its wake-ups
        self._forfeit = 0.0
        self._has_sent = False  # since the last departure was noted
        self._least_work = 0.0  # from a wake-up until its packet leaves
        self.is_backlogged = self.is_exact = False
        self.packet_time = self.byte_time = self.slot = self._catch_up = 0.0

    def set_rate(self, rate: float, cap: Rate | None, mtu: int, pacing: Pacing = "auto") -> None:
        """`rate` is in IP bytes a second. Exact pacing, and a cap in packets, hold for small packets too."""
        self.is_exact = pacing == "exact"
        self.packet_time = 1 / cap.per_second if cap and cap.unit == "packets" else 0.0
        self.byte_time = max(0.0, 1 / rate - self.packet_time / mtu)
        self.slot = self.cost(mtu)
        self._catch_up = min(CATCH_UP_SECONDS, CATCH_UP_SLOTS * self.slot)
        if self.is_exact:
            self.packet_time, self.byte_time, self._catch_up = self.slot, 0.0, EXACT_CATCH_UP * self.slot

    def cost(self, ip_bytes: float, packets: int = 1) -> float:
        return packets * self.packet_time + ip_bytes * self.byte_time

    def wake(self, now: float) -> float:
        """Begins a round of sending, and returns when the link is free. Time spent idle earns no burst."""
        late = now - self.free_at
        if late <= 0:
            return self.free_at
        if not self.is_backlogged:
            return now
        self.lateness.add(late)
        self.worst_lateness = max(self.worst_lateness, min(late, MOST_LATENESS))
        forfeit = max(0.0, late - self._catch_up)
        self._forfeit += forfeit
        return self.free_at + forfeit

    def sleep(self, free_at: float, is_backlogged: bool) -> None:
        """Ends a round of sending, whose packets take up the link until `free_at`."""
        self._has_sent = free_at > self.free_at
        self.free_at, self.is_backlogged = free_at, is_backlogged

    def note_departure(self, woke_at: float, now: float) -> None:
        """Takes the time at which the round's packet really leaves, so that the next cannot catch it up."""
        if self.is_exact and self._has_sent:
            # The next round takes time too, and a delay that all packets share narrows no gap.
            self._least_work = min(now - woke_at, self._least_work + WORK_CREEP)
            earliest = now - self._least_work + self.slot - self._catch_up
            self._forfeit += max(0.0, earliest - self.free_at) if self.is_backlogged else 0.0
            self.free_at, self._has_sent = max(self.free_at, earliest), False

    def review(self, elapsed: float) -> None:
        """Takes stock of the seconds since the last review."""
        if self._forfeit or self.worst_lateness:
            used = 1 - min(self._forfeit / elapsed, MOST_FORFEIT)
            weighed = min(elapsed, SETTLING_SECONDS / 6) if self._forfeit else elapsed
            self.punctuality = used + (self.punctuality - used) * math.exp(-weighed / SETTLING_SECONDS)
            self.worst_lateness *= math.exp(-elapsed / FADING_SECONDS)
            self._forfeit = 0.0
