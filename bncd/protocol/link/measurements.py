"""What a link has measured towards one address of its peer. A new address starts it all anew."""

from __future__ import annotations

import math

from bncd.channel import Channel
from bncd.protocol import wire
from bncd.protocol.config import LinkConfig, Route
from bncd.protocol.link.delay import OneWayDelay, RoundTrip
from bncd.protocol.link.interfaces import NEGLIGIBLE_LOSS
from bncd.protocol.link.mtu import MtuSearch
from bncd.protocol.link.rate import RateController
from bncd.protocol.link.reporter import LONGEST_WAIT
from bncd.protocol.link.rounds import Round, RoundMeter, Sample
from bncd.protocol.link.sent import Departure

# The window spans a round trip, a report's wait, and this: all that a link which stalls has to queue. A lossy
# link loses reports in bursts too, and gets up to three times as much.
WINDOW_SECONDS, WINDOW_LOSS, MOST_WINDOWS = 0.1, 5, 3
LOST_REPORTS = 16  # in a row, that a link outlasts; on a thin way back that takes longer than the window
GAP_FADING = 0.9  # at each report: soon after an outage, and slowly where few reports arrive
PASSING_QUEUE = 0.1  # a longer one is soon drained, and is not worth planning for
# A radio tries each frame several times, so its link loses next to nothing but in fades. A link on the air
# is treated as one while it is so short, and so sure between its silences.
RADIO_ROUND_TRIP, RADIO_LOSS = 0.008, 0.04
# In place of the first once it is one, since a full channel lengthens every trip.
BUSY_RADIO_ROUND_TRIP = 0.05
STEADY_PACKETS, FEWEST_STEADY = 300, 20  # over which the loss between silences is averaged
RADIO_MARGIN = 0.025  # in place of WINDOW_SECONDS
# If a neighbour fades, each frame for it holds up all the others. So a link that has lately faded has fewer.
FADING_WINDOW, RADIO_WINDOW, FADE_MEMORY = 16, 20, 30.0
# With nothing to repair a report only costs CPU and air, so it may wait this many times as long. A gap is
# still reported at once. A link that fades needs reports sooner, since their absence is what stops it.
CLEAN_WAITS, FADING_WAITS = 4, 2
MOST_SPACING = 0.25
FLUSH_SECONDS = 0.15  # in which what a stall has held up gets through
# A link counts as full if it has been so for this share of the last seconds. TCP leaves it room now and then.
FULL_SHARE, FULL_SECONDS = 0.25, 5.0
CONTROL_SHARE = 1 / 4  # of a link, for probes and the outbox's frames
CONTROL_PACKET_BYTES = 100  # with only a receipt and a report


class Measurements:
    def __init__(self, route: Route | None, config: LinkConfig, now: float) -> None:
        self.route = route
        self.round_trip = RoundTrip()
        self.mtu_search = MtuSearch(config.mtu)
        self.report_wait = self._least_report_wait = 0.0
        self.is_on_air: bool | None = None  # as far as the host or the map knows; None until one has said
        self.is_radio = False
        self.mapped_rate = 0.0  # once a member has measured it for the map
        self._full_share, self._loaded_at = 0.0, now
        self._resumed_at = self._faded_at = -math.inf
        self._steady_packets = self._steady_losses = 0.0  # fading sums over the rounds
        # From sending a packet until a report shows that it has arrived.
        self.answer_seconds = self.round_trip.smoothed
        self._reordering_wait = 0.0
        # What probes and frames may take. A cap is believed until the link shows otherwise.
        self._shown_rate = CONTROL_SHARE * (config.cap(config.mtu) or 0.0)
        self._longest_gap = 0.0  # in recent reports, that loss on the way back has made
        self.forget_clock()
        self.controller = RateController(config.cap(config.mtu), self._rebase)
        self._reported_channel, self.reported_loss = config.channel, config.channel.loss
        self._heeds_bursts = config.baum_welch
        self._made_at = now
        self._estimate: bytes | None = None

    @property
    def loss(self) -> float:
        """The link's own loss, without what a policer drops or a radio's fades take."""
        if self.is_radio:
            return min(self.reported_loss, self._steady_losses / self._steady_packets)
        surviving = self.controller.policer.surviving
        return self.reported_loss if surviving is None else min(self.reported_loss, 1 - surviving)

    @property
    def channel(self) -> Channel:
        channel, loss = self._reported_channel, self.loss
        if not self._heeds_bursts:
            return Channel.independent(loss)
        return channel if loss == self.reported_loss else channel.with_loss(loss)

    @property
    def is_clean(self) -> bool:
        return self._estimate is not None and self.reported_loss < NEGLIGIBLE_LOSS

    @property
    def is_saturated(self) -> bool:
        return self._full_share > FULL_SHARE

    @property
    def round_seconds(self) -> float:
        """The time from sending a packet until a report shows its loss. Each lost report adds a wait."""
        wait = min(self.report_wait, LONGEST_WAIT) if self.is_clean else self.report_wait
        round_trip = min(self.round_trip.smoothed, self.round_trip.least + PASSING_QUEUE)
        return round_trip + self._reordering_wait + wait * (1 + 2 * self.reported_loss)

    @property
    def control_spacing(self) -> float:
        """The least time between control packets of one kind, which would otherwise crowd a busy radio.

        A slow sender elsewhere can leave it a few dozen frames a second, whatever their size.
        """
        queue = self.round_trip.smoothed - self.round_trip.least - RADIO_MARGIN
        return min(max(queue, 0.0), MOST_SPACING) if self.is_radio else 0.0

    @property
    def clock_offset(self) -> float | None:
        """What to add to a time here to give the same moment by the peer's clock."""
        base = self._delay.base.value
        return base - self.round_trip.least / 2 if base < math.inf else None

    @property
    def control_rate(self) -> float:
        """The IP bytes a second that probes and frames may take: at first, a packet in two round trips."""
        round_trip = self.round_trip.least if self.round_trip.is_measured else PASSING_QUEUE
        return max(self._shown_rate, CONTROL_PACKET_BYTES / 2 / min(max(round_trip, 1e-4), 2 * PASSING_QUEUE))

    def fade_seconds(self, wanted_wait: float) -> float:
        """The time without an answer that looks like a fade. It is infinite where no radio can be."""
        if not self._may_be_radio:
            return math.inf
        return (
            self.round_trip.least + max(self.report_wait, wanted_wait) + RADIO_MARGIN + self.control_spacing
        )

    def report_waits(self, now: float) -> int:
        """How many usual waits a report may take. Loss, fades and a search for the rate need fewer."""
        if self.is_radio:
            return FADING_WAITS if self._has_faded(now) else CLEAN_WAITS
        return CLEAN_WAITS if self.reported_loss < NEGLIGIBLE_LOSS and not self.controller.is_searching else 1

    def window(self, now: float, *, is_shared: bool) -> float:
        """The bytes that may be in flight. `is_shared` says that other links of the node carry data."""
        round_trip, mtu = self.round_trip.least, self.mtu_search.mtu
        if self.is_radio:
            has_faded = self._has_faded(now)
            seconds = round_trip + RADIO_MARGIN + (0.0 if is_shared or has_faded else self.report_wait)
            least = FADING_WINDOW if has_faded and is_shared else RADIO_WINDOW
            return max(self.controller.window(seconds, mtu, least), least * mtu)
        margin = WINDOW_SECONDS * min(1 + WINDOW_LOSS * self.reported_loss, MOST_WINDOWS)
        return self.controller.window(round_trip + self.report_wait + margin, mtu)

    def presumed_bytes(self, silence: float) -> float:
        """What the link has likely carried in this time without a report, if lost ones can explain that."""
        if self.is_radio:
            return 0.0
        burst_seconds = 0.0 if self.is_clean else LOST_REPORTS * self._least_report_wait
        return self.controller.most_served * min(silence, max(burst_seconds, self._longest_gap))

    def add_round_trip(self, seconds: float, now: float) -> None:
        self.round_trip.add(seconds, now)
        round_trip = min(self.round_trip.smoothed, self.round_trip.least + 3 * PASSING_QUEUE)
        self.answer_seconds = round_trip + self.report_wait * (1 + 2 * self.reported_loss)

    def note_mapped_rate(self, rate: float) -> None:
        self.mapped_rate = rate

    def note_load(self, now: float, *, is_sending: bool) -> None:
        """Call it several times a second while the link sends data."""
        elapsed, self._loaded_at = now - self._loaded_at, now
        self._full_share *= math.exp(-elapsed / FULL_SECONDS)
        if is_sending and self.controller.is_saturated:
            self._full_share += min(elapsed, 1.0) / FULL_SECONDS

    def note_air(self, is_on_air: bool) -> None:
        """Notes whether a radio carries the link. A short cable looks alike, but needs no restraint."""
        self.is_on_air = is_on_air
        self.is_radio &= is_on_air

    def on_reports_lost(self, seconds: float) -> None:
        """Notes a gap that lost reports have caused, so that the link sends on through the next such gap."""
        self._longest_gap = max(self._longest_gap, seconds)

    def on_resumed(self, now: float, *, had_data: bool) -> None:
        """Notes the end of a stall. What it has held up says nothing of the link's rate, and is left out.

        A link that stalls again before it has been measured is simply that slow.
        """
        if had_data:
            self._faded_at = now
        if self._meter.has_measured:
            self._resumed_at = now
            if self.is_radio:
                self._meter.restart()

    def follow(self, route: Route) -> None:
        """Updates the route, which is the same one but may now have its local address."""
        self.route = route

    def forget_clock(self) -> None:
        """Forgets what was measured by the peer's clock, which a reboot resets."""
        self._delay, self._meter = OneWayDelay(), RoundMeter()
        self._last_report: wire.Report | None = None

    def configure(self, config: LinkConfig) -> None:
        self._heeds_bursts = config.baum_welch
        if self._estimate is None:
            self._reported_channel, self.reported_loss = config.channel, config.channel.loss
        if config.mtu != self.mtu_search.ceiling or not config.feedback:
            self.mtu_search = MtuSearch(config.mtu)
        if config.feedback:
            self.controller.set_cap(config.cap(config.mtu))
        else:  # nothing could lift a cut
            self.controller = RateController(config.cap(config.mtu), self._rebase)
            self.forget_clock()

    def on_report(
        self, report: wire.Report, departure: Departure | None, slot: float, now: float
    ) -> Round | None:
        """Takes a report, and returns the round that it completes, if any."""
        if report.estimate != self._estimate:
            self._estimate = report.estimate
            self._reported_channel, self.reported_loss = wire.unpack_estimate(report.estimate)
        self.report_wait, self._least_report_wait = report.wait_ms / 1000, report.least_wait_ms / 1000
        self._longest_gap *= GAP_FADING
        self._reordering_wait = min(report.reordering * slot, self.round_trip.reordering_window)
        if departure is None or departure[0] < self._made_at:
            return None
        sent_at, sent_bytes = departure
        self.mtu_search.on_report(report.largest, now, sent_at)
        if self.is_radio and sent_at < self._resumed_at and now < self._resumed_at + FLUSH_SECONDS:
            return None
        self.add_round_trip(max(0.0, now - sent_at - report.held_ms / 1000), now)
        queue = self._delay.queue(report.read_at_us, sent_at, now - sent_at)
        self._learn_control_rate(report, queue)
        sample = Sample(sent_at, report.read, sent_bytes, report.read_at_us, report.received_bytes, queue)
        latest = self._meter.add(sample, self.round_trip.least)
        if latest and latest.began >= self._resumed_at:
            self._learn_kind(latest)
        return latest

    @property
    def _may_be_radio(self) -> bool:
        longest = BUSY_RADIO_ROUND_TRIP if self.is_radio else RADIO_ROUND_TRIP
        return bool(self.is_on_air) and self.round_trip.is_measured and self.round_trip.least < longest

    def _has_faded(self, now: float) -> bool:
        return now - self._faded_at < FADE_MEMORY

    def _learn_kind(self, latest: Round) -> None:
        kept = max(1 - latest.packets / STEADY_PACKETS, 0.0)
        self._steady_packets = kept * self._steady_packets + latest.packets
        self._steady_losses = kept * self._steady_losses + latest.packets * (1 - latest.arriving)
        self.is_radio = (
            self._may_be_radio
            and self._steady_packets >= FEWEST_STEADY
            and self._steady_losses < RADIO_LOSS * self._steady_packets
        )

    def _learn_control_rate(self, report: wire.Report, queue: float) -> None:
        """The rate grows as TCP's slow start does, until a queue shows that what arrives is all that can."""
        last, self._last_report = self._last_report, report
        if last is None or report.read_at_us <= last.read_at_us:
            return
        arriving = (report.received_bytes - last.received_bytes) * 1e6 / (report.read_at_us - last.read_at_us)
        if queue > PASSING_QUEUE:
            self._shown_rate = CONTROL_SHARE * arriving
        else:
            gain = 2 if queue < PASSING_QUEUE / 4 else CONTROL_SHARE
            # What a queue has held back arrives at the link's whole rate, which must not undo the cut.
            self._shown_rate = max(self._shown_rate, min(gain * arriving, 2 * self.control_rate))

    def _rebase(self, seconds: float) -> None:
        self._delay.base.raise_by(seconds)
        self.round_trip.lengthen(seconds)
