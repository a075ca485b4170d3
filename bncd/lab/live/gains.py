"""Whether one trial delivered more than another, or only had better luck."""

from __future__ import annotations

from itertools import pairwise
from statistics import fmean
from typing import NamedTuple

from bncd.lab.live.trial import Outcome

# Datagrams that are sent within a latency of each other share their queues and blocks, and so their fates.
SHORTEST_PART_SECONDS, MOST_PARTS = 1.0, 10


class Gain(NamedTuple):
    share: float  # of the datagrams
    margin: float | None  # of its 95% interval; None if the trials are too short for one
    is_spoilt: bool  # the machine was too busy in the trial that delivered less

    @property
    def is_clear(self) -> bool:
        return self.margin is not None and abs(self.share) > self.margin and not self.is_spoilt


def gain(earlier: Outcome, later: Outcome, seconds: float, latency: float) -> Gain:
    """The margin comes from how much the difference varies between the parts of the measured time."""
    from bncd.lab.sweeps.intervals import margin  # slow to load

    most_parts = min(MOST_PARTS, len(earlier.fates), len(later.fates))
    parts = min(int(seconds / max(latency, SHORTEST_PART_SECONDS)), most_parts)
    shares = zip(_delivered(earlier, parts), _delivered(later, parts), strict=True)
    differences = [after - before for before, after in shares]
    worse = max(earlier, later, key=lambda outcome: outcome.loss)
    return Gain(earlier.loss - later.loss, margin(differences) if parts > 1 else None, bool(worse.doubt))


def _delivered(outcome: Outcome, parts: int) -> list[float]:
    edges = [len(outcome.fates) * part // max(parts, 1) for part in range(parts + 1)]
    return [fmean(outcome.fates[start:stop]) for start, stop in pairwise(edges)]
