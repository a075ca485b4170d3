"""The sending side of a link: what goes next, and when. It is held back by the pacer and by the window."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable

from bncd.protocol import wire
from bncd.protocol.config import MAX_LATENCY, LinkConfig, Priority, Route
from bncd.protocol.context import Context
from bncd.protocol.link.frame_queue import FrameQueue
from bncd.protocol.link.interfaces import LinkEstimate
from bncd.protocol.link.measurements import Measurements
from bncd.protocol.link.pacer import Pacer
from bncd.protocol.link.probe_timeout import ProbeTimeout
from bncd.protocol.link.rate import BUSY, Conditions
from bncd.protocol.link.repeated_frames import RepeatedFrames
from bncd.protocol.link.reporter import PROMPT_SECONDS
from bncd.protocol.link.rounds import Round
from bncd.protocol.link.scheduler import Scheduler
from bncd.protocol.link.sent import SentPackets
from bncd.protocol.link.timers import Timer, Timers
from bncd.protocol.link.transmitter import Transmitter
from bncd.protocol.session.handshake import Handshake
from bncd.protocol.status import Limit

MAX_TURNS = 64  # in one poll, which bounds it on a link too fast to fill
ROUNDS_KEPT = 8  # for the map of a mesh, which reads from them what a link has served
LAST_SAFE_COUNTER = wire.LAST_COUNTER - 256  # leaves room for any run
# With no report at all, a stalled link cannot be told from a dead way back. The window holds for as long as
# data can wait at its source, within these bounds. Then the link goes on blind.
LEAST_STALL_TIMEOUT, MOST_STALL_TIMEOUT, STALL_ANSWERS = 0.3, 1.5, 3
# A clean link is overdue after this long and this many answers. Loss stretches that, up to the last factor.
OVERDUE_SECONDS, OVERDUE_ANSWERS, OVERDUE_WHEN_LOSSY = 0.12, 2, 6
UNPIN_AFTER = 1.0  # seconds without an answer, after which the host's route may have moved
SHORT_OF_CPU = 0.9  # of its slots; a host that uses fewer is what limits the link

FrameBuilder = Callable[[float], bytes]  # takes the time, and gives the frames of one packet or none


class Sender:
    def __init__(
        self,
        context: Context,
        handshake: Handshake,
        timers: Timers,
        hello: FrameBuilder,
        report: FrameBuilder,
        now: float,
    ) -> None:
        self.scheduler = Scheduler(now)
        self.pacer = Pacer(now)
        self.sent = SentPackets()
        self.backoffs = 0
        self.rounds: deque[Round] = deque(maxlen=ROUNDS_KEPT)
        self.transmitter = Transmitter(context, handshake, self.sent)
        self.repeats = RepeatedFrames(context, timers)
        self._context, self._handshake, self._timers = context, handshake, timers
        self._hello, self._report = hello, report
        self._probes = ProbeTimeout(self.sent)
        self._frames = FrameQueue(context, timers)
        self._path: Measurements | None = None
        self._read_bytes = 0  # up to the last packet that the peer has reported
        self._window_end = math.inf  # in the same count
        self._reported_at = self._prompted_at = -math.inf
        self._tick = 0.0

    def limit(self, now: float) -> Limit:
        if self.pacer.punctuality < SHORT_OF_CPU:
            return "cpu"
        if not self._has_feedback:
            return "cap" if self.scheduler.usage > BUSY else "none"
        return self.path.controller.limit if now - self.transmitter.data_sent_at < 1 else "none"

    def configure(
        self,
        name: str,
        config: LinkConfig,
        path: Measurements,
        now: float,
        *,
        has_feedback: bool,
        is_inbound: bool,
    ) -> None:
        if path is not self._path:
            self._path, self._read_bytes = path, self.transmitter.bytes
        self.path, self._name, self._config = path, name, config
        self._has_feedback, self._is_inbound = has_feedback, is_inbound
        if not has_feedback:
            self.sent.settle_all()
        self._publish(now)
        self.set_timers()

    def start_session(self, now: float) -> None:
        self._handshake.start(self._config.keys[0], now)
        self.sent.restart()
        self.path.restart_rounds()
        self._publish(now)
        self.set_timers()

    def start_gently(self) -> None:
        if self._has_feedback and not self.transmitter.data_packets and self._carries_only_bulk():
            self.path.controller.start_gently()

    def send_once(self, frame: bytes) -> None:
        self._frames.push(frame, self.estimate.frame_bytes)

    def on_report(self, report: wire.Report, now: float) -> None:
        path, departure = self.path, self.sent.on_report(report, now)
        self._reported_at = now
        if departure:
            self._read_bytes = max(self._read_bytes, departure.total_bytes)
        if latest := path.on_report(report, departure, self.pacer.slot, now):
            self.rounds.append(latest)
            self._control_rate(latest, now)
        self._window_end = -math.inf if self._timers.is_held else self._read_bytes + self._window
        self.sent.settle(report, path.round_trip.reordering_window)
        self.set_timers()

    def review(self, now: float) -> None:
        self.pacer.review(now)
        self.scheduler.review(now)
        self._publish(now)

    def poll(self, now: float, tick: float) -> float:
        """Send what is due, and return when to poll again.

        Where several slots fit a tick, their packets leave together. A slower link keeps its even pace.
        """
        timers, pacer, route = self._timers, self.pacer, self._route
        if route is None:
            return math.inf
        self._tick = tick
        has_data = False
        if self.scheduler.active or timers.earliest <= now:
            has_data = self._send(route, now, now + tick if pacer.slot < tick else now)
        if tick and (pacer.slot < tick or not has_data):
            return math.inf
        return pacer.free_at if has_data else max(pacer.free_at, timers.earliest)

    def set_timers(self) -> None:
        timers, path = self._timers, self.path
        self._confirmed_frame = path.mtu_search.confirmed - self.transmitter.overhead
        timers.set(Timer.HELLO, self._handshake.due)
        timers.set(Timer.MTU_PROBE, path.mtu_search.due)
        if self._has_feedback:
            keepalive = math.inf if self._is_inbound else self._config.keepalive
            timers.set(Timer.PROBE, self._probes.due(path.answer_seconds, keepalive))
        else:
            timers.stop(Timer.PROBE)

    def _send(self, route: Route, now: float, until: float) -> bool:
        """Sends what the pacer and the window allow. Returns whether data waits for the pacer alone."""
        timers, scheduler, transmitter = self._timers, self.scheduler, self.transmitter
        free_at, turns = self.pacer.wake(now), MAX_TURNS
        while True:
            window_seconds = (self._window_end - transmitter.bytes) * self._full_byte_time
            has_data = bool(scheduler.active) and window_seconds > 0
            if free_at > until or not turns or not (has_data or timers.earliest <= now):
                break
            turns -= 1
            if self._handshake.sealer.counter > LAST_SAFE_COUNTER:
                self.start_session(now)
                continue
            if timers.earliest <= now:
                free_at += self._send_control(route, now)
                continue
            flow, run = scheduler.next_run(min(until - free_at, window_seconds), now)
            frames, _, _, largest, _, seconds = run
            if frames:
                was_answered = self.sent.unanswered_since > now
                transmitter.send_data(flow, run, route, now)
                free_at += seconds
                if was_answered or largest > self._confirmed_frame:
                    self._await_report(largest, now)
        self.pacer.sleep(free_at, has_data)
        return has_data

    def _await_report(self, largest_frame: int, now: float) -> None:
        if self._has_feedback:
            search, largest = self.path.mtu_search, largest_frame + self.transmitter.overhead
            if largest > search.confirmed:
                search.doubt(largest, now, self.path.answer_seconds)
            self.set_timers()

    def _send_control(self, route: Route, now: float) -> float:
        """Sends the packet of the first expired timer, and returns the time that it takes on the link."""
        timer = self._timers.first_expired(now)
        match timer:
            case Timer.HELLO:
                frames = self._hello(now)
            case Timer.FRAMES:
                frames = self._frames.take(self.estimate.frame_bytes)
            case Timer.REPORT:
                frames = self._report(now)
            case Timer.REPEATS:
                frames = self.repeats.take_alone(self.estimate.frame_bytes, now)
            case Timer.MTU_PROBE:
                frames = self._probe_mtu(now)
            case _:
                frames = self._probe(now)
        # A peer that has restarted can open, and so challenge, only what is under the static key.
        is_probing = timer is Timer.PROBE and (self.sent.silence(now) > 0 or self._timers.is_held)
        static = timer is Timer.HELLO or (is_probing and self._handshake.exchange.is_on)
        if frames and not static and timer in (Timer.FRAMES, Timer.PROBE):
            frames += self.repeats.take(self.estimate.frame_bytes - len(frames), now)
        asks = timer is not Timer.REPORT and timer is not Timer.REPEATS
        if frames:
            self.transmitter.send_control(frames, route, now, asks=asks, static=static)
        if asks:
            self.set_timers()
        return self.pacer.cost(len(frames) + self.transmitter.overhead) if frames else 0.0

    def _probe_mtu(self, now: float) -> bytes:
        search = self.path.mtu_search
        size = search.next_probe(now, self.path.answer_seconds, self.pacer.slot)
        if size is not None:
            self.send_once(wire.ping())
            return wire.ping(size - self.transmitter.overhead - wire.FRAME_HEADER.size)
        if search.due == math.inf and search.mtu < search.ceiling:
            text = f"{self._name}: the link drops packets over {search.mtu} bytes, so that is its MTU now"
            self._context.notice(("mtu", self._name, search.mtu), now, text)
        return b""

    def _probe(self, now: float) -> bytes:
        is_data_held = self._timers.is_held and any(flow.queued for flow in self.scheduler.active)
        sent_at, keepalive = now if is_data_held else self.transmitter.data_sent_at, self._config.keepalive
        may_be_data = self._probes.expire(self.pacer.slot, sent_at, keepalive, now)
        has_room = not self.scheduler.active and self.transmitter.bytes < self._window_end
        if may_be_data and has_room and any(flow.probe(now) for flow in self.scheduler.flows.values()):
            return b""
        return wire.ping()

    def _control_rate(self, latest: Round, now: float) -> None:
        path, flows = self.path, self.scheduler.flows.values()
        conditions = Conditions(
            mtu=path.mtu_search.mtu,
            round_trip=max(path.round_trip.smoothed, self.pacer.slot),
            least_round_trip=path.round_trip.least,
            in_flight=self.transmitter.bytes - self._read_bytes,
            hop_seconds=min([flow.hop_seconds for flow in flows], default=math.inf),
            lateness=self.pacer.worst_lateness,
            loss=path.loss,
            is_backlogged=any(flow.backlog > 0 for flow in flows),
            is_bulk=self._carries_only_bulk(),
            tick=self._tick,
        )
        self.backoffs += path.controller.on_round(latest, conditions, now)
        if path.controller.pace(now) != self._pace:
            self._publish(now)
        if path.wants_prompt_reports and now - self._prompted_at > PROMPT_SECONDS / 8:
            self._prompted_at = now
            self.send_once(wire.PROMPTING_PING)

    def _carries_only_bulk(self) -> bool:
        flows = self.scheduler.flows.values()
        return bool(flows) and all(flow.priority is Priority.BULK for flow in flows)

    def _is_answering(self, now: float) -> bool:
        """Whether reports still come. One that shows no progress still shows that the link back works."""
        waits = [flow.stall_timeout for flow in self.scheduler.flows.values()]
        timeout = max(
            min([MOST_STALL_TIMEOUT, *waits]), LEAST_STALL_TIMEOUT, STALL_ANSWERS * self.path.answer_seconds
        )
        return self._has_feedback and min(self.sent.silence(now), now - self._reported_at) < timeout

    def _is_overdue(self, now: float) -> bool:
        when_clean = max(OVERDUE_SECONDS, OVERDUE_ANSWERS * self.path.answer_seconds)
        return self.sent.silence(now) > when_clean * (1 + (OVERDUE_WHEN_LOSSY - 1) * self.path.loss)

    def _publish(self, now: float) -> None:
        path, pacer, mtu, transmitter = self.path, self.pacer, self.path.mtu_search.mtu, self.transmitter
        self._pace, is_answering = path.controller.pace(now), self._is_answering(now)
        pacer.set_rate(self._pace, self._config.rate, mtu)
        transmitter.aim(path.route, has_feedback=self._has_feedback, is_clean=path.is_clean)
        self._full_byte_time, self._window = pacer.slot / mtu, path.window()
        self._window_end = self._read_bytes + self._window if is_answering else math.inf
        self._timers.hold(self._handshake.exchange.lacks_key)
        if self._timers.is_held:
            self._window_end = -math.inf
        # Only an inbound link must answer from the address that was called.
        is_unpinned = self.sent.silence(now) > UNPIN_AFTER and not self._is_inbound
        self._route = path.route._replace(local=b"") if path.route and is_unpinned else path.route
        peer = self._handshake.peer
        # A measured queue is a round trip old. What is in flight shows if it has gone meanwhile.
        in_flight_seconds = (
            transmitter.bytes - self._read_bytes
        ) / path.controller.rate - path.round_trip.least
        self.estimate = LinkEstimate(
            rate=min(path.controller.rate, self._config.cap(mtu) or math.inf),
            packet_time=pacer.cost(transmitter.overhead),
            byte_time=pacer.byte_time,
            slot=pacer.slot,
            frame_bytes=mtu - transmitter.overhead,
            delay=min(path.round_trip.least / 2, MAX_LATENCY),
            queue=max(0.0, min(path.controller.queue, in_flight_seconds)) if is_answering else 0.0,
            round_seconds=path.round_seconds,
            clock_offset=path.clock_offset if peer else None,
            channel=path.channel,
            loss=path.loss,
            keepalive=self._config.keepalive,
            has_feedback=self._has_feedback,
            silence=0.0 if is_answering else self.sent.silence(now),
            is_answering=is_answering,
            is_overdue=self._is_overdue(now),
            is_held=self._timers.is_held,
        )
        self.scheduler.publish(self.estimate, pacer.punctuality, now)
