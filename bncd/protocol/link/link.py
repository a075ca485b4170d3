"""One running process of a peer, reached one way. The link joins the parts that send to it and hear it."""

from __future__ import annotations

import math

from bncd.protocol import wire
from bncd.protocol.config import MAX_LATENCY, MIN_MTU, LinkConfig, Route
from bncd.protocol.context import Context
from bncd.protocol.link.frame_queue import FrameQueue
from bncd.protocol.link.interfaces import NEGLIGIBLE_LOSS, LinkEstimate
from bncd.protocol.link.liveness import Liveness
from bncd.protocol.link.pacer import Pacer
from bncd.protocol.link.path import PathState
from bncd.protocol.link.probe_timeout import ProbeTimeout
from bncd.protocol.link.reporter import Reporter
from bncd.protocol.link.scheduler import Scheduler
from bncd.protocol.link.sent import SentPackets
from bncd.protocol.link.timers import Timer, Timers
from bncd.protocol.link.transmitter import Transmitter
from bncd.protocol.session.handshake import Handshake
from bncd.protocol.session.inbound import Session
from bncd.protocol.status import LinkCounters, LinkStatus, Timing, Way

MAX_TURNS = 64  # in one poll, which bounds it on a link too fast to fill
MIN_PATIENCE, PATIENT_ANSWERS = 0.3, 3  # silence for longer than both means that the way back is dead
UNPIN_AFTER = 1.0  # seconds without an answer, after which the host's route may have moved
LAST_SAFE_COUNTER = wire.LAST_COUNTER - 256  # leaves room for any run


class Link:
    def __init__(
        self,
        context: Context,
        name: str,
        config: LinkConfig,
        now: float,
        *,
        is_caller: bool,
        features: int = 0,
    ) -> None:
        self.name = name
        self.is_caller = is_caller  # it called in, and is forgotten when it leaves
        self.is_closed = False
        self.config = config
        self.session: Session | None = None  # the peer's, which the reports are about
        self.route: Route | None = None
        self._timers = Timers()
        self.handshake = Handshake(context, config.keys[0], now)
        self.liveness = Liveness(context, now)
        self.reporter = Reporter(config.channel, self._timers, now)
        self.scheduler = Scheduler(now)
        self._context = context
        self._features = features
        self._path = PathState(None, config, now)
        self._former_path: PathState | None = None
        self._lateness = Timing()
        self._pacer = Pacer(config.rate, config.mtu, self._lateness, now)
        self._sent = SentPackets()
        self._probes = ProbeTimeout(self._sent)
        self._frames = FrameQueue(context, self._timers)
        self._transmitter = Transmitter(context, self.handshake, self._sent)
        self._redundant = self._backoffs = 0
        self._configure(now)

    @property
    def packets_out(self) -> int:
        return self._transmitter.packets

    @property
    def is_visitor(self) -> bool:
        return self.handshake.peer is not None and bool(self.handshake.peer.features & wire.VISITOR)

    @property
    def is_lossy(self) -> bool:
        """In a direction in which it carries data."""
        is_lossy_in = self.reporter.has_flows and self.reporter.estimator.loss >= NEGLIGIBLE_LOSS
        return is_lossy_in or (bool(self.scheduler.flows) and self._path.loss >= NEGLIGIBLE_LOSS)

    def is_up(self, now: float) -> bool:
        if not self._has_feedback and not self.is_caller:
            return self.route is not None  # nothing would say otherwise
        return self.liveness.is_up(now)

    # What the node decides

    def assign(self, name: str, config: LinkConfig, now: float, *, is_caller: bool) -> None:
        earlier = self.config
        self.name, self.config, self.is_caller = name, config, is_caller
        if (earlier.keys[0], earlier.mtu, earlier.feedback) != (config.keys[0], config.mtu, config.feedback):
            self._start_session(now)  # which the peer trusts only by its hello, so it cannot miss the news
        self._configure(now)

    def dial(self, route: Route | None, now: float) -> None:
        """Turn to an address that may be another node's. The former one must not call the link back."""
        if self.route:
            self.session = None
            self.handshake.forget_peer()
            self._start_session(now)
        self._path, self._former_path = PathState(route, self.config, now), None
        self._configure(now)

    def follow(self, session: Session, route: Route, now: float) -> None:
        """The peer has spoken in this session, from this address."""
        path, former = self._path, self._former_path
        if path.route and not path.route.is_same_way(route):
            # A copy of a packet can draw the link aside, and must not cost it what it has learnt.
            is_back = former and former.route and former.route.is_same_way(route)
            self._path = former if former and is_back else PathState(route, self.config, now)
            self._former_path = path
        self._path.follow(route)
        if session is not self.session:
            self.session = session
            self._path.throttle.forget_clock()
        self._configure(now)

    def forget_session(self) -> None:
        self.session = None

    def close(self) -> None:
        self.is_closed = True

    def send_once(self, frame: bytes) -> None:
        """Queue a frame that goes ahead of data, and is not sent again if lost."""
        if self.route:
            self._frames.push(frame, self.estimate.frame_bytes)

    # What the peer sends

    def on_packets(self, count: int, size: int, largest: int, has_gap: bool, now: float) -> None:
        """The sizes are those of sealed packets."""
        header_bytes = self._transmitter.header_bytes
        self.liveness.hear(count, size + header_bytes * count, now)
        if has_gap or largest + header_bytes > self.reporter.largest:
            self.reporter.on_packets(largest + header_bytes, has_gap, now)

    def count_redundant(self, packets: int) -> None:
        self._redundant += packets

    def on_challenge(self, challenge: wire.Challenge, now: float) -> None:
        self.handshake.on_challenge(challenge, now)
        self._set_timers()

    def on_hello(self, hello: wire.Hello, now: float) -> None:
        self.handshake.on_hello(hello, now)
        self._configure(now)
        if hello.feedback != self.config.feedback:
            text = f"{self.name}: only one end has feedback on, so the link runs without reports"
            self._context.notice(("feedback", self.name), now, text)

    def is_current(self, report: wire.Report) -> bool:
        """False if it is about another session, or a later report has overtaken it."""
        sealer = self.handshake.sealer
        return report.session == sealer.session[:4] and self._sent.read <= report.read < sealer.counter

    def on_report(self, report: wire.Report, now: float) -> None:
        """Take a current report, after the ranks that came with it."""
        self.handshake.on_report()
        self._path.on_report(report, self._sent.on_report(report, now), self._pacer.slot, now)
        self._sent.settle(report, self._path.round_trip.reordering_window)
        self._set_timers()

    # Sending

    def poll(self, now: float, tick: float) -> float:
        """Send what is due, and return when to poll again.

        Where several slots fit a tick, their packets leave together. A slower link keeps its even pace.
        """
        timers, active, pacer = self._timers, self.scheduler.active, self._pacer
        if (active or timers.earliest <= now) and self._outward:
            self._send(self._outward, now, now + tick if pacer.slot < tick else now)
        if (tick and (pacer.slot < tick or not active)) or not self.route:
            return math.inf
        return pacer.free_at if active else max(pacer.free_at, timers.earliest)

    def _send(self, route: Route, now: float, until: float) -> None:
        timers, scheduler = self._timers, self.scheduler
        free_at, turns = self._pacer.wake(now), MAX_TURNS
        while free_at <= until and turns and (scheduler.active or timers.earliest <= now):
            turns -= 1
            if self.handshake.sealer.counter > LAST_SAFE_COUNTER:
                self._start_session(now)
            if timers.earliest <= now:
                free_at += self._send_control(route, now)
                continue
            flow, run = scheduler.next_run(until - free_at, now)
            frames, _, _, largest, _, seconds = run
            if frames:
                was_answered = self._sent.unanswered_since > now
                self._transmitter.send_data(flow, run, route, now)
                free_at += seconds
                if was_answered or largest > self._confirmed_frame:
                    self._await_report(largest, now)
        self._pacer.sleep(free_at, bool(scheduler.active))

    def _await_report(self, largest_frame: int, now: float) -> None:
        if self._has_feedback:
            search, largest = self._path.mtu_search, largest_frame + self._transmitter.overhead
            if largest > search.confirmed:
                search.doubt(largest, now, self._path.answer_seconds)
            self._set_timers()

    def _send_control(self, route: Route, now: float) -> float:
        """Returns the time that the packet takes on the link."""
        timer = self._timers.first_expired(now)
        match timer:
            case Timer.HELLO:
                frames = self._hello(now)
            case Timer.FRAMES:
                frames = self._frames.take(self.estimate.frame_bytes)
            case Timer.REPORT:
                frames = self._report(now)
            case Timer.MTU_PROBE:
                frames = self._probe_mtu(now)
            case _:
                frames = self._probe(now)
        if frames:
            self._transmitter.send_control(frames, route, now, asks=timer is not Timer.REPORT)
        if timer is not Timer.REPORT:
            self._set_timers()
        return self._pacer.cost(len(frames) + self._transmitter.overhead) if frames else 0.0

    def _hello(self, now: float) -> bytes:
        hello = self.handshake.hello(self.config.feedback, self.config.mtu, self._features, now)
        if self.is_caller and not self._has_feedback and not self.scheduler.flows:
            self.handshake.retire()
            return hello if self.config.feedback else b""
        return hello

    def _report(self, now: float) -> bytes:
        if self.session and self._has_feedback:
            return self.reporter.report(self.session, self.liveness.bytes, self.estimate.frame_bytes, now)
        self.reporter.cancel()
        return b""

    def _probe_mtu(self, now: float) -> bytes:
        search = self._path.mtu_search
        size = search.next_probe(now, self._path.answer_seconds, self._pacer.slot)
        if size is not None:
            self.send_once(wire.ping())
            return wire.ping(size - self._transmitter.overhead - wire.FRAME_HEADER.size)
        if search.due == math.inf and search.mtu < search.ceiling:
            text = f"{self.name}: the link drops packets over {search.mtu} bytes, so that is its MTU now"
            self._context.notice(("mtu", self.name, search.mtu), now, text)
        return b""

    def _probe(self, now: float) -> bytes:
        may_be_data = self._probes.expire(self._pacer.slot, self._transmitter.data_sent_at, now)
        if (
            may_be_data
            and not self.scheduler.active
            and any(f.probe() for f in self.scheduler.flows.values())
        ):
            return b""
        return wire.ping()

    def _start_session(self, now: float) -> None:
        self.handshake.start(self.config.keys[0], now)
        self._sent.restart()
        self._set_timers()

    # Keeping up with what is learnt

    def review(self, now: float) -> None:
        """Called about ten times a second."""
        path, pacer = self._path, self._pacer
        pacer.review(now)
        self.scheduler.review(now)
        if self.session:
            self.reporter.review(self.session, self.estimate, now)
        jitter, cap = (
            pacer.slot + pacer.worst_lateness,
            self.config.rate.bytes_per_second(path.mtu_search.mtu),
        )
        if path.throttle.review(now, path.round_seconds, jitter, path.loss < NEGLIGIBLE_LOSS, cap):
            self._backoffs += 1
            text = f"{self.name}: a queue is building, so the link carries less than its rate; backing off"
            self._context.notice(("backoff", self.name), now, text)
        self._publish(now)
        if self._has_feedback:
            self.liveness.announce(self.name, now, is_caller=self.is_caller)

    def _configure(self, now: float) -> None:
        config, peer = self.config, self.handshake.peer
        self._has_feedback = config.feedback and (peer is None or peer.feedback)
        self.route = self._path.route
        mtu_ceiling = max(MIN_MTU, min(config.mtu, peer.mtu)) if peer else config.mtu
        self._path.configure(config, mtu_ceiling, has_feedback=self._has_feedback)
        if not self._has_feedback:
            self._sent.settle_all()
        self._publish(now)
        self._set_timers()

    def _set_timers(self) -> None:
        timers, path = self._timers, self._path
        self._confirmed_frame = path.mtu_search.confirmed - self._transmitter.overhead
        timers.set(Timer.HELLO, self.handshake.due)
        timers.set(Timer.MTU_PROBE, path.mtu_search.due)
        if self._has_feedback:
            timers.set(Timer.PROBE, self._probes.due(path.answer_seconds, keeps_alive=not self.is_caller))
        else:
            timers.stop(Timer.PROBE)

    def _publish(self, now: float) -> None:
        path, pacer, mtu = self._path, self._pacer, self._path.mtu_search.mtu
        pacer.set_rate(self.config.rate, mtu, path.throttle.share)
        self._transmitter.aim(self.route, has_feedback=self._has_feedback, is_clean=path.is_clean)
        silence = self._sent.silence(now)
        # Only a caller's link must answer from the address that was called. `route` stays as it is heard.
        is_unpinned = silence > UNPIN_AFTER and not self.is_caller
        self._outward = self.route._replace(local=b"") if self.route and is_unpinned else self.route
        self.estimate = LinkEstimate(
            rate=mtu / pacer.slot,
            packet_time=pacer.cost(self._transmitter.overhead),
            byte_time=pacer.byte_time,
            slot=pacer.slot,
            frame_bytes=mtu - self._transmitter.overhead,
            delay=min(path.round_trip.least / 2, MAX_LATENCY),
            round_seconds=path.round_seconds,
            channel=path.channel,
            loss=path.loss,
            has_feedback=self._has_feedback,
            silence=silence,
            is_answering=self._has_feedback
            and silence < max(MIN_PATIENCE, PATIENT_ANSWERS * path.answer_seconds),
        )
        self.scheduler.publish(self.estimate, pacer.punctuality, now)

    def way(self, route: Route, now: float) -> Way:
        is_up, heard_at = self.liveness.is_up(now), self.liveness.heard_at
        return Way(self.name, route, self.config, self.is_caller, is_up, heard_at, self.estimate.silence)

    def status(self, name: str, now: float) -> LinkStatus:
        path, estimator = self._path, self.reporter.estimator
        sender = self._transmitter
        counters = LinkCounters(
            packets_in=self.liveness.packets,
            packets_out=sender.packets,
            bytes_in=self.liveness.bytes,
            bytes_out=sender.bytes,
            forwarded=sender.data_packets - sender.recoded,
            recoded=sender.recoded,
            redundant=self._redundant,
            backoffs=self._backoffs,
            lateness=self._lateness,
        )
        return LinkStatus(
            peer=name,
            address=str(self.route) if self.route else None,
            up=self.is_up(now),
            feedback=self._has_feedback,
            silent_seconds=now - self.liveness.heard_at,
            channel_in=estimator.channel if estimator.packets else None,
            channel_out=path.channel,
            loss_in=estimator.loss if estimator.packets else None,
            loss_out=path.loss,
            round_trip_seconds=path.round_trip.smoothed if path.round_trip.is_measured else None,
            rate_limit=self.config.rate.bytes_per_second(path.mtu_search.mtu),
            rate=self.estimate.rate,
            mtu=path.mtu_search.mtu,
            queue_packets=sum(flow.queued for flow in self.scheduler.flows.values()),
            last_sequence=sender.last_sequence,
            counters=counters,
        )
