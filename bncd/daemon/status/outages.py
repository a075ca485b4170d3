"""The latest times for which a tunnel delivered nothing."""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

from bncd.daemon.status import words
from bncd.daemon.status.history import SPAN_SECONDS
from bncd.daemon.status.verdict import sentence

MOST_OUTAGES = 3  # that a verdict recalls


class Outage(NamedTuple):
    began_at: float
    ended_at: float
    cause: str

    @property
    def length(self) -> str:
        return words.duration(round(self.ended_at - self.began_at))

    def recall(self, now: float) -> str:
        ago = words.duration(now - self.ended_at)
        return sentence(f"An outage of {self.length} ended {ago} ago. Its cause: {self.cause}")


class Outages:
    def __init__(self) -> None:
        self._latest_first: deque[Outage] = deque(maxlen=MOST_OUTAGES)

    def note(self, outage: Outage) -> bool:
        """Returns whether it is news. One that overlaps the last is the same one, seen in another way."""
        outages = self._latest_first
        if outages and outage.began_at < outages[0].ended_at:
            outages[0] = outages[0]._replace(began_at=min(outages[0].began_at, outage.began_at))
            return False
        outages.appendleft(outage)
        return True

    def recall(self, now: float) -> list[str]:
        """A sentence on each of the last hour's, the latest first."""
        return [each.recall(now) for each in self._latest_first if now - each.ended_at < SPAN_SECONDS]
