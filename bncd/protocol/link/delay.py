"""Estimates a link's delays: its round trip, and the queue towards the peer."""

from __future__ import annotations

import math

from bncd.coding.serial import unwrap

MEMORY = 15.0  # a minimum lasts once to twice these seconds, in which 100 ppm of drift make 3 ms

ASSUMED_ROUND_TRIP = 0.05  # until the first sample: a few radio hops, or a mobile network
GAIN, VARIATION_GAIN = 1 / 8, 1 / 4  # the RFC's
OUTLIER_MARGIN = 0.01  # beyond twice the estimate, a sample is a stalled report and not a long link


class RecentMinimum:
    """The least of a delay over the last while, which is the part of it that is no queue."""

    def __init__(self) -> None:
        self.value = math.inf
        self._newer = math.inf  # the least in the present span of time
        self._span_ends = -math.inf

    def add(self, sample: float, now: float) -> None:
        if now >= self._span_ends:
            self.value = self._newer if now < self._span_ends + MEMORY else math.inf
            self._newer, self._span_ends = math.inf, now + MEMORY
        if sample < self._newer:
            self._newer, self.value = sample, min(self.value, sample)

    def raise_by(self, seconds: float) -> None:
        self.value = self._newer = self.value + seconds


class RoundTrip:
    """Estimates a round trip as RFC 9002 does in section 5."""

    def __init__(self) -> None:
        self.is_measured = False
        self.smoothed = ASSUMED_ROUND_TRIP
        self.variation = ASSUMED_ROUND_TRIP / 2
        self.least = 0.0
        # How much later than its successors a packet may still come. RFC 8985 also stops at a round trip.
        self.reordering_window = 4 * self.variation
        self._minimum = RecentMinimum()

    def add(self, sample: float, now: float) -> None:
        if not self.is_measured:
            self.is_measured = True
            self.smoothed, self.variation = sample, sample / 2
        error = min(sample, 2 * self.smoothed + OUTLIER_MARGIN) - self.smoothed
        self.variation += VARIATION_GAIN * (abs(error) - self.variation)
        self.smoothed += GAIN * error
        self.reordering_window = max(self.smoothed, 4 * self.variation)
        self._minimum.add(sample, now)
        self.least = self._minimum.value

    def lengthen(self, seconds: float) -> None:
        """Raises the least round trip, because the route has grown longer."""
        self._minimum.raise_by(seconds)
        self.least = self._minimum.value


class OneWayDelay:
    """Measures how long packets queue on their way to the peer.

    A report says when a packet arrived by the peer's clock. The difference from when it left holds the offset
    of the two clocks and the link's own delay. Both are in the least recent difference, the base.
    """

    def __init__(self) -> None:
        self._difference_us: int | None = None
        self.base = RecentMinimum()

    def queue(self, arrived_us: int, sent_at: float, round_trip: float) -> float:
        """Takes a packet's times, and returns how long it queued."""
        difference_us = arrived_us - int(sent_at * 1e6)
        if self._difference_us is not None:
            difference_us = unwrap(difference_us, self._difference_us)
        self._difference_us, difference = difference_us, difference_us / 1e6
        self.base.add(difference, sent_at)
        # No queue can exceed the round trip, so one of the clocks must have stood still.
        if difference - self.base.value > round_trip:
            self.base.raise_by(difference - self.base.value)
        return difference - self.base.value
