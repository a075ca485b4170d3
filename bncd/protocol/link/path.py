"""What is learnt of one way to a peer. When the way changes, all of it is replaced."""

from __future__ import annotations

from bncd.protocol import wire
from bncd.protocol.config import LinkConfig, Route
from bncd.protocol.link.interfaces import NEGLIGIBLE_LOSS
from bncd.protocol.link.mtu import MtuSearch
from bncd.protocol.link.reporter import LONGEST_WAIT
from bncd.protocol.link.round_trip import RoundTrip
from bncd.protocol.link.sent import Departure
from bncd.protocol.link.throttle import Throttle

# The first release does not say how long it puts a report off. It waits this many slots on a lossy link,
# and this long on a clean one.
FIRST_RELEASE_SLOTS, FIRST_RELEASE_CLEAN_WAIT = 5, 0.15


class PathState:
    def __init__(self, route: Route | None, config: LinkConfig, now: float) -> None:
        self.route = route
        self.round_trip = RoundTrip()
        self.mtu_search = MtuSearch(config.mtu)
        self.throttle = Throttle()
        self.channel, self.loss = config.channel, config.channel.loss
        self.report_wait = 0.0
        self._made_at = now
        self._estimate: bytes | None = None

    @property
    def round_seconds(self) -> float:
        """From sending a packet until a report shows its loss. Each report that is lost adds a wait."""
        wait = min(self.report_wait, LONGEST_WAIT) if self.loss < NEGLIGIBLE_LOSS else self.report_wait
        return self.round_trip.smoothed + wait * (1 + 2 * self.loss)

    @property
    def answer_seconds(self) -> float:
        """From sending a packet until a report shows that it has arrived."""
        return self.round_trip.smoothed + self.report_wait * (1 + 2 * self.loss)

    @property
    def is_clean(self) -> bool:
        return self._estimate is not None and self.loss < NEGLIGIBLE_LOSS

    def follow(self, route: Route) -> None:
        """The same way, spelt in full."""
        self.route = route

    def configure(self, config: LinkConfig, mtu_ceiling: int, *, has_feedback: bool) -> None:
        if self._estimate is None:
            self.channel, self.loss = config.channel, config.channel.loss
        if mtu_ceiling != self.mtu_search.ceiling or not has_feedback:
            self.mtu_search = MtuSearch(mtu_ceiling)
        if not has_feedback:  # nothing could lift a cut
            self.throttle = Throttle()

    def on_report(
        self, report: wire.Report, departure: Departure | None, pacer_slot: float, now: float
    ) -> None:
        if report.estimate != self._estimate:
            self._estimate = report.estimate
            self.channel, self.loss = wire.unpack_estimate(report.estimate)
        self.report_wait = report.wait_ms / 1000 or self._first_release_wait(pacer_slot)
        if departure and departure.at >= self._made_at:
            self.round_trip.add(max(0.0, now - departure.at - report.held_ms / 1000))
            self.mtu_search.on_report(report.largest, now)
            self.throttle.sample(report, departure.at, departure.total_bytes)

    def _first_release_wait(self, slot: float) -> float:
        if self.loss < NEGLIGIBLE_LOSS:
            return FIRST_RELEASE_CLEAN_WAIT
        return min(FIRST_RELEASE_SLOTS * slot, LONGEST_WAIT)
