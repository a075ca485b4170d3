"""A short train of padding, from which a link that has carried nothing learns its rate and its loss."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from itertools import pairwise

from bncd.protocol import wire
from bncd.protocol.config import Priority
from bncd.protocol.link.interfaces import LinkEstimate, Run
from bncd.protocol.link.link import Link
from bncd.protocol.link.rate import LEAST_TARGET
from bncd.protocol.link.rounds import Round, mean_rate, served_rate
from bncd.protocol.wire.flooding import TRAIN

# The fewest tell a loss of 10% from one of 45% in bursts. The most take the rate to about 100 Mbit/s.
FEWEST_PACKETS, MOST_PACKETS, LONGEST_SECONDS = 200, 1500, 1.5
FIRST_GRANT, GRANT_GROWTH = (
    2,
    4,
)  # packets for each review; a slow link would take seconds over a whole window
LONG_QUEUE = 0.05
KEEPING_UP = 0.85  # a link that serves less of what is sent has shown its rate


class Train:
    """It leaves by the link as a flow of bulk data would, at the pace of the link's own controller."""

    flow = epoch = b"train"  # longer than any flow's
    queued = 0
    backlog = 0.0
    priority = Priority.BULK
    hop_seconds = math.inf
    patience = LONGEST_SECONDS

    def __init__(self, link: Link, now: float) -> None:
        self.served: float | None = None  # the most that the link has got through, in IP bytes a second
        self.is_running = True
        self._link = link
        self._sent = self._granted = 0
        self._grant = FIRST_GRANT
        self._is_saturated = False
        self._began = self.sent_at = now
        link.scheduler.add(self)
        self.review(now)

    def review(self, now: float) -> None:
        """Called about ten times a second, also after the end, until the last reports have come."""
        link = self._link
        self._learn([each for each in link.rounds if self._began < each.began + each.seconds])
        has_shown = self._is_saturated and self._sent >= FEWEST_PACKETS
        if has_shown or self._sent >= MOST_PACKETS or now - self._began >= LONGEST_SECONDS:
            self.stop()
        elif link.unanswered_seconds(now) > link.estimate.round_seconds + LONG_QUEUE:
            self._grant = max(self._grant // GRANT_GROWTH, FIRST_GRANT)
        elif self.is_running:
            self._granted = min(self._sent + self._grant, MOST_PACKETS)
            self._grant *= GRANT_GROWTH
            link.scheduler.activate(self)

    def stop(self) -> None:
        if self.is_running:
            self._link.scheduler.remove(self)
        self.is_running = False

    def _learn(self, rounds: list[Round]) -> None:
        """By two rounds together, since one alone may be a burst that a busy peer read late."""
        for pair in pairwise(each for each in rounds if each.began <= self.sent_at):
            served, sent = served_rate(pair), mean_rate(pair)
            self.served = max(self.served or 0.0, min(served, sent))
            self._is_saturated |= served < KEEPING_UP * sent or pair[-1].queue > LEAST_TARGET

    # As a flow

    @property
    def has_work(self) -> bool:
        return self._sent < self._granted

    def next_run(self, seconds: float, now: float) -> Run:
        link = self._link.estimate
        count = min(int(seconds / link.slot) + 1, self._granted - self._sent)
        self._sent, self.sent_at = self._sent + count, now
        frame = wire.frame(TRAIN, bytes(link.frame_bytes - wire.FRAME_HEADER.size))
        return [frame] * count, [], count * len(frame), len(frame), 0, count * link.slot

    def probe(self, now: float) -> bool:
        return False

    # Padding needs no repair and no plan.

    def settle(self, batches: list[Hashable]) -> None: ...

    def on_ranks(self, ranks: Iterable[tuple[int, int, int]]) -> None: ...

    def on_path(self, beyond: wire.Path, now: float) -> None: ...

    def on_estimate(self, link: LinkEstimate, share: float, now: float) -> None: ...
