"""Whether one trial delivered more than another, or only had better luck."""

from __future__ import annotations

import math
from itertools import pairwise
from statistics import fmean, variance
from typing import NamedTuple

from bncd.lab.live.trial import Outcome

FEWEST_PARTS, MOST_PARTS = 4, 10  # of the measured time, each of at least a second
DEVIATIONS = 2


class Gain(NamedTuple):
    share: float  # of the datagrams
    margin: float | None  # that luck may make; None if the trials are too short to show it
    is_spoilt: bool  # the machine was too busy in the trial that delivered less

    @property
    def is_clear(self) -> bool:
        return self.margin is not None and abs(self.share) > self.margin and not self.is_spoilt


def gain(earlier: Outcome, later: Outcome, seconds: int) -> Gain:
    """A whole trial is taken to vary as much as its parts do.

    Queues and code rates carry a bad start through the trial, so its parts do not average their luck away.
    Student's interval over them calls two seeds of one scheme different up to half of the time.
    """
    parts, margin = min(seconds, MOST_PARTS, len(earlier.fates), len(later.fates)), None
    if parts >= FEWEST_PARTS:
        margin = DEVIATIONS * math.sqrt(sum(variance(_delivered(each, parts)) for each in (earlier, later)))
    worse = max(earlier, later, key=lambda outcome: outcome.loss)
    return Gain(earlier.loss - later.loss, margin, is_spoilt=bool(worse.doubt))


def _delivered(outcome: Outcome, parts: int) -> list[float]:
    edges = [len(outcome.fates) * part // parts for part in range(parts + 1)]
    return [fmean(outcome.fates[start:stop]) for start, stop in pairwise(edges)]
