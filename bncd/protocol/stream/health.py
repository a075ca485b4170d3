"""Whether one path still reaches the destination, judged by what the destination says has come by it."""

from __future__ import annotations

import math

from bncd.protocol.flow.hold_down import HoldDown
from bncd.protocol.limits import put_latest
from bncd.protocol.link.delay import RoundTrip
from bncd.protocol.stream.sink import PROMPT_ACKS, ack_interval
from bncd.protocol.wire import Heard, PathPolicy

ROUND_TRIPS, DEVIATIONS = 2, 4  # after which a path is late, as in SRT's backup mode
LEAST_TIMEOUT = 0.08  # what a busy host and the gaps between answers can add
LOSS_SECONDS = 0.5  # for each unit of loss: the longest bursts of a link that loses 10%, or 45%
LASTING = 2  # timeouts; a shorter silence may have been a burst of loss on the way back
LEAST_OUTAGE = 0.4  # beyond the timeout; sparse data can take this long through bursts of loss
LEAST_DOWN = 1.0  # of silence, before the status says so
HOLD_DOWN = 1.0  # seconds for which a path that has come back is only second choice
# Beyond the timeout, on one route of a mesh at a time. The map tells of a failure by then. Anything shorter
# is a fade or a queue, and sending the rows again by another route would only take more of the same air.
MAP_SECONDS = 0.3
GRACE_PROBES = 2
MAX_PROBES = 32  # that await their echo


class Health:
    def __init__(self, *, is_presumed: bool) -> None:
        """`is_presumed` says that the path counts as working until it is late."""
        self.round_trip = RoundTrip()
        self.answered_at = self.echoed_at = -math.inf  # the second by this path itself
        self.unanswered_since = math.inf
        self.timeout = 0.0
        self._is_known, self._margin = is_presumed, PROMPT_ACKS
        self._heard: Heard | None = None
        self._probes: dict[int, float] = {}  # when each left, by serial
        self._hold_down = HoldDown(HOLD_DOWN)
        self._data_sent_at = self._told_at = -math.inf

    @property
    def late_at(self) -> float:
        return self.unanswered_since + self.timeout

    def is_alive(self, now: float, timeouts: float = 1) -> bool:
        return self._is_known and now < self.unanswered_since + timeouts * self.timeout

    def is_down(self, now: float) -> bool:
        return not self.is_alive(now, max(LASTING, LEAST_DOWN / self.timeout))

    def is_shaky(self, now: float) -> bool:
        """Whether the path has lately failed while it carried data."""
        return now < self._hold_down.until

    def allow(self, seconds: float, loss: float) -> None:
        """Sets the timeout. `seconds` is how much longer data takes on the way than a probe."""
        round_trip = self.round_trip
        usual = ROUND_TRIPS * round_trip.smoothed + DEVIATIONS * round_trip.variation
        if round_trip.is_measured:  # a probe whose first copies were lost says little of data's round trip
            usual = min(usual, ROUND_TRIPS * round_trip.least + LEAST_TIMEOUT + LOSS_SECONDS * loss)
        self.timeout = max(usual, LEAST_TIMEOUT) + seconds + self._margin

    def expect(self, policy: PathPolicy) -> None:
        """Fits the timeout to how often the destination answers."""
        earlier = self._margin
        self._margin = ack_interval(policy) + (0.0 if policy.is_watched else MAP_SECONDS)
        self.timeout += self._margin - earlier

    def resume(self) -> None:
        """Forgets any probe that went unanswered before its stream came to rest."""
        self.unanswered_since = math.inf

    def on_data(self, now: float) -> None:
        if now < self.unanswered_since:
            self.unanswered_since = now
        self._data_sent_at = now

    def on_probe(self, serial: int, interval: float, now: float) -> None:
        """Notes a probe. An idle path's timeout starts a few probes later, as one answer is easily lost."""
        grace = GRACE_PROBES * interval if now - self._data_sent_at > LEAST_OUTAGE else 0.0
        self.unanswered_since = min(self.unanswered_since, now + grace)
        put_latest(self._probes, serial, now, MAX_PROBES)

    def on_heard(self, heard: Heard, now: float, *, is_direct: bool) -> None:
        """Takes what the destination has received by this path.

        `is_direct` says that the answer came back by this path too, so that it measures the round trip.
        """
        probed_at = self._probes.get(heard.probe, -math.inf)
        if is_direct and self._probes.pop(heard.probe, None) is not None:
            self.round_trip.add(now - probed_at, now)
        if is_direct:
            self.echoed_at = now
        told_before, self._told_at = self._told_at, now
        if heard == self._heard:
            return
        # News by another path may be old: all that it shows is that something has come since the last.
        if not is_direct and now >= self.late_at and probed_at < self.unanswered_since:
            self._heard = heard
            return
        had_data = self._data_sent_at > self.answered_at > -math.inf
        if had_data and now > self.late_at + max(self.timeout, LEAST_OUTAGE):
            self._hold_down.begin(now)
        self._heard, self._is_known, self.answered_at = heard, True, now
        is_in_flight = not is_direct and self._data_sent_at > now - self.round_trip.least
        self.unanswered_since = (
            min(max(self.unanswered_since, told_before), now) if is_in_flight else math.inf
        )
