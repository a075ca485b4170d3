"""A link's round trip, estimated as in RFC 9002, section 5."""

from __future__ import annotations

from bncd.protocol.link.recent_minimum import RecentMinimum

ASSUMED = 0.05  # until the first sample: a few radio hops, or a mobile network
GAIN, VARIATION_GAIN = 1 / 8, 1 / 4  # the RFC's
OUTLIER_MARGIN = 0.01  # beyond twice the estimate, a sample is a stalled report and not a long link


class RoundTrip:
    def __init__(self) -> None:
        self.is_measured = False
        self.smoothed = ASSUMED
        self.variation = ASSUMED / 2
        self.least = 0.0
        self._minimum = RecentMinimum()

    @property
    def reordering_window(self) -> float:
        """How much later than its successors a packet may still come. RFC 8985 also stops at a round trip."""
        return max(self.smoothed, 4 * self.variation)

    def add(self, sample: float, now: float) -> None:
        if not self.is_measured:
            self.is_measured = True
            self.smoothed, self.variation = sample, sample / 2
        error = min(sample, 2 * self.smoothed + OUTLIER_MARGIN) - self.smoothed
        self.variation += VARIATION_GAIN * (abs(error) - self.variation)
        self.smoothed += GAIN * error
        self._minimum.add(sample, now)
        self.least = self._minimum.value

    def lengthen(self, seconds: float) -> None:
        """Raises the least round trip, because the route has grown longer."""
        self._minimum.raise_by(seconds)
        self.least = self._minimum.value
