"""Slows a link that carries less than its configured rate.

Loss cannot tell a full queue from a bad link, but delay can: a standing queue raises the least
one-way delay of each interval. The two clocks need not agree, since only changes matter.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from bncd.coding.serial import unwrap
from bncd.protocol.wire import Report

MIN_INTERVAL = 0.1
MIN_SAMPLES = 4  # fewer cannot tell a queue from one late packet
STANDING_QUEUE = 0.03  # above the jitter of Wi-Fi and of a busy host, below the usual buffer
DRAINING = 0.003  # a queue that shrinks this much in an interval needs no further cut
BASE_MEMORY = 20.0  # seconds; short enough that clock drift stays well under a standing queue
CUTS = (0.9, 0.7, 0.5)  # in turn, while the queue stands
MIN_SHARE = 0.002
IDLE_RATE = 1000  # bytes a second; beacons and reports alone build no queue
# After a cut the share creeps up, then climbs, and races once the link has clearly widened.
SLOW_RISE, FAST_RISE, CAUTIOUS_SECONDS = 1.01, 1.04, 3.0
RACING_RISE, WIDENED = 1.15, 1.35
FUTILE = 0.5  # if arrivals fall to this share and the delay stays, the route has changed: it is no queue


class _Mark(NamedTuple):
    at: float
    sent_bytes: int
    report: Report


class Throttle:
    def __init__(self) -> None:
        self.share = 1.0  # of the configured rate
        self._cautious_until, self._cut_from = -math.inf, 1.0
        self.forget_clock()

    def forget_clock(self) -> None:
        """The peer may have rebooted."""
        self._mark: _Mark | None = None
        self._delay_us: int | None = None
        self._least, self._most, self._samples = math.inf, -math.inf, 0
        self._bases, self._base_until = (math.inf, math.inf), -math.inf
        self._queue = 0.0
        self._cuts = self._futile_cuts = 0
        self._episode: tuple[float, float] | None = None  # the share and arrival rate before the cuts

    def sample(self, report: Report, sent_at: float, sent_bytes: int) -> None:
        """Note the packet that a report names, with the bytes sent up to it."""
        delay_us = report.read_at_us - int(sent_at * 1e6)
        self._delay_us = delay_us if self._delay_us is None else unwrap(delay_us, self._delay_us)
        self._least = min(self._least, self._delay_us / 1e6)
        self._most = max(self._most, self._delay_us / 1e6)
        self._samples += 1
        self._latest = _Mark(sent_at, sent_bytes, report)
        self._mark = self._mark or self._latest

    def review(self, now: float, round_trip: float, jitter: float, lossless: bool, cap: float) -> bool:
        """Adjust the share if an interval has ended. True if it was cut.

        `jitter` is how far this host's own timing blurs a packet's delay.
        """
        start = self._mark
        if (
            not start
            or self._samples < MIN_SAMPLES
            or self._latest.at - start.at < max(MIN_INTERVAL, round_trip)
        ):
            return False
        earlier_queue, self._queue = self._queue, self._least - self._base(now)
        # A standing queue delays all packets alike. A host that is short of CPU delays them unevenly.
        threshold = STANDING_QUEUE + 2 * jitter + self._most - self._least
        self._mark, self._least, self._most, self._samples = self._latest, math.inf, -math.inf, 0

        if self._queue < threshold:
            self._episode, self._cuts = None, 0
            if self._queue < threshold / 3:
                self.share = min(1.0, self.share * self._rise(now))
            return False
        if self._queue < earlier_queue - DRAINING:
            self._futile_cuts = 0
            return False
        is_idle = self._latest.sent_bytes - start.sent_bytes < IDLE_RATE * (self._latest.at - start.at)
        if earlier_queue < threshold or is_idle:
            return False
        if self._episode and lossless and self._queue < earlier_queue + DRAINING:
            self._accept_route(self._episode[0])  # a queue would have grown, shrunk or overflowed
            return False
        return self._cut(start, self._latest, cap, now)

    def _accept_route(self, share_before: float) -> None:
        self.forget_clock()
        self.share = share_before

    def _rise(self, now: float) -> float:
        if self.share > WIDENED * self._cut_from:
            return RACING_RISE
        return SLOW_RISE if now < self._cautious_until else FAST_RISE

    def _base(self, now: float) -> float:
        older, newer = self._bases
        if now >= self._base_until:
            older, newer, self._base_until = newer, math.inf, now + BASE_MEMORY
        self._bases = older, min(newer, self._least)
        return min(self._bases)

    def _cut(self, start: _Mark, end: _Mark, cap: float, now: float) -> bool:
        seconds = max(1, unwrap(end.report.read_at_us - start.report.read_at_us, 0)) / 1e6
        arrived = max(1, unwrap(end.report.received_bytes - start.report.received_bytes, 0))
        self._episode = self._episode or (self.share, arrived / seconds)
        share_before, arrivals_before = self._episode
        self._futile_cuts = self._futile_cuts + 1 if arrived / seconds < FUTILE * arrivals_before else 0
        if self._futile_cuts > 1 or self.share <= MIN_SHARE:  # once may be a burst of loss
            self._accept_route(share_before)
            return False

        # A queue that one cut has not shrunk is overflowing, and then the rate it drained at is unknown.
        carried = (end.sent_bytes - start.sent_bytes) / seconds / cap
        self._cut_from = min(self.share, max(carried, CUTS[-1] * self.share))
        self.share = max(CUTS[min(self._cuts, len(CUTS) - 1)] * self._cut_from, MIN_SHARE)
        self._cautious_until = now if self._cuts else now + CAUTIOUS_SECONDS
        self._cuts += 1
        self._queue = 0.0  # the next interval began before the cut, so only the one after can judge it
        return True
