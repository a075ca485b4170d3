"""The way to one peer: it seals and paces all that goes there, and shares the time among flows."""

from __future__ import annotations

import math
from collections import deque
from typing import TYPE_CHECKING

from bncd.protocol import sealing, wire
from bncd.protocol.config import MIN_MTU, LinkConfig, Route
from bncd.protocol.context import Context
from bncd.protocol.feedback import Feedback
from bncd.protocol.handshake import Handshake
from bncd.protocol.mtu import MtuSearch
from bncd.protocol.pacer import Pacer
from bncd.protocol.reporter import Reporter, report_wait
from bncd.protocol.sharing import Sharing
from bncd.protocol.status import Drop, LinkCounters, LinkStatus

if TYPE_CHECKING:
    from bncd.protocol.block import HeldBatch
    from bncd.protocol.outflow import Outflow

REVIEW_INTERVAL = 0.1
KEEPALIVE = 1.0  # holds a NAT's mapping open, and shows a dead link before data needs it
DOWN_AFTER = 5.0
SPARE_COUNTERS = 1024  # more than one round of sending uses
MAX_LOOSE_FRAMES = 128
FASTEST_NUDGE, SLOWEST_NUDGE, SLOWEST_BUSY_NUDGE = 0.005, 0.5, 0.1
NUDGES_PER_PING = 4  # the others carry data, which a link with a small MTU would swallow
SEQUENCE_SHOWN = 128


class Link:
    def __init__(self, context: Context, name: str, config: LinkConfig, is_caller: bool, now: float) -> None:
        self.name = name
        self.is_caller = is_caller  # it called in, and is forgotten when it leaves
        self.config = config
        self.route: Route | None = None
        self.heard_at = self._made_at = now
        self.deadline = now
        self.counters = LinkCounters()
        self.handshake = Handshake(context, config.keys[0], now)
        self.pacer = Pacer(config.rate, config.mtu, self.counters.lateness, now)
        self.feedback = Feedback(config.channel)
        self.reporter = Reporter(config.channel)
        self.sharing = Sharing(now)
        self._context = context
        self._mtu = MtuSearch(config.mtu)
        self._loose: deque[bytes] = deque()  # frames that are sent once, ahead of data
        self._sequence: deque[int] = deque(maxlen=SEQUENCE_SHOWN)
        self._sent_seconds = 0.0
        self._asked_at = self._data_at = self._nudged_at = -math.inf
        self._nudges = 0
        self._review_at = now
        self._was_up = False
        self._retune()

    def reconfigure(self, config: LinkConfig, now: float) -> None:
        if config == self.config:
            return
        self.config = config
        self.feedback.assume(config.channel)
        if config.keys[0] != self.handshake.sealer.key:
            self.start_session(now)
        self.handshake.greet(now)
        self._retune()
        self.deadline = now

    def start_session(self, now: float) -> None:
        self.handshake.start_session(self.config.keys[0], now)
        self.feedback.start_session()

    def move(self, route: Route) -> None:
        self.route, self.deadline = route, 0.0
        self._retune()

    def is_up(self, now: float) -> bool:
        if not self.expects_reports and not self.is_caller:
            return self.route is not None  # nothing would say otherwise
        return self.counters.packets_in > 0 and now - self.heard_at < DOWN_AFTER

    # Frames from the peer

    def count_arrival(self, udp_bytes: int, now: float) -> None:
        size = udp_bytes + self.header_bytes
        self.heard_at = now
        self.counters.packets_in += 1
        self.counters.bytes_in += size
        if size > self.reporter.largest:
            self.reporter.largest = size

    def owe_report(self, now: float) -> None:
        due = self.reporter.ask(now)
        if due < self.deadline:
            self.deadline = due

    def on_hello(self, hello: wire.Hello, now: float) -> None:
        self.handshake.on_hello(hello, now)
        self.deadline = now
        self._retune()
        if hello.feedback != self.config.feedback:
            text = f"{self.name}: only one end has feedback on, so the link runs without reports"
            self._context.notice(("feedback", self.name), now, text)

    def on_report(self, report: wire.Report, now: float) -> None:
        sealer = self.handshake.sealer
        if report.session != sealer.session[:4] or report.read >= sealer.counter:
            return
        self.handshake.on_trusted()
        self.deadline = now
        if self.feedback.on_report(report, now):
            self._mtu.on_report(report.largest, now)
            self._nudges = 0

    # Sending

    def send_once(self, frame: bytes) -> None:
        if len(frame) > self.frame_bytes:
            self._context.drop(Drop.TOO_BIG)
        elif len(self._loose) >= MAX_LOOSE_FRAMES:
            self._context.drop(Drop.QUEUE_FULL)
        elif self.route:
            self._loose.append(frame)
            self.deadline = 0.0

    def step(self, now: float) -> None:
        if now >= self._review_at:
            self._review(now)
        route, pacer = self.route, self.pacer
        if route is None:
            self.deadline = self._review_at
            return
        if self.handshake.sealer.packets_left < SPARE_COUNTERS:
            self.start_session(now)

        pacer.wake(now)
        control_due = self._control_due()
        for _ in range(SPARE_COUNTERS // 4):
            if pacer.free_at > now:
                break
            if control_due <= now:
                self._send_control(route, now)
                control_due = self._control_due()
            elif not self._send_data(route, now):
                break
        control_due = self._control_due()
        waiting = control_due <= now or self.sharing.has_work
        pacer.rest(waiting)
        self.deadline = min(self._review_at, pacer.free_at if waiting else max(pacer.free_at, control_due))

    def _send_data(self, route: Route, now: float) -> bool:
        for outflow in self.sharing.in_turn():
            if data := outflow.next_frame(now):
                frame, batch = data
                self._data_at = now
                self._sequence.append(batch.label)
                self._ask(now)
                outflow.served += self._send(frame, route, now, outflow, batch)
                size = len(frame) + self.overhead
                if size > self._mtu.confirmed and self.expects_reports:
                    self._mtu.doubt(size, now, self.feedback.round_seconds)
                return True
        return False

    def _send(
        self,
        frames: bytes,
        route: Route,
        now: float,
        outflow: Outflow | None = None,
        batch: HeldBatch | None = None,
    ) -> float:
        """Seal and send one packet, and return the time that it takes on the link."""
        sealer, counters, feedback = self.handshake.sealer, self.counters, self.feedback
        size = len(frames) + self.overhead
        seconds = self.pacer.cost(size)
        self.pacer.free_at += seconds
        self._sent_seconds += seconds * feedback.throttle.share
        counters.packets_out += 1
        counters.bytes_out += size
        if self.expects_reports:
            feedback.in_flight.append(
                (sealer.counter, now, self._sent_seconds, counters.bytes_out, outflow, batch)
            )
        self._context.outgoing.append((sealer.seal(frames), route))
        return seconds

    def _ask(self, now: float) -> None:
        """The next packet calls for a report."""
        feedback = self.feedback
        feedback.asked = self.handshake.sealer.counter
        if feedback.unanswered_since > now:
            feedback.unanswered_since = now
        self._asked_at = now

    # Control packets

    def _control_due(self) -> float:
        if self._loose:
            return 0.0
        if not self.expects_reports:
            return self.handshake.due
        return min(self.handshake.due, self.reporter.due, self._mtu.due, self._nudge_due())

    def _nudge_due(self) -> float:
        """When to ask again for a report that has not come, ever more slowly."""
        feedback = self.feedback
        if feedback.unanswered_since == math.inf:
            return math.inf if self.is_caller else self._asked_at + KEEPALIVE
        overdue_at = feedback.unanswered_since + 1.25 * feedback.round_seconds + FASTEST_NUDGE
        slowest = SLOWEST_BUSY_NUDGE if self._nudged_at - self._data_at < KEEPALIVE else SLOWEST_NUDGE
        interval = min(max((self._nudged_at - feedback.unanswered_since) / 12, FASTEST_NUDGE), slowest)
        return max(overdue_at, self._nudged_at + max(interval, 2 * self.pacer.slot))

    def _send_control(self, route: Route, now: float) -> None:
        frames = b""
        if now >= self.handshake.due:
            frames = self.handshake.hello(self.config.feedback, self.config.mtu, now)
            if self.is_caller and not self.expects_reports and not self.sharing.flows:
                self.handshake.on_trusted()  # one hello is enough for a peer that hears no more from here
                if not self.config.feedback:
                    return
        elif self._loose:
            while self._loose and len(frames) + len(self._loose[0]) <= self.frame_bytes:
                frames += self._loose.popleft()
            frames = frames or self._discard_loose()
        elif now >= self.reporter.due:
            if report := self.reporter.frames(self.counters.bytes_in, self.frame_bytes, now):
                self._send(report, route, now)
            return
        elif now >= self._mtu.due:
            frames = self._probe_mtu(now)
        else:
            frames = self._nudge(now)
        if frames:
            self._ask(now)
            self._send(frames, route, now)

    def _discard_loose(self) -> bytes:
        self._loose.popleft()  # the MTU has shrunk under it
        self._context.drop(Drop.TOO_BIG)
        return b""

    def _probe_mtu(self, now: float) -> bytes:
        search = self._mtu
        size = search.next_probe(now, self.feedback.round_seconds, self.pacer.slot)
        if size is not None:
            self.send_once(wire.ping())
            return wire.ping(size - self.overhead - wire.FRAME_HEADER.size)
        if search.due == math.inf and search.mtu < search.ceiling:
            text = (
                f"{self.name}: the link drops packets over {search.mtu} bytes, so that is its MTU from now on"
            )
            self._context.notice(("mtu", self.name, search.mtu), now, text)
        return b""

    def _nudge(self, now: float) -> bytes:
        """Data makes the best probe, since it may also be what the peer lacks."""
        self._nudged_at = now
        self._nudges += 1
        idle = not self.sharing.has_work and self.feedback.unanswered_since < now
        if idle and self._nudges % NUDGES_PER_PING and any(flow.probe() for flow in self.sharing.in_turn()):
            return b""
        return wire.ping()

    # Keeping up with what is learnt

    def _review(self, now: float) -> None:
        self._review_at = now + REVIEW_INTERVAL
        feedback = self.feedback
        self.reporter.review(self.pacer, feedback.loss, now)
        if feedback.throttle.review(now, feedback.round_seconds, self.pacer.slot, feedback.loss):
            self.counters.backoffs += 1
            text = (
                f"{self.name}: a queue is building on the link, which carries less than its rate; backing off"
            )
            self._context.notice(("backoff", self.name), now, text)
        self._retune()
        self.sharing.review(now)
        if self.is_up(now) != self._was_up and self.expects_reports:
            self._was_up = not self._was_up
            state, level = ("up", "info") if self._was_up else ("down: the peer is silent", "warning")
            self._context.notice((state, self.name), now, f"{self.name}: link {state}", level)
        elif not self.counters.packets_in and self.expects_reports and now - self._made_at > DOWN_AFTER:
            text = f"{self.name}: no answer; is it running, with the same key, and is there a way back?"
            self._context.notice(("unanswered", self.name), now, text)

    def _retune(self) -> None:
        config, peer, feedback = self.config, self.handshake.peer, self.feedback
        ceiling = max(MIN_MTU, min(config.mtu, peer.mtu)) if peer else config.mtu
        if ceiling != self._mtu.ceiling:
            self._mtu = MtuSearch(ceiling)
        self.expects_reports = config.feedback and (peer is None or peer.feedback)
        self.header_bytes = self.route.header_bytes if self.route else 48
        self.overhead = self.header_bytes + sealing.OVERHEAD
        self.frame_bytes = self._mtu.mtu - self.overhead
        self.delay = feedback.least_round_trip / 2
        self.pacer.set_rate(config.rate, self._mtu.mtu, feedback.throttle.share)
        self.bytes_per_second = self._mtu.mtu / self.pacer.slot
        feedback.report_wait = report_wait(self.pacer, feedback.loss)

    def status(self, now: float) -> LinkStatus:
        estimator = self.reporter.estimator
        numbers = {label: number for number, label in enumerate(dict.fromkeys(self._sequence))}
        return LinkStatus(
            peer=self.name,
            address=str(self.route) if self.route else None,
            up=self.is_up(now),
            feedback=self.expects_reports,
            silent_seconds=now - self.heard_at,
            channel_in=estimator.channel if estimator.packets else None,
            channel_out=self.feedback.channel,
            loss_in=estimator.loss if estimator.packets else None,
            loss_out=self.feedback.loss,
            round_trip_seconds=self.feedback.round_trip,
            rate_limit=self.config.rate.bytes_per_second(self._mtu.mtu),
            rate=self.bytes_per_second,
            mtu=self._mtu.mtu,
            queue_packets=sum(outflow.queued for outflow in self.sharing.flows.values()),
            last_sequence=tuple(numbers[label] for label in self._sequence),
            counters=self.counters,
        )
