"""Finds out when a link silently drops large packets, and how large a packet it does carry.

Reports name the largest packet that has lately arrived. A larger one that stays unconfirmed is
tried again with padded pings; if those all vanish while small packets cross, the search begins.
"""

from __future__ import annotations

import math
from itertools import cycle

SAFE_MTU = 576  # every IP link carries this
CHECKS = 28  # a link with 45% loss in bursts drops this many in a row once in 10,000 tries
SEARCH_PROBES, RECHECK_PROBES = 96, 12
STEPS = (math.inf, 256, 64, 16, 4, 1)  # tried in turn, above the largest size known to cross
PROBES_PER_REPORT = 4  # so that an outage, which brings no reports, uses up few of them
PROBE_INTERVAL = 0.015
GRACE = 0.1  # beyond a round trip, for a packet to be confirmed in the ordinary way
RECHECK_INTERVAL = 30.0


class MtuSearch:
    def __init__(self, ceiling: int) -> None:
        self.ceiling = self.mtu = ceiling
        self.confirmed = SAFE_MTU  # a larger packet must be passed to `doubt`
        self.due = math.inf
        self._doubted = 0
        self._doubted_at = -math.inf
        self._probes_left = 0
        self._steps = cycle(STEPS)
        self._allowance = 0
        self._recheck_at = math.inf

    @property
    def searching(self) -> bool:
        return self.due < math.inf and not self._doubted

    def doubt(self, size: int, now: float, round_trip: float) -> None:
        if self.due == math.inf:
            self._doubted, self._probes_left, self.due = size, CHECKS, now + round_trip + GRACE
            self._doubted_at, self._allowance = now, 0

    def on_report(self, largest: int, now: float, sent_at: float = math.inf) -> None:
        """Takes a report that shows new packets to have crossed, the last of which left at `sent_at`."""
        self.confirmed = max(SAFE_MTU, largest)
        if sent_at >= self._doubted_at:  # until then it may only be waiting, in the queue of a slow link
            self._allowance = PROBES_PER_REPORT
        if self._doubted and largest >= self._doubted:
            self._doubted, self.due = 0, math.inf
        elif min(largest, self.ceiling) > self.mtu and self.searching:
            self.mtu = min(largest, self.ceiling)
            self._probes_left = SEARCH_PROBES if self.mtu < self.ceiling else 0
        elif now >= self._recheck_at and self.due == math.inf:
            self._probes_left, self.due = RECHECK_PROBES, now

    def next_probe(self, now: float, round_trip: float, slot: float) -> int | None:
        """Returns the size of a padded ping to send now, if any. A small ping must follow it."""
        self.due = now + max(PROBE_INTERVAL, 3 * slot)
        if not self._allowance:
            self.due += GRACE
            return None
        if not self._probes_left:
            self._conclude(now)
            return None
        self._allowance -= 1
        self._probes_left -= 1
        if not self._probes_left:
            self.due += round_trip + GRACE
        return self._doubted or int(min(self.ceiling, self.mtu + next(self._steps)))

    def _conclude(self, now: float) -> None:
        if self._doubted:
            self.mtu, self._doubted, self._probes_left = min(self.confirmed, self.mtu), 0, SEARCH_PROBES
        else:
            self.due = math.inf
            self._recheck_at = now + RECHECK_INTERVAL if self.mtu < self.ceiling else math.inf
