"""How fast a link may send, how much it may have in flight, and the estimate that its flows plan by."""

from __future__ import annotations

import math
from typing import Any

from bncd.protocol.config import MAX_LATENCY, LinkConfig, Priority
from bncd.protocol.link.interfaces import LeavingFlow, LinkEstimate
from bncd.protocol.link.measurements import Measurements
from bncd.protocol.link.pacer import Pacer, Throughput
from bncd.protocol.link.rate import BUSY, IN_USE, LEAST_RATE, Conditions
from bncd.protocol.link.rounds import Round
from bncd.protocol.link.scheduler import Scheduler
from bncd.protocol.link.sent import Departure
from bncd.protocol.link.transmitter import Transmitter
from bncd.protocol.radio import Radio, RadioLoad
from bncd.protocol.session.session import Session
from bncd.protocol.status import Limit
from bncd.protocol.wire.receipts import RECEIPT_BYTES

# With no report at all, a stalled link cannot be told from a dead way back. The window holds for as long as
# data can wait at its source, within these bounds. Then the link goes on blind.
LEAST_STALL_TIMEOUT, MOST_STALL_TIMEOUT, STALL_ANSWERS = 0.3, 1.5, 3
ASKING_SHARE = 0.6  # of the window; data beyond it calls for a report, so that the window never has to close
NEW_PACKETS = 100  # until a link has sent so many, its rate and loss are largely assumed
SHORT_OF_CPU = 0.9  # of its slots; a host that uses fewer is what limits the link


class Throttle:
    def __init__(
        self, radio: Radio, pacer: Pacer, scheduler: Scheduler[LeavingFlow], transmitter: Transmitter
    ) -> None:
        self.throughput = Throughput()
        self.read_bytes = 0  # up to the last packet that the peer has reported
        self.window_end = math.inf  # in the same count
        self.hop_seconds = math.inf  # the least of any flow
        self.backoffs = 0
        self._radio, self._pacer, self._scheduler, self._transmitter = radio, pacer, scheduler, transmitter
        self._reported_at = -math.inf
        self._ceilings: list[float] = []
        self._ceiling = math.inf
        self._own_queue = 0.0

    def limit(self, now: float) -> Limit:
        if now - self._transmitter.data_sent_at >= 1:
            return "none"
        if self._pacer.punctuality < SHORT_OF_CPU:
            return "cpu"
        if not self._has_feedback:
            return "cap" if self._scheduler.usage > BUSY else "none"
        limit = self._path.controller.limit
        is_windowed = self._path.is_radio and self.throughput.waiting_share > BUSY
        return "queue" if limit == "none" and is_windowed else limit

    def configure(self, config: LinkConfig, path: Measurements) -> None:
        self._config, self._path, self._has_feedback = config, path, config.feedback

    def start_over(self) -> None:
        """Forgets what is in flight, since the link has turned to another address."""
        self.read_bytes = self._transmitter.bytes

    def start_gently(self) -> None:
        if self._has_feedback and not self._transmitter.data_packets and self._carries_only_bulk():
            self._path.controller.start_gently()

    def give_way(self, ceilings: list[float]) -> None:
        """Takes the rate that others on the channel leave for each priority. None are given for a cable."""
        self._ceilings = ceilings

    def on_report(self, departure: Departure | None, latest: Round | None, tick: float, now: float) -> None:
        """Takes the departure of the packet that a report names, and the round that it completes."""
        self._reported_at = now
        if departure:
            self.read_bytes = max(self.read_bytes, departure[1])
        if latest:
            self._control_rate(latest, tick, now)
        self.window_end = self.read_bytes + self._window

    def publish(self, session: Session[Any], silence: float, now: float) -> LinkEstimate:
        """Sets the pace and the window anew, and gives the flows a new estimate."""
        path, pacer, transmitter, mtu = self._path, self._pacer, self._transmitter, self._path.mtu_search.mtu
        self._ceiling = self._ceilings[self._scheduler.main_priority] if self._ceilings else math.inf
        rate, hears_reports = path.controller.rate, self._hears_reports(silence, now)
        if not hears_reports:  # no window then guards a rate that has run ahead of the link's
            self._ceiling = min(self._ceiling, path.controller.known_capacity)
        self._set_pace(now)
        arrived = self.read_bytes + path.presumed_bytes(now - self._reported_at)
        self.window_end = arrived + self._window if hears_reports else math.inf
        carried = max(self.throughput.rate, LEAST_RATE) if path.is_radio else math.inf
        # A measured queue is a round trip old. What is in flight shows if it has gone meanwhile.
        in_flight_seconds = (transmitter.bytes - self.read_bytes) / rate - path.round_trip.least
        estimate = LinkEstimate(
            rate=min(rate, self._config.cap(mtu) or math.inf, carried, self._ceiling),
            packet_time=pacer.cost(transmitter.overhead),
            byte_time=pacer.byte_time,
            slot=pacer.slot,
            frame_bytes=mtu - transmitter.overhead - RECEIPT_BYTES,
            delay=min(path.round_trip.least / 2, MAX_LATENCY),
            queue=max(0.0, min(path.controller.queue, in_flight_seconds)) if hears_reports else 0.0,
            round_seconds=path.round_seconds,
            clock_offset=path.clock_offset if session.peer else None,
            channel=path.channel,
            loss=path.loss,
            keepalive=self._config.keepalive,
            has_feedback=self._has_feedback,
            silence=0.0 if hears_reports else silence,
            is_answering=hears_reports,
            is_held=not session.is_established,
            is_new=transmitter.packets < NEW_PACKETS,
            duty=min(carried / self._pace, 1.0),
        )
        for flow, share in self._scheduler.shares(pacer.slot, pacer.punctuality).items():
            flow.on_estimate(estimate, share, now)
        self.hop_seconds = min(
            [flow.hop_seconds for flow in self._scheduler.flows.values()], default=math.inf
        )
        return estimate

    def _control_rate(self, latest: Round, tick: float, now: float) -> None:
        path, flows = self._path, self._scheduler.flows.values()
        yields = self._carries_only_bulk()
        if path.is_on_air and self._radio.has_tried_since(latest.began):  # that queue was not the link's
            latest = latest._replace(queue=0.0)
        if path.is_radio:
            priority = self._scheduler.main_priority
            radio, is_backlogged = self._radio, self.throughput.waiting_share > IN_USE
            load = RadioLoad(priority, latest.sent, latest.queue, now, is_backlogged)
            if flows:
                radio.on_load(self, load)
            # The window bounds the queue, so there is time to see whether a stalled link explains it.
            earlier, self._own_queue = self._own_queue, radio.own_queue(self, load)
            latest = latest._replace(queue=min(earlier, self._own_queue))
            yields |= radio.is_outranked(priority, now)
        conditions = Conditions(
            mtu=path.mtu_search.mtu,
            round_trip=max(path.round_trip.smoothed, self._pacer.slot),
            least_round_trip=path.round_trip.least,
            in_flight=self._transmitter.bytes - self.read_bytes,
            hop_seconds=self.hop_seconds,
            lateness=self._pacer.worst_lateness,
            loss=path.loss,
            is_backlogged=any(flow.backlog > 0 for flow in flows),
            is_bulk=yields,
            tick=tick,
            is_interactive=not path.is_radio and any(flow.has_sparse for flow in flows),
        )
        self.backoffs += path.controller.on_round(latest, conditions, now)
        if min(path.controller.pace(now), self._ceiling) != self._pace:
            self._set_pace(now)

    def _carries_only_bulk(self) -> bool:
        flows = self._scheduler.flows.values()
        return bool(flows) and all(flow.priority is Priority.BULK for flow in flows)

    def _hears_reports(self, silence: float, now: float) -> bool:
        """Whether reports still come. One that shows no progress still shows that the link back works."""
        path, silence = self._path, min(silence, now - self._reported_at)
        if path.is_radio or silence < max(LEAST_STALL_TIMEOUT, STALL_ANSWERS * path.answer_seconds):
            return self._has_feedback
        flows = self._scheduler.flows.values()
        return silence < min([MOST_STALL_TIMEOUT, *[flow.stall_timeout for flow in flows]])

    def _set_pace(self, now: float) -> None:
        path, mtu = self._path, self._path.mtu_search.mtu
        self._pace = min(path.controller.pace(now), self._ceiling)
        self._window = path.window(now, is_shared=self._radio.is_shared(self, now))
        self.asking_bytes = ASKING_SHARE * self._window if self._has_feedback else math.inf
        self._pacer.set_rate(self._pace, self._config.rate, mtu, self._config.pacing)
        self.full_byte_time = self._pacer.slot / mtu
