"""The way to one peer: it seals and paces all that goes there, and shares the time among flows."""

from __future__ import annotations

from collections import deque
from itertools import repeat
from typing import TYPE_CHECKING

from bncd.protocol import sealing, wire
from bncd.protocol.config import MAX_LATENCY, MIN_MTU, LinkConfig, Route
from bncd.protocol.context import Context
from bncd.protocol.control import Control
from bncd.protocol.feedback import Feedback
from bncd.protocol.handshake import Handshake
from bncd.protocol.mtu import MtuSearch
from bncd.protocol.pacer import Pacer
from bncd.protocol.redundancy import NEGLIGIBLE_LOSS
from bncd.protocol.reporter import BUSY_PACKETS, Reporter, report_waits
from bncd.protocol.sharing import Sharing
from bncd.protocol.status import LinkCounters, LinkStatus

if TYPE_CHECKING:
    from bncd.protocol.block import HeldBatch
    from bncd.protocol.gate import Session
    from bncd.protocol.outflow import Outflow

REVIEW_INTERVAL = 0.1
DOWN_AFTER = 5.0
MAX_TURNS = 256  # in one step, which bounds it on a link too fast to fill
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
        self.mtu_search = MtuSearch(config.mtu)
        self.control = Control(context, self)
        self._context = context
        self._sequence: deque[HeldBatch] = deque(maxlen=SEQUENCE_SHOWN)
        self._sent_seconds = 0.0
        self._review_at = now
        self._was_up = self._seems_busy = False
        self._packets_at_review = 0
        self._retune()

    def reconfigure(self, config: LinkConfig, now: float) -> None:
        if config == self.config:
            return
        earlier, self.config = self.config, config
        self.feedback.assume(config.channel)
        if (earlier.keys[0], earlier.mtu, earlier.feedback) != (config.keys[0], config.mtu, config.feedback):
            self.start_session(now)  # which the peer trusts only by its hello, so it cannot miss the news
        self._retune()
        self.deadline = now

    def start_session(self, now: float) -> None:
        self.handshake.start_session(self.config.keys[0], now)
        self.feedback.start_session()

    def listen_to(self, session: Session) -> None:
        self.reporter.session = session
        self.feedback.throttle.forget_clock()

    def move(self, route: Route) -> None:
        self.route, self.deadline = route, 0.0
        self._retune()

    def is_up(self, now: float) -> bool:
        if not self.expects_reports and not self.is_caller:
            return self.route is not None  # nothing would say otherwise
        return self.counters.packets_in > 0 and now - self.heard_at < DOWN_AFTER

    # Frames from the peer

    def count_arrivals(self, sizes: list[int], now: float) -> None:
        """The sizes are those of sealed packets."""
        self.heard_at = now
        self.counters.packets_in += len(sizes)
        self.counters.bytes_in += sum(sizes) + self.header_bytes * len(sizes)
        if (largest := max(sizes) + self.header_bytes) > self.reporter.largest:
            self.reporter.largest = largest

    def owe_report(self, now: float) -> None:
        due = self.reporter.ask(now)
        if due < self.deadline:
            self.deadline = due

    def owe_rank(self, now: float) -> None:
        """A rank that did not fit the report would be taken for a loss, so a full one leaves early."""
        self.reporter.new_ranks += 1
        if self.reporter.new_ranks * wire.LEAST_RANKS >= self.frame_bytes:
            self.reporter.due = self.deadline = now

    def report_gap(self, now: float) -> None:
        if self.reporter.flows:
            self.reporter.hurry(now)
            self.deadline = now

    def on_hello(self, hello: wire.Hello, now: float) -> None:
        self.handshake.on_hello(hello, now)
        self.deadline = now
        self._retune()
        if hello.feedback != self.config.feedback:
            text = f"{self.name}: only one end has feedback on, so the link runs without reports"
            self._context.notice(("feedback", self.name), now, text)

    def on_report(self, report: wire.Report, now: float) -> bool:
        """False if it is about another session, or a later report has overtaken it."""
        sealer = self.handshake.sealer
        if report.session != sealer.session[:4] or not self.feedback.read <= report.read < sealer.counter:
            return False
        self.handshake.on_trusted()
        self.deadline = now
        if self.feedback.on_report(report, now):
            self.mtu_search.on_report(report.largest, now)
            self.control.prompter.reckon()
        return True

    # Sending

    def step(self, now: float, until: float) -> None:
        """Send what is due, and the packets whose slots begin by `until`."""
        if now >= self._review_at:
            self._review(now)
        route, pacer = self.route, self.pacer
        if route is None:
            self.deadline = self._review_at
            return

        pacer.wake(now)
        for _ in range(MAX_TURNS):
            if pacer.free_at > until:
                break
            if self.control.due() <= now:
                self._send_control(route, now)
            elif not self._send_data(route, now, until):
                break
        self.control.prompter.reckon()
        due = now if self.sharing.has_work() else self.control.due()
        pacer.waiting = due <= now
        self.deadline = min(self._review_at, max(pacer.free_at, due))

    def _send_data(self, route: Route, now: float, until: float) -> bool:
        """Give one flow its turn. False if there is nothing more to send."""
        for outflow in self.sharing.in_turn():
            frames, batches = outflow.next_run(until - self.pacer.free_at, now)
            if not frames:
                continue
            first = self._send(frames, route, now)
            self.account_for_data(first, frames, outflow, batches, now)
            return self.sharing.has_work()
        return False

    def _send_control(self, route: Route, now: float) -> None:
        frames, asks = self.control.next_packet(now)
        if frames:
            counter = self._send([frames], route, now)
            self._account(counter, [frames], None, [], now)
            if asks:
                self.feedback.ask(counter, now)
        self.control.prompter.reckon()

    def _send(self, packets: list[bytes], route: Route, now: float) -> int:
        """Seal and send packets, and return the counter of the first."""
        if self.handshake.sealer.counter > sealing.LAST_COUNTER - len(packets):
            self.start_session(now)
        sealer = self.handshake.sealer
        size = sum(map(len, packets)) + self.overhead * len(packets)
        self.pacer.free_at += self.pacer.cost(size, len(packets))
        self._context.outgoing += zip(sealer.seal_all(packets), repeat(route))
        return sealer.counter - len(packets)

    def account_for_data(
        self, first: int, frames: list[bytes], outflow: Outflow, batches: list[HeldBatch], now: float
    ) -> None:
        """These frames have left, one a packet, from this counter on."""
        outflow.served += self._account(first, frames, outflow, batches, now)
        self.feedback.ask(first + len(frames) - 1, now)
        self.control.prompter.data_sent_at = now
        self._sequence.extend(batches)
        largest = max(map(len, frames)) + self.overhead
        if largest > self.mtu_search.confirmed and self.expects_reports:
            self.mtu_search.doubt(largest, now, self.feedback.answer_seconds)

    def _account(
        self, first: int, packets: list[bytes], outflow: Outflow | None, batches: list[HeldBatch], now: float
    ) -> float:
        """Returns the time that the packets take on the link."""
        counters, count = self.counters, len(packets)
        size = sum(map(len, packets)) + self.overhead * count
        seconds = self.pacer.cost(size, count)
        self._sent_seconds += seconds * self.feedback.throttle.share
        counters.packets_out += count
        counters.bytes_out += size
        if self.expects_reports:
            run = first, first + count - 1, now, self._sent_seconds, outflow, batches
            self.feedback.in_flight.append(run)
        return seconds

    # Keeping up with what is learnt

    def _review(self, now: float) -> None:
        self._review_at = now + REVIEW_INTERVAL
        feedback, packets = self.feedback, self.counters.packets_out
        self._seems_busy = packets - self._packets_at_review >= BUSY_PACKETS / 2  # so the peer will wait
        self._packets_at_review = packets
        self.pacer.review(now)
        self.reporter.review(self.pacer, feedback.loss, now)
        lossless = feedback.loss < NEGLIGIBLE_LOSS
        jitter = self.pacer.slot + self.pacer.hesitation
        if feedback.throttle.review(now, feedback.round_seconds, jitter, lossless):
            self.counters.backoffs += 1
            text = f"{self.name}: a queue is building, so the link carries less than its rate; backing off"
            self._context.notice(("backoff", self.name), now, text)
        self._retune()
        self.sharing.review(self.pacer.punctuality, now)
        self._announce_state(now)

    def _announce_state(self, now: float) -> None:
        if not self.expects_reports:
            return
        up, was_up = self.is_up(now), self._was_up
        self._was_up = up
        if up and not was_up:
            self._context.notice(("up", self.name), now, f"{self.name}: link up", "info")
        elif was_up and not up and self.is_caller:  # as after each `bncd send`
            self._context.notice(("down", self.name), now, f"{self.name}: link down: gone or silent", "info")
        elif was_up and not up:
            self._context.notice(("down", self.name), now, f"{self.name}: link down: the peer is silent")
        elif not self.counters.packets_in and now - self._made_at > DOWN_AFTER:
            text = f"{self.name}: no answer; is it running, with the same key, and is there a way back?"
            self._context.notice(("unanswered", self.name), now, text)

    def _retune(self) -> None:
        config, peer, feedback = self.config, self.handshake.peer, self.feedback
        ceiling = max(MIN_MTU, min(config.mtu, peer.mtu)) if peer else config.mtu
        if ceiling != self.mtu_search.ceiling:
            self.mtu_search = MtuSearch(ceiling)
        self.expects_reports = config.feedback and (peer is None or peer.feedback)
        if not self.expects_reports:  # nothing could lift a cut
            feedback.throttle.share, self.mtu_search.mtu = 1.0, ceiling
        self.header_bytes = self.route.header_bytes if self.route else 48
        self.overhead = self.header_bytes + sealing.OVERHEAD
        self.frame_bytes = self.mtu_search.mtu - self.overhead
        self.delay = min(feedback.least_round_trip / 2, MAX_LATENCY)
        self.pacer.set_rate(config.rate, self.mtu_search.mtu, feedback.throttle.share)
        self.bytes_per_second = self.mtu_search.mtu / self.pacer.slot
        feedback.expect_waits(*report_waits(self.pacer, feedback.loss, self._seems_busy))

    def status(self, now: float) -> LinkStatus:
        estimator = self.reporter.estimator
        numbers = {batch: number for number, batch in enumerate(dict.fromkeys(self._sequence))}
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
            rate_limit=self.config.rate.bytes_per_second(self.mtu_search.mtu),
            rate=self.bytes_per_second,
            mtu=self.mtu_search.mtu,
            queue_packets=sum(outflow.queued for outflow in self.sharing.flows.values()),
            last_sequence=tuple(numbers[batch] for batch in self._sequence),
            counters=self.counters,
        )
