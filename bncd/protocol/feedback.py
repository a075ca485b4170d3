"""The sender's side of a link's reports: what is in flight, the round trip, and the loss."""

from __future__ import annotations

import math
from collections import deque
from typing import TYPE_CHECKING

from bncd.channel import Channel
from bncd.protocol import wire
from bncd.protocol.throttle import Throttle

if TYPE_CHECKING:
    from bncd.protocol.block import HeldBatch
    from bncd.protocol.outflow import Outflow

MAX_IN_FLIGHT = 4096  # runs: several seconds' worth
ASSUMED_ROUND_TRIP = 0.05
SMOOTHING, LEAST_DRIFT = 1 / 8, 1 / 256
MIN_PATIENCE, PATIENT_ROUNDS = 0.3, 3  # silence for longer than both means that the way back is dead

# Packets that left together: their first and last counter, when, the link's time used up to
# them, and their flow and batches if they were data.
SentRun = tuple[int, int, float, float, "Outflow | None", "list[HeldBatch]"]


class Feedback:
    def __init__(self, assumed: Channel) -> None:
        self.in_flight: deque[SentRun] = deque(maxlen=MAX_IN_FLIGHT)
        self.throttle = Throttle()
        self.round_trip: float | None = None
        self.least_round_trip = 0.0
        self.round_seconds = ASSUMED_ROUND_TRIP  # from sending a packet until a report of its loss
        self.answer_seconds = ASSUMED_ROUND_TRIP  # or of its arrival
        self.unanswered_since = math.inf
        self.asked_at = -math.inf
        self.read = -1  # the highest counter that the peer has reported
        self._asked = -1  # the counter of the last packet that calls for a report
        self._estimate: bytes | None = None
        self.assume(assumed)

    def assume(self, channel: Channel) -> None:
        if self._estimate is None:
            self.channel, self.loss = channel, channel.loss

    def expect_waits(self, urgent: float, usual: float) -> None:
        """The peer sits on a report this long, and each that is lost adds as much."""
        round_trip = ASSUMED_ROUND_TRIP if self.round_trip is None else self.round_trip
        self.round_seconds = round_trip + urgent * (1 + 2 * self.loss)
        self.answer_seconds = self.round_seconds + usual - urgent

    def ask(self, counter: int, now: float) -> None:
        """This packet calls for a report."""
        self._asked, self.asked_at = counter, now
        if self.unanswered_since > now:
            self.unanswered_since = now

    def silence(self, now: float) -> float:
        return max(0.0, now - self.unanswered_since)

    def is_alive(self, now: float) -> bool:
        return self.silence(now) < max(MIN_PATIENCE, PATIENT_ROUNDS * self.answer_seconds)

    def start_session(self) -> None:
        """Counters begin again, so the next report settles all that the old session carried."""
        self.in_flight = deque(((-1, -1, *run[2:]) for run in self.in_flight), maxlen=MAX_IN_FLIGHT)
        self._asked = self.read = -1

    def on_report(self, report: wire.Report, now: float) -> bool:
        """True if the report shows new packets to have crossed."""
        if report.estimate != self._estimate:
            self._estimate = report.estimate
            self.channel, self.loss = wire.unpack_estimate(report.estimate)
        if report.read <= self.read:
            return False
        self.read = report.read
        for first, last, sent_at, seconds, _, _ in self.in_flight:
            if last >= report.read:
                if first <= report.read:
                    self.throttle.sample(report, sent_at, seconds)
                    self._time(max(0.0, now - sent_at - report.held_ms / 1000))
                break

        in_flight, settled = self.in_flight, report.read - report.reordering
        while in_flight and in_flight[0][1] <= settled:
            outflow, batches = in_flight.popleft()[-2:]
            if outflow:
                outflow.settle(batches)
        self.unanswered_since = math.inf if settled >= self._asked else now
        return True

    def _time(self, sample: float) -> None:
        if self.round_trip is None:
            self.round_trip = self.least_round_trip = sample
        believable = min(sample, 2 * self.round_trip + 0.01)  # one stalled report is not a long link
        self.round_trip += SMOOTHING * (believable - self.round_trip)
        drifted = self.least_round_trip + LEAST_DRIFT * (self.round_trip - self.least_round_trip)
        self.least_round_trip = min(sample, drifted)
