"""What a tunnel has lately carried, worked out from its counters."""

from __future__ import annotations

import math
from collections import deque
from operator import sub
from typing import NamedTuple

from bncd.protocol.status import AnswerStatus, TunnelStatus

WINDOW_SECONDS = 5.0
LATE_COUNTS = 3  # reviews with arrivals, in which what an outage lost may still be counted


class Tally(NamedTuple):
    """Of the data that goes from the source to the destination, and not of the replies."""

    seconds: float = 0.0
    offered: float = 0
    offered_bytes: float = 0
    shed: float = 0
    arrived: float = 0  # at a relay, rows
    arrived_bytes: float = 0
    merged: int = 0
    lost: float = 0
    delay_seconds: float = 0.0  # of all that arrived

    @property
    def shed_share(self) -> float:
        return self.shed / (self.arrived + self.merged + self.shed + self.lost or 1)

    @property
    def lost_share(self) -> float:
        return self.lost / (self.arrived + self.shed + self.lost or 1)

    @property
    def missing_share(self) -> float:
        return self.shed_share + self.lost_share

    def per_second(self, amount: float) -> float:
        return amount / self.seconds if self.seconds else 0.0


class Traffic:
    def __init__(self, now: float) -> None:
        self.recent = Tally()  # within the window
        self.offered: float | None = None  # bytes a second, where this node can know; so is the next
        self.arrived: float | None = None
        self.delay: float | None = None
        self.offered_at = -math.inf
        self.is_moving = False  # some has arrived since the review before
        self.resumed_at = -math.inf  # when some last arrived after a review with none
        self.unconfirmed_since = math.inf  # the destination answers, but has got nothing offered since
        self._datagram_bytes = 0.0
        self._late_counts = 0
        self._tallies = deque([Tally(now)])

    def count(self, tunnel: TunnelStatus, now: float) -> None:
        tallies, latest = self._tallies, _tally(tunnel, now)
        was_moving, self.is_moving = self.is_moving, latest.arrived > tallies[-1].arrived
        if self.is_moving and not was_moving:
            self.resumed_at = now
        if tunnel.role == "destination" and self.is_moving and not tallies[-1].arrived:
            self._late_counts = LATE_COUNTS  # of what was sent before this node started
        if latest.offered > tallies[-1].offered:
            self.offered_at, self.unconfirmed_since = now, min(self.unconfirmed_since, now)
        if self.is_moving or (tunnel.answers and not tunnel.answers.is_up):
            self.unconfirmed_since = math.inf
        if self._late_counts:
            self._late_counts -= self.is_moving
            tallies = self._tallies = deque(
                each._replace(shed=latest.shed, lost=latest.lost) for each in tallies
            )
        tallies.append(latest)
        while now - tallies[1].seconds >= WINDOW_SECONDS:
            tallies.popleft()
        self.recent = Tally(*(max(0, change) for change in map(sub, latest, tallies[0])))
        if tunnel.role == "destination":
            self.arrived = self.recent.per_second(self.recent.arrived_bytes)
            self.delay = self.recent.delay_seconds / self.recent.arrived if self.recent.arrived else None
        elif tunnel.answers:
            self._take_answers(tunnel.answers)
        else:
            self.offered = self.arrived = self.delay = None

    def start_afresh(self, *, is_explained: bool) -> None:
        """Nothing arrives now, which is not to be held against the traffic that follows."""
        self._tallies, self._late_counts = deque([self._tallies[-1]]), LATE_COUNTS
        if is_explained:
            self.unconfirmed_since = math.inf

    def _take_answers(self, answers: AnswerStatus) -> None:
        """A destination confirms datagrams, so their bytes are reckoned from those that were offered."""
        recent = self.recent
        if recent.offered > recent.merged:
            self._datagram_bytes = recent.offered_bytes / (recent.offered - recent.merged)
        self.offered = recent.per_second(recent.offered_bytes)
        if answers.answering_share:  # a feed's count is the mean over all its destinations, dead ones too
            self.arrived = recent.per_second(recent.arrived * self._datagram_bytes) / answers.answering_share
        else:
            self.arrived = None if answers.is_up is None else 0.0
        self.delay = answers.delay_seconds if self.arrived else None


def _tally(tunnel: TunnelStatus, now: float) -> Tally:
    counters = tunnel.counters
    if tunnel.role == "source":
        offered = counters.accepted, counters.accepted_bytes, counters.shed
        return Tally(
            now, *offered, arrived=counters.confirmed, lost=counters.given_up, merged=counters.merged
        )
    if tunnel.role == "relay":
        return Tally(now, arrived=sum(rank * count for rank, count in enumerate(counters.batches_by_rank)))
    return Tally(
        now,
        arrived=counters.delivered,
        arrived_bytes=counters.delivered_bytes,
        lost=counters.lost,
        delay_seconds=counters.delays.seconds,
    )
