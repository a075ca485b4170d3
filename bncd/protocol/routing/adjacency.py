"""One link to a neighbour, and its state on the map.

SOUND     --no answer for a while-->  SILENT    it serves only where nothing else does
SILENT    --an answer-->              SOUND, or UNSTEADY if it was silent before of late
UNSTEADY  --a time that doubles-->    SOUND     meanwhile it costs more, so routes do not follow its flaps
SILENT    --no answer for long-->     off the map, until an answer comes
"""

from __future__ import annotations

import math

from bncd.protocol.link.link import Link
from bncd.protocol.routing.exchange import Exchange
from bncd.protocol.routing.gauge import Gauge
from bncd.protocol.routing.map import Map
from bncd.protocol.status import LinkState, MappedLink

# Seconds without an answer. The link sends some thirty probes in the first, and fifty in the second; each
# fails with a chance of about 3 in 4 where the one before it did, on a link that loses 45% in bursts.
SILENT_UNDER_TRAFFIC, SILENT_WHEN_IDLE, GONE = 0.25, 2.2, 3.3
ROUNDS, FEWEST_PROBES, PROBES_PER_LOSS = 2, 4, 60  # on top of that, for a link that is long or slow
IN_USE_SECONDS = 1.0
FIRST_HOLD, LONGEST_HOLD, FORGIVEN_AFTER = 2.0, 32.0, 60.0


class Adjacency:
    def __init__(self, link: Link, node: bytes, map_: Map, now: float) -> None:
        self.link, self.node = link, node
        self.exchange = Exchange(map_, now)
        self.gauge = Gauge(link, now)
        self.state = LinkState.SOUND
        self.is_gone = False
        self.is_in_use = False
        self._map = map_
        self._hold = 0.0
        self._silent_at = -math.inf

    @property
    def mapped(self) -> MappedLink:
        estimate, gauge = self.link.estimate, self.gauge
        figures = gauge.rate, estimate.loss, estimate.delay
        return MappedLink(self.state, *figures, gauge.is_measured, self.link.config.metered)

    @property
    def is_answering(self) -> bool:
        return self.state is not LinkState.SILENT and self.link.is_heard

    def send(self, now: float) -> float:
        """Send what the exchange has due, and return when more will be."""
        if self.is_gone:
            return math.inf  # the link's own probes go on
        if (deadline := self.exchange.deadline) > now:
            return deadline
        for packet in self.exchange.packets(self.link.estimate, now):
            self.link.send_once(packet)
        return self.exchange.deadline

    def review(self, now: float) -> None:
        link, estimate = self.link, self.link.estimate
        self.gauge.review(now)
        self.is_in_use = now - link.data_sent_at < IN_USE_SECONDS
        silence = min(link.unanswered_seconds(now), now - link.liveness.heard_at)
        probing = 2 * estimate.slot * (FEWEST_PROBES + PROBES_PER_LOSS * estimate.loss)
        slowness = ROUNDS * estimate.round_seconds + probing
        self.is_gone = silence > max(GONE, 3 * slowness)
        if self.is_gone:
            self.exchange = Exchange(self._map, now)  # when it is back, an index will show what it has missed
        if silence > (
            SILENT_UNDER_TRAFFIC + slowness if self.is_in_use else max(SILENT_WHEN_IDLE, 2 * slowness)
        ):
            self._fall_silent(now)
        elif self.state is LinkState.SILENT and link.liveness.heard_at <= self._silent_at:
            pass  # the traffic has left it, which does not make it answer
        elif self.state is not LinkState.SOUND:
            self.state = LinkState.UNSTEADY if now - self._silent_at < self._hold else LinkState.SOUND

    def _fall_silent(self, now: float) -> None:
        if self.state is not LinkState.SILENT:
            is_repeat = now - self._silent_at < FORGIVEN_AFTER
            self._hold = min(max(2 * self._hold, FIRST_HOLD), LONGEST_HOLD) if is_repeat else 0.0
        self.state, self._silent_at = LinkState.SILENT, now
