"""Whether one path still reaches the destination, judged by what the destination says has come by it."""

from __future__ import annotations

import math

from bncd.protocol.flow.hold_down import HoldDown
from bncd.protocol.link.round_trip import RoundTrip
from bncd.protocol.wire import Heard

ROUND_TRIPS, DEVIATIONS = 2, 4  # after which a path is late, as in SRT's backup mode
LEAST_TIMEOUT = 0.08  # what a busy host and the gaps between answers can add
LASTING = 2  # timeouts; a shorter silence may have been a burst of loss on the way back
LEAST_DOWN = 1.0  # of silence, before the status says so
MAX_PROBES = 32  # that await their echo


class Health:
    def __init__(self, *, is_presumed: bool) -> None:
        """`is_presumed` says that the path counts as working until it is late."""
        self.round_trip = RoundTrip()
        self.answered_at = -math.inf
        self.unanswered_since = math.inf
        self.timeout = 0.0
        self._is_known = is_presumed
        self._heard: Heard | None = None
        self._probes: dict[int, float] = {}  # when each left, by serial
        self._hold_down = HoldDown()
        self._has_data_unanswered = False

    @property
    def late_at(self) -> float:
        return self.unanswered_since + self.timeout

    def is_alive(self, now: float, timeouts: float = 1) -> bool:
        return self._is_known and now < self.unanswered_since + timeouts * self.timeout

    def is_down(self, now: float) -> bool:
        return not self.is_alive(now, max(LASTING, LEAST_DOWN / self.timeout))

    def is_shaky(self, now: float) -> bool:
        """It has lately failed under data."""
        return now < self._hold_down.until

    def allow(self, seconds: float) -> None:
        """Set the timeout. Data and its answer take this much longer than a probe and its own."""
        usual = ROUND_TRIPS * self.round_trip.smoothed + DEVIATIONS * self.round_trip.variation
        self.timeout = max(usual, LEAST_TIMEOUT) + seconds

    def on_data(self, now: float) -> None:
        if now < self.unanswered_since:
            self.unanswered_since = now
        self._has_data_unanswered = True

    def on_probe(self, serial: int, now: float) -> None:
        self.unanswered_since = min(self.unanswered_since, now)
        self._probes[serial] = now
        if len(self._probes) > MAX_PROBES:
            del self._probes[next(iter(self._probes))]

    def on_heard(self, heard: Heard, now: float, *, is_direct: bool) -> None:
        """`is_direct` says that the news came back by this path, so that it measures the round trip."""
        if is_direct and (sent_at := self._probes.pop(heard.probe, None)) is not None:
            self.round_trip.add(now - sent_at, now)
        if heard == self._heard:
            return
        if self._has_data_unanswered and self._is_known and not self.is_alive(now, LASTING):
            self._hold_down.begin(now)
        self._heard, self._is_known, self._has_data_unanswered = heard, True, False
        self.answered_at, self.unanswered_since = now, math.inf
