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

MAX_IN_FLIGHT = 32_768
ASSUMED_ROUND_TRIP = 0.05
SMOOTHING = 0.125
MIN_PATIENCE, PATIENT_ROUNDS = 0.3, 3  # silence for longer than both means that the way back is dead

# The counter, when it left, the link's seconds and bytes up to it, and what it carried.
InFlight = tuple[int, float, float, int, "Outflow | None", "HeldBatch | None"]


class Feedback:
    def __init__(self, assumed: Channel) -> None:
        self.in_flight: deque[InFlight] = deque(maxlen=MAX_IN_FLIGHT)
        self.throttle = Throttle()
        self.round_trip: float | None = None
        self.least_round_trip = 0.0
        self.report_wait = 0.0  # how long the peer may sit on a report
        self.unanswered_since = math.inf
        self.asked = -1  # the counter of the last packet that calls for a report
        self._read = -1
        self._estimate: bytes | None = None
        self.assume(assumed)

    def assume(self, channel: Channel) -> None:
        if self._estimate is None:
            self.channel, self.loss = channel, channel.loss

    @property
    def round_seconds(self) -> float:
        """From sending a packet until its fate is known. A lost report adds a wait."""
        round_trip = ASSUMED_ROUND_TRIP if self.round_trip is None else self.round_trip
        return round_trip + self.report_wait * (1 + 2 * self.loss)

    def silence(self, now: float) -> float:
        return max(0.0, now - self.unanswered_since)

    def is_alive(self, now: float) -> bool:
        return self.silence(now) < max(MIN_PATIENCE, PATIENT_ROUNDS * self.round_seconds)

    def start_session(self) -> None:
        """Counters begin again, so the next report settles all that the old session carried."""
        self.in_flight = deque(((-1, *packet[1:]) for packet in self.in_flight), maxlen=MAX_IN_FLIGHT)
        self.asked = self._read = -1

    def on_report(self, report: wire.Report, now: float) -> bool:
        """Take a report, after the ranks that came with it. True if it shows new packets to have crossed."""
        if report.estimate != self._estimate:
            self._estimate = report.estimate
            self.channel, self.loss = wire.unpack_estimate(report.estimate)
        if report.read <= self._read:
            return False
        self._read = report.read
        self._time(report, now)

        in_flight, settled = self.in_flight, report.read - report.reordering
        while in_flight and in_flight[0][0] <= settled:
            _, _, _, _, outflow, batch = in_flight.popleft()
            if outflow and batch:
                outflow.settle(batch)
        self.unanswered_since = math.inf if settled >= self.asked else now
        return True

    def _time(self, report: wire.Report, now: float) -> None:
        if not self.in_flight:
            return
        from_end = self.in_flight[-1][0] - report.read
        if not 0 <= from_end < len(self.in_flight):
            return
        counter, sent_at, seconds, size, _, _ = self.in_flight[-1 - from_end]
        if counter != report.read:
            return
        self.throttle.sample(report, sent_at, seconds, size)
        sample = max(0.0, now - sent_at - report.held_ms / 1000)
        if self.round_trip is None:
            self.round_trip = self.least_round_trip = sample
        # One stalled report must not make the link look far away.
        self.round_trip += SMOOTHING * (min(sample, 2 * self.round_trip + 0.01) - self.round_trip)
        self.least_round_trip = min(
            sample, self.least_round_trip + (self.round_trip - self.least_round_trip) / 256
        )
