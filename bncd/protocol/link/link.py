"""A link to one running process of a peer. It joins the parts that send to that process and hear it."""

from __future__ import annotations

import math
from collections.abc import Callable

from bncd.channel.estimator import MEASURED_PACKETS
from bncd.protocol import wire
from bncd.protocol.config import LinkConfig, Route
from bncd.protocol.context import Context
from bncd.protocol.link.interfaces import LinkEstimate
from bncd.protocol.link.log import title_of
from bncd.protocol.link.measurements import Measurements
from bncd.protocol.link.membership import Membership
from bncd.protocol.link.outbox import Reassembly
from bncd.protocol.link.sender import Sender
from bncd.protocol.link.state import UP, State
from bncd.protocol.link.throttle import MOST_STALL_TIMEOUT
from bncd.protocol.session.keys import Indices
from bncd.protocol.session.one_way import OneWaySession
from bncd.protocol.session.session import Session
from bncd.protocol.session.two_way import TwoWaySession
from bncd.protocol.status import Limit
from bncd.protocol.timers import Action
from bncd.protocol.wire.packets import MAPS, MEMBER, SEND_ONLY
from bncd.protocol.wire.statements import Certificate


class Link:
    def __init__(
        self,
        context: Context,
        name: str,
        settings: LinkConfig,
        now: float,
        *,
        is_inbound: bool,
        indices: Indices[Session[Link]],
        on_peer: Callable[[Link, float], None],
    ) -> None:
        """`indices` is the node's table of keys. `on_peer` is called when the peer's facts change."""
        self.name = name
        self.member = ""  # the peer's name in the mesh, once the map has it
        self.is_inbound = is_inbound  # it called in, and is forgotten when it leaves
        self.is_closed = False
        self.is_behind = False  # its peer may know of revocations that this node does not, so no data crosses
        self.settings = settings  # this end's own
        self.config = settings  # the same, but for those that the two ends have agreed on
        self.route: Route | None = None
        self.session: Session[Link] = (TwoWaySession if settings.feedback else OneWaySession)(
            context, indices, self, settings
        )
        self._on_peer, self._peer, self._features, self._keeps_calling = on_peer, self.session.peer, 0, False
        self.path = Measurements(None, settings, now)
        self.sender = sender = Sender(context, settings, self.session, self.path, self._review, now)
        self.liveness, self.outbox, self.reporter = sender.liveness, sender.outbox, sender.reporter
        self.on_receipt, self.on_report = sender.control.on_receipt, sender.on_report
        self.reassembly, self.group = Reassembly(), Membership()
        self.scheduler, self.pacer, self.log = sender.scheduler, sender.pacer, sender.log
        self.start_gently, self.give_way = sender.throttle.start_gently, sender.throttle.give_way
        self.note_wanted = sender.note_wanted
        self._context = context
        self._former_path: Measurements | None = None
        self.redundant = 0  # data packets that came, and added no rank
        self._packets_before_peer = 0  # that were sent before its present process was met
        self.routed_at = -math.inf  # when a flow's status last left by it
        self._on_routed: Action | None = None
        self._configure(now)

    @property
    def estimate(self) -> LinkEstimate:
        return self.sender.estimate

    @property
    def state(self) -> State:
        return self.liveness.state

    @property
    def crowd(self) -> int:
        """How many members are heard on its network, beyond a few. It is 0 on most links."""
        return self.sender.crowd

    @property
    def certificate(self) -> Certificate | None:
        """The peer's, if its handshake has proved one."""
        return self.session.peer.certificate if self.session.peer else None

    @property
    def is_loss_measured(self) -> bool:
        """Whether the loss on the way out is measured. At first the peer reports a partly assumed one."""
        is_refuted = self.is_heard and not self.estimate.loss and self.config.channel.loss > 0
        return is_refuted or self.packets_out - self._packets_before_peer >= MEASURED_PACKETS

    @property
    def packets_out(self) -> int:
        return self.sender.transmitter.packets

    @property
    def round_trip(self) -> float | None:
        return self.path.round_trip.smoothed if self.path.round_trip.is_measured else None

    @property
    def bytes_out(self) -> int:
        return self.sender.transmitter.bytes

    @property
    def packet_overhead(self) -> int:
        """The IP bytes of a packet, beyond its frames."""
        return self.sender.transmitter.overhead

    @property
    def data_sent_at(self) -> float:
        return max(self.sender.transmitter.data_sent_at, self.group.sent_at)

    @property
    def is_heard(self) -> bool:
        """Whether the peer has answered a packet sent to its present address."""
        return self.path.round_trip.is_measured

    @property
    def answered_at(self) -> float:
        """When a report last showed that more has arrived."""
        return self.sender.sent.answered_at

    @property
    def is_send_only(self) -> bool:
        return self.session.peer is not None and bool(self.session.peer.features & SEND_ONLY)

    @property
    def data_loss(self) -> float:
        """The loss of the worse direction in which it carries data."""
        has_data_in = self.liveness.heard_at - self.reporter.data_at < 1
        loss_in = self.reporter.estimator.loss if has_data_in else 0.0
        return max(loss_in, self.path.loss if self.scheduler.flows else 0.0)

    @property
    def is_full(self) -> bool:
        """Whether it carries data, and has lately met its capacity."""
        return bool(self.scheduler.flows) and self.path.controller.is_near_capacity

    @property
    def is_up(self) -> bool:
        return self.liveness.state in UP

    def limit(self, now: float) -> Limit:
        return self.sender.throttle.limit(now)

    def is_saturated(self, now: float) -> bool:
        """Whether its data has lately used about all of its rate. A lack of CPU does not count."""
        return now - self.data_sent_at < 1 and self.path.is_saturated

    def capacity(self, now: float) -> float | None:
        """What it is known to carry. The rate of a link that is not full is only a pace to try."""
        if self.is_saturated(now) or not self.config.feedback:
            return self.estimate.rate
        return min(filter(None, [self.path.mapped_rate, self.config.cap(self.config.mtu)]), default=None)

    def unanswered_seconds(self, now: float) -> float:
        return self.sender.silence(now)

    # What the node decides

    def assign(self, name: str, settings: LinkConfig, features: int, now: float, *, is_inbound: bool) -> None:
        """Takes a name and settings. Their `feedback` must be the one that the link was made with."""
        self.name, self.settings, self._features, self.is_inbound = name, settings, features, is_inbound
        if self.route and self.route.interface != settings.interface:
            route = Route(self.route.remote, interface=settings.interface)
            self.path, self._former_path = Measurements(route, settings, now), None
        self._configure_session(now)

    def note_member(self, name: str, now: float) -> None:
        self.member = name
        self._name_in_log(now)

    def note_mapped_rate(self, rate: float) -> None:
        self.path.note_mapped_rate(rate)

    def start_from(self, measured_rate: float) -> None:
        self.path.controller.start_from(measured_rate)

    def note_air(self, is_on_air: bool) -> None:
        """Replaces the host's word on whether it is on the air. A host sees no radio behind a bridge."""
        self.path.note_air(is_on_air)

    def keep_calling(self, now: float) -> None:
        """Has an inbound link call its address until it is answered, as any other does."""
        self._keeps_calling = True
        self._configure_session(now)

    def note_behind(self, is_behind: bool, now: float) -> None:
        self.is_behind = is_behind
        self.sender.hold_data(is_behind, now)
        self._on_peer(self, now)

    def vouch(self, now: float) -> None:
        """Takes proof from outside the link that the peer is alive and hears this end."""
        self.liveness.vouch(now)
        self.session.vouch(self.liveness.vouched_until)

    def watch_routes(self, action: Action) -> None:
        """Has the action called when a route takes the link, after none has for a while."""
        self._on_routed = action

    def note_route(self, now: float) -> None:
        earlier, self.routed_at = self.routed_at, now
        if self._on_routed and now - earlier > 2 * self.config.keepalive:
            self._on_routed(now)

    def send_burst(self, frames: list[bytes], now: float) -> None:
        """Sends a packet for each frame, back to back and whatever the pace, to measure the link."""
        if self.route and self.session.is_established:
            for frame in frames:
                self.sender.transmitter.send_control(frame, self.route, now, asks=False)
            search, size = self.path.mtu_search, len(frames[0]) + self.packet_overhead
            if size > search.confirmed:
                search.doubt(size, now, self.path.answer_seconds)

    def dial(self, route: Route | None, now: float) -> None:
        """Turns to a new address, which may be another node's.

        The keys are forgotten, so that packets from the former address cannot draw the link back.
        """
        if self.route:
            self.session.reset()
            self.member = ""
        elif route:
            self.liveness.begin_waiting(now)
        route = route._replace(interface=self.config.interface) if route else None
        self.path, self._former_path = Measurements(route, self.config, now), None
        self._configure_session(now)

    def follow(self, route: Route, now: float) -> None:
        """Adopts the address from which the peer has just spoken.

        A one-way link keeps to the address that it was given, since no later packet could draw it back.
        """
        if not (self.config.feedback or self.is_inbound):
            return
        route = route._replace(interface=self.config.interface)
        path, former = self.path, self._former_path
        if path.route and not path.route.is_same_way(route):
            # A copy of a packet can draw the link aside, and must not cost it what it has learnt.
            is_back = former and former.route and former.route.is_same_way(route)
            self.path = former if former and is_back else Measurements(route, self.config, now)
            self._former_path = path
        self.path.follow(route)
        self._configure(now)

    def close(self) -> None:
        self.is_closed = True
        self.session.reset()
        self.sender.close()

    def on_farewell(self, now: float) -> None:
        """Sends no more. Its keys still open what the peer sent before, until `close`."""
        self.is_closed = True
        self.sender.close()
        self.liveness.note_farewell(now)

    # What the peer sends

    def on_packets(self, count: int, size: int, largest: int, has_gap: bool, now: float) -> None:
        """Counts arrived packets. `size` and `largest` are in bytes as sealed, without IP and UDP."""
        header_bytes = self.sender.transmitter.header_bytes
        if has_gap and self.scheduler.flows:
            awaited = min(now - self.liveness.heard_at, self.unanswered_seconds(now))
            self.path.on_reports_lost(min(awaited, MOST_STALL_TIMEOUT))
        self.liveness.hear(count, size + header_bytes * count, now)
        if has_gap or largest + header_bytes > self.reporter.largest:
            self.reporter.on_packets(largest + header_bytes, has_gap, now)
        if now >= self.sender.review_at:
            self.sender.wake(now)

    def count_redundant(self, packets: int) -> None:
        self.redundant += packets

    def read_report(self, body: bytes) -> wire.Report | None:
        """Returns the report with its whole counter, or None if a later one has overtaken it."""
        report, latest = wire.Report.unpack(body), self.session.counter - 1
        read = latest - (latest - report.read) % 2**32
        if read < self.sender.sent.read:
            return None
        return report if read == report.read else report._replace(read=read)

    # What the session asks for

    def send_handshake(self, packet: bytes) -> None:
        self.sender.send_handshake(packet)

    def on_session(self, now: float) -> None:
        earlier, peer = self._peer, self.session.peer
        self._peer = peer
        if peer and not (earlier and self.session.is_with(earlier)):
            self.is_behind, self._packets_before_peer = True, self.packets_out
            self.path.forget_clock()
            self.sender.control.restart(now)
        self.is_behind &= bool(peer and peer.certificate)
        self.sender.hold_data(self.is_behind, now)
        if self.session.round_trip and not self.path.round_trip.is_measured:
            self.path.add_round_trip(self.session.round_trip, now)
        self._configure(now)
        if self.config.feedback and self.session.is_established:
            self.outbox.put("ping", wire.ping(), now)  # which confirms the keys
            self.sender.control.on_keys()
        if peer and not (earlier and peer.is_like(earlier)):
            self._on_peer(self, now)

    # Keeping up with what is learnt

    def _review(self, now: float) -> None:
        """Called ten times a second, while the link sends or hears anything."""
        self.path.note_load(now, is_sending=now - self.data_sent_at < 1)
        if heard := self.session.inbound:
            self.reporter.review(
                heard,
                self.estimate,
                now,
                is_shared=bool(self.scheduler.flows),
                spacing=self.path.control_spacing,
            )
            if self._context.on_outcomes and heard.outcomes:
                # A peer may have several links, so the name goes with the address.
                name = self.name if str(self.route) in self.name else f"{self.name} {self.route}"
                self._context.on_outcomes(name, heard.outcomes)

    def _configure_session(self, now: float) -> None:
        is_dialled = self._keeps_calling or not self.is_inbound
        self.session.configure(self.settings, self._features, now, is_dialled=is_dialled)
        self._configure(now)

    def _configure(self, now: float) -> None:
        config, path = self.session.config, self.path
        self.config, self.route = config, path.route
        self.sender.control.follow(self.session.inbound)
        if path.is_on_air is None and path.route and self.session.is_established:
            path.note_air(self._context.radio_of(path.route) > 0)
        is_blind = not config.feedback and not self.is_inbound and path.route is not None
        self.liveness.configure(config.keepalive, is_blind=is_blind)
        self._name_in_log(now)
        path.configure(config)
        self.sender.configure(config, path, now, is_inbound=self.is_inbound)

    def _name_in_log(self, now: float) -> None:
        features = self.session.peer.features if self.session.peer else 0
        will_be_mapped = self.config.feedback and features & MEMBER and features & self._features & MAPS
        called_at = self.route if self._keeps_calling else None
        title = title_of(self.name, self.member, called_at, is_send_only=self.is_send_only)
        is_provisional = bool(will_be_mapped) and not self.member
        self.log.rename(title, now, is_inbound=self.is_inbound, is_provisional=is_provisional)
