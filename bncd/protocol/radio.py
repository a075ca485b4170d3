"""What the radio links of one node tell each other, since they probably share one queue.

Each link sees that queue as its own. Left alone, a link with little or urgent data would slow down for what
another has queued, and every link would take the frames that wait for a faded neighbour for a lower rate.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import NamedTuple

from bncd.protocol.config import Priority

FRESH_SECONDS = 0.5  # for which a link's load counts
HEAVIER = 3  # a link that sends this many times as much as another is the one that makes their queue
STALL_SECONDS = 0.4  # in which a radio gives up on a window of frames that nobody hears
TRIAL_SECONDS = 0.15  # in which a burst of group frames leaves, at the lowest basic rate


class RadioLoad(NamedTuple):
    """One link's part in the queue."""

    priority: Priority  # the most urgent that it carries
    rate: float  # IP bytes a second
    queue: float
    measured_at: float
    is_backlogged: bool = False  # data has been waiting for it in the node

    def yields_to(self, other: RadioLoad) -> bool:
        if self.priority == other.priority:
            return self.rate > HEAVIER * other.rate
        return self.priority > other.priority and self.rate * HEAVIER > other.rate


class Radio:
    def __init__(self) -> None:
        self._loads: dict[Hashable, RadioLoad] = {}  # of the links that carry data
        self._stalled: Hashable = None  # the link that last stalled
        self._stalled_at = self._tried_at = -math.inf

    def is_shared(self, link: Hashable, now: float) -> bool:
        """Whether another link carries data."""
        since = now - FRESH_SECONDS
        return any(each is not link and load.measured_at > since for each, load in self._loads.items())

    def is_outranked(self, priority: Priority, now: float) -> bool:
        """Whether another link carries more urgent data, and enough of it to wait in the queue."""
        since = now - FRESH_SECONDS
        return any(
            load.priority < priority and load.is_backlogged and load.measured_at > since
            for load in self._loads.values()
        )

    def on_stall(self, link: Hashable, now: float) -> None:
        self._stalled, self._stalled_at = link, now

    def on_trial(self, now: float) -> None:
        self._tried_at = now

    def has_tried_since(self, moment: float) -> bool:
        """Whether a trial burst of group frames has been in the queue since then."""
        return moment < self._tried_at + TRIAL_SECONDS

    def on_load(self, link: Hashable, load: RadioLoad) -> None:
        since = load.measured_at - FRESH_SECONDS
        self._loads = {each: other for each, other in self._loads.items() if other.measured_at > since}
        self._loads[link] = load

    def own_queue(self, link: Hashable, load: RadioLoad) -> float:
        """How much of the queue that a link has measured is for that link to drain."""
        now = load.measured_at
        if link is not self._stalled and now - load.queue < self._stalled_at + STALL_SECONDS:
            return 0.0
        fresh = [other for other in self._loads.values() if now - other.measured_at < FRESH_SECONDS]
        return 0.0 if any(other.yields_to(load) for other in fresh) else load.queue
