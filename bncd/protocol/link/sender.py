"""The sending side of a link: what goes next, and when. It is held back by the pacer and by the window."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

from bncd.protocol import wire
from bncd.protocol.config import FEW_NEIGHBOURS, LinkConfig, Route
from bncd.protocol.context import Context
from bncd.protocol.link.control import Control
from bncd.protocol.link.interfaces import LeavingFlow
from bncd.protocol.link.log import LinkLog
from bncd.protocol.link.measurements import CONTROL_PACKET_BYTES, Measurements
from bncd.protocol.link.mtu import SAFE_MTU
from bncd.protocol.link.outbox import Outbox
from bncd.protocol.link.pacer import Pacer
from bncd.protocol.link.reporter import LONGEST_WAIT, Reporter, wanted_wait
from bncd.protocol.link.scheduler import Scheduler
from bncd.protocol.link.sent import SentPackets
from bncd.protocol.link.state import Liveness, State
from bncd.protocol.link.throttle import Throttle
from bncd.protocol.link.transmitter import Transmitter
from bncd.protocol.session.session import Session
from bncd.protocol.timers import Action, next_beat
from bncd.protocol.wire.packets import MAPS, SEND_ONLY
from bncd.protocol.wire.receipts import RECEIPT_BYTES

REVIEW_INTERVAL = 0.1  # between two estimates, while the link sends or hears anything
IDLE_ESTIMATE = 0.45  # the same, while it sends no data
SLOW_SLOT = 0.006  # a link this slow keeps its even pace under any tick, since its wake-ups are few
MAX_TURNS = 64  # in one poll, which bounds it on a link too fast to fill
PROBES_PER_PING = 4  # the others are repair data, which a link with a small MTU would swallow
ONLY_PINGS_AFTER = 0.3  # seconds of silence, which is more than a burst of loss
UNPIN_AFTER = 1.0  # seconds without an answer, after which the host's route may have moved
# For each member of a crowd, an idle link waits this much longer for an answer. They may all be
# sending, as when they start together, and probes that did not wait would keep the channel full.
TURN_SECONDS, LONGEST_TURNS = 0.003, 0.15


class Sender:
    """A node polls only the senders that are awake. One that has nothing to do soon sleeps on a timer."""

    def __init__(
        self,
        context: Context,
        config: LinkConfig,
        session: Session[Any],
        path: Measurements,
        on_review: Action,
        now: float,
    ) -> None:
        self.wake: Action = partial(context.awake.__setitem__, self)
        self.is_punctual = False
        self.scheduler = Scheduler[LeavingFlow](self.wake)
        self._holds_data = False
        self.pacer = Pacer(now)
        self.sent = SentPackets()
        self.liveness = Liveness(context.timers, self.sent, now)
        self.log = LinkLog(context, self.liveness)
        self.outbox = Outbox(context, self.wake)
        self.reporter = Reporter(config.channel, self.wake, now)
        self.control = Control(self.outbox, self.reporter, self.sent, self.liveness, self.wake)
        self.transmitter = Transmitter(context, session, self.sent)
        self.throttle = Throttle(context.radio, self.pacer, self.scheduler, self.transmitter)
        self.path = path
        self.crowd = 0
        self._is_local = False
        self.review_at = self._reviewed_at = now
        self._context, self._session, self._on_review = context, session, on_review
        self._timer = context.timers.new(self.wake)
        self._asked_bytes = 0  # up to the last packet that has called for a report or had one
        self._control_at = -math.inf
        self._reviewed_packets, self._packet_rate = 0, 0.0  # of data
        self._tick = 0.0
        self._handshake_seconds = 0.0  # that the session's own packets have taken, in this turn
        self._is_closed = self._has_knocked = False

    def configure(self, config: LinkConfig, path: Measurements, now: float, *, is_inbound: bool) -> None:
        if path is not self.path:
            self.throttle.start_over()
        self.throttle.configure(config, path)
        self.path, self._config, self._is_inbound = path, config, is_inbound
        self.reporter.switch(on=config.feedback)
        if not config.feedback:
            self.sent.settle_all()
        self._publish(now)
        self.wake(now)

    def silence(self, now: float) -> float:
        """For how long an answer has been awaited: a report, or else the handshake's."""
        return self.sent.silence(now) if self._session.is_established else now - self.liveness.heard_at

    def send_handshake(self, packet: bytes) -> None:
        """Sends a packet at once, whatever the pace. The session spaces these itself."""
        if self._route:
            self.transmitter.send_handshake(packet, self._route)
            self._handshake_seconds += self.pacer.cost(len(packet) + self.transmitter.header_bytes)

    def note_wanted(self, now: float) -> None:
        """Calls and probes quickly for a while. Call it often while data waits for the link to answer."""
        self._session.hurry(CONTROL_PACKET_BYTES / self.path.control_rate, now)
        self.control.hurry(now)

    def hold_data(self, is_held: bool, now: float) -> None:
        """Stops or resumes the flows' data. Control frames go on meanwhile."""
        self._holds_data = is_held
        self.wake(now)

    def note_crowd(self, neighbours: int, now: float) -> None:
        """Takes the number of members that are discovered on its network. Both ends then keep it alive."""
        if (crowd := max(neighbours - FEW_NEIGHBOURS, 0)) != self.crowd or not self._is_local:
            self.crowd, self._is_local = crowd, True
            self._publish(now)
            self.wake(now)

    def close(self) -> None:
        self._is_closed = True
        self._timer.stop()
        self.liveness.close()

    def on_report(self, report: wire.Report, now: float) -> None:
        """Takes a current report, after the ranks that came with it."""
        path, departure = self.path, self.sent.on_report(report, now)
        if departure and now > self.control.faded_at:
            path.on_resumed(now, had_data=bool(self.scheduler.flows))
        latest = path.on_report(report, departure, self.pacer.slot, now)
        self.throttle.on_report(departure, latest, self._tick, now)
        self._asked_bytes = max(self._asked_bytes, self.throttle.read_bytes)
        self.sent.settle(report, path.round_trip.reordering_window)
        if self.liveness.state is not State.ANSWERING:
            self.liveness.judge(now)
        self.wake(now)

    def poll(self, now: float, tick: float) -> None:
        """Sends what the pacer and the window allow, and notes when to be polled again.

        Where several slots fit a tick, their packets leave together. A slower link keeps its even pace.
        """
        self._tick, pacer, transmitter, control = tick, self.pacer, self.transmitter, self.control
        if self._is_closed:
            self._sleep(math.inf)
            return
        if now >= self.review_at:
            self._review(now)
        route, search, throttle = self._route, self.path.mtu_search, self.throttle
        active = () if self._holds_data else self.scheduler.active
        if route is None or self._is_held:
            self._sleep(self.review_at if self.scheduler.flows else math.inf)
            return

        ahead = tick if pacer.slot < min(tick, SLOW_SLOT) and not pacer.is_exact else 0.0
        due = min(control.due(tick), search.due)
        has_data = bool(active) and transmitter.bytes < throttle.window_end and now < control.stalls_at
        if has_data or due <= now:
            free_at, turns = pacer.wake(now), MAX_TURNS
            while turns and free_at - ahead <= now and (has_data or due <= now):
                turns, self._handshake_seconds = turns - 1, 0.0
                moves_control = due <= now or control.piggyback_at <= now or self.sent.unanswered_since > now
                if due <= now:
                    free_at += self._send_control(route, now)
                else:
                    window_seconds = (throttle.window_end - transmitter.bytes) * throttle.full_byte_time
                    free_at += self._send_data(route, min(now - (free_at - ahead), window_seconds), now)
                free_at += self._handshake_seconds
                due = min(control.due(tick) if moves_control else due, search.due)
                has_data = (
                    bool(active) and transmitter.bytes < throttle.window_end and now < control.stalls_at
                )
            pacer.sleep(free_at, has_data)
        elif pacer.is_backlogged:
            pacer.sleep(pacer.free_at, False)

        if self.path.is_radio:  # an outage says nothing of what it will carry afterwards
            throttle.throughput.note(now, is_waiting=bool(active) and self.liveness.state is State.ANSWERING)
        self.is_punctual = has_data and not ahead
        due = pacer.free_at - ahead if has_data else max(due, pacer.free_at - ahead)
        if self.scheduler.flows and self.review_at < due:
            due = self.review_at
        if due > now + 2 * REVIEW_INTERVAL and not has_data:
            self._sleep(due)
        else:
            self._context.awake[self] = due
            if self._timer.due < math.inf:
                self._timer.stop()

    def _sleep(self, until: float) -> None:
        del self._context.awake[self]
        self._timer.set(until)

    def _send_data(self, route: Route, seconds: float, now: float) -> float:
        """Gives a flow its turn, and returns the time that its packets take on the link."""
        flow, run = self.scheduler.next_run(seconds, now)
        frames, batches, size, largest, recoded, seconds = run
        if not frames:
            return 0.0
        control = self.control
        sent_bytes = self.transmitter.bytes + size
        asks = sent_bytes - self._asked_bytes >= self.throttle.asking_bytes
        room = self._frame_bytes - len(frames[0])
        if (asks or control.piggyback_at <= now) and (
            piggybacked := control.piggybacked(room, now, asks_report=asks)
        ):
            self._asked_bytes = sent_bytes if asks else self._asked_bytes
            frames[0] = piggybacked + frames[0]
            largest, seconds = max(largest, len(frames[0])), seconds + len(piggybacked) * self.pacer.byte_time
            run = frames, batches, size + len(piggybacked), largest, recoded, seconds
        self.transmitter.send_data(flow, run, route, now)
        search, largest = self.path.mtu_search, largest + self.transmitter.overhead
        if largest > search.confirmed and self._config.feedback:
            search.doubt(largest, now, self.path.answer_seconds)
        return seconds

    def _send_control(self, route: Route, now: float) -> float:
        """Sends the control packet that is due, and returns the time that it takes on the link."""
        asks = True
        if self._control_at < self.control.stalls_at <= now:
            self._context.radio.on_stall(self.throttle, now)
        self._control_at = now
        if self.path.mtu_search.due <= now:
            frames = self._probe_mtu(now)
        elif self.control.probe_at > now:
            frames, asks = self.control.packet(self._frame_bytes, self._tick, now)
        elif self._probe_with_data(now):
            frames = b""
        else:
            # An end that only answers must not call back an address that has fallen out of use.
            # A peer that still has the keys ignores a knock, so two never go in a row.
            if (
                self.control.probes
                and not self._has_knocked
                and (self.scheduler.flows or not self._is_inbound)
            ):
                self._session.doubt(now)
            self._has_knocked = self._handshake_seconds > 0
            if self._has_knocked:  # that packet has taken this probe's slot
                return 0.0
            frames, asks = self.control.packet(self._frame_bytes, self._tick, now, is_probe=True)
        if not frames:
            return 0.0
        self.transmitter.send_control(frames, route, now, asks=asks)
        return self.pacer.cost(len(frames) + self.transmitter.overhead)

    def _probe_mtu(self, now: float) -> bytes:
        search = self.path.mtu_search
        size = search.next_probe(now, self.path.answer_seconds, self.pacer.slot)
        if size is not None:
            self.outbox.put("ping", wire.ping(), now)
            return wire.ping(size - self.transmitter.overhead - wire.FRAME_HEADER.size)
        if search.due == math.inf and search.mtu < search.ceiling:
            self.log.tell_mtu(search.mtu, now)
        return b""

    def _probe_with_data(self, now: float) -> bool:
        """Counts a probe, and queues repair to serve as that where it can. Returns whether it did."""
        scheduler, control = self.scheduler, self.control
        is_data = (
            0 < self.sent.silence(now) < ONLY_PINGS_AFTER
            and not self.path.is_radio
            and (control.probes + 1) % PROBES_PER_PING > 0
            and not scheduler.active
            and self.transmitter.bytes < self.throttle.window_end
            and any(flow.probe(now) for flow in scheduler.flows.values())
        )
        data_at = now if scheduler.active else self.transmitter.data_sent_at
        control.note_probe(data_at, 2 * self.pacer.slot if is_data else 0.0, now)
        return is_data

    def _review(self, now: float) -> None:
        packets, elapsed = self.transmitter.data_packets, max(now - self._reviewed_at, REVIEW_INTERVAL / 2)
        self._packet_rate = (packets - self._reviewed_packets) / elapsed
        self._reviewed_at, self._reviewed_packets = now, packets
        self.review_at = next_beat(now + REVIEW_INTERVAL / 2, REVIEW_INTERVAL)
        self.pacer.review(elapsed)
        if self.path.is_radio and self.liveness.state is State.ANSWERING:
            self.throttle.throughput.review(self.transmitter.bytes, elapsed)
        if (
            self.scheduler.flows
            or self.sent.unanswered_since < now
            or now >= self._published_at + IDLE_ESTIMATE
        ):
            self.scheduler.review(elapsed)
            self._publish(now)
        else:
            self.liveness.postpone(now)
        self._on_review(now)

    def _publish(self, now: float) -> None:
        """Makes a new estimate, and gives it to all that plan by it."""
        path, pacer, mtu, transmitter = self.path, self.pacer, self.path.mtu_search.mtu, self.transmitter
        self._published_at = now
        transmitter.aim(path.route, has_feedback=self._config.feedback, is_clean=path.is_clean)
        self._frame_bytes = mtu - transmitter.overhead
        silence, loss = self.silence(now), path.loss
        self._is_held = not self._session.is_established
        if self._is_held and self.scheduler.flows:
            self.note_wanted(now)
        # Only an inbound link must answer from the address that was called.
        is_unpinned = silence > UNPIN_AFTER and not self._is_inbound
        self._route = path.route._replace(local=b"") if path.route and is_unpinned else path.route
        self.estimate = estimate = self.throttle.publish(self._session, silence, now)
        turns = 0.0 if self.scheduler.flows else min(TURN_SECONDS * self.crowd, LONGEST_TURNS)
        self.liveness.be_patient(turns > 0)
        self.liveness.expect(
            path.answer_seconds + turns + pacer.slot, path.round_trip.least + pacer.slot, loss, now
        )
        group_wait = min([flow.group_wait for flow in self.scheduler.flows.values()], default=math.inf)
        if group_wait < math.inf:  # the reports of all that hear its frames share the air
            wait = group_wait
        elif path.is_radio:  # there is nothing to repair but what a fade takes, and each report costs air
            wait = min(path.report_waits(now) * LONGEST_WAIT, self.throttle.hop_seconds / 2)
        else:
            tolerated_seconds = min(
                [flow.tolerated_seconds for flow in self.scheduler.flows.values()], default=math.inf
            )
            losses = path.reported_loss, self.reporter.estimator.loss
            wait = wanted_wait(tolerated_seconds, self._packet_rate, *losses, path.report_waits(now))
        # Frames keep to a size that every link carries, so that an MTU which is yet to be found loses none.
        safe_room = min(mtu, SAFE_MTU) - transmitter.overhead - RECEIPT_BYTES
        self.outbox.configure(safe_room, estimate.channel, has_feedback=self._config.feedback)
        # Members that have discovered each other both hold the link as an inbound one.
        peer = self._session.peer
        keeps_alive = (
            not self._is_inbound or self._is_local or (peer and peer.features & (MAPS | SEND_ONLY) == MAPS)
        )
        self.control.configure(
            path, estimate, self._config.keepalive if keeps_alive else math.inf, wait, turns
        )


def poll_senders(context: Context, now: float, tick: float) -> float:
    """Polls the senders that are awake, and returns when to poll again."""
    awake, deadline = context.awake, math.inf
    for sender, due in list(awake.items()):
        if due <= now:
            sender.poll(now, tick)
    for sender, due in awake.items():
        if due < deadline and (not tick or sender.is_punctual or due <= now):
            deadline = due
    return deadline
