"""Follows one tunnel from second to second: its verdict, since when that has held, and its log lines."""

from __future__ import annotations

import logging
from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bncd.daemon.status import words
from bncd.daemon.status.applications import ApplicationWatch
from bncd.daemon.status.events import VERDICTS
from bncd.daemon.status.history import SPAN_SECONDS
from bncd.daemon.status.hops import TracedPath
from bncd.daemon.status.traffic import Traffic
from bncd.daemon.status.verdict import (
    NOT_DELIVERING,
    Evidence,
    Fault,
    Finding,
    State,
    Surroundings,
    judge,
    sentence,
)
from bncd.protocol.status import TunnelStatus

# Seconds for which a state must hold before it is logged. Those that are missing are never logged.
_HOLDS: dict[State, float] = {
    "failing": 1.0,
    "degraded": 5.0,
    "waiting": 10.0,
    "unconfirmed": 10.0,
    "delivering": 5.0,
    "relaying": 5.0,
    "idle": 300.0,
}
MENDED_HOLD, RECOVERED_HOLD = 1.0, 30.0  # the same, after a failure and after trouble that tends to return
MOST_LINES, LINES_SECONDS = 6, 60.0  # however the tunnel flaps
MOST_OUTAGES = 3  # that a verdict recalls

log = logging.getLogger(VERDICTS)


class _Outage(NamedTuple):
    seconds: float
    ended_at: float
    cause: str

    def recall(self, now: float) -> str:
        lasted, ago = words.duration(self.seconds), words.duration(now - self.ended_at)
        return sentence(f"An outage of {lasted} ended {ago} ago. Its cause: {self.cause}")


class Verdict(NamedTuple):
    state: State
    fault: Fault
    text: str
    seconds: float  # for which the state has held
    paths: Sequence[TracedPath] = ()
    offered: float | None = None  # as `Traffic` has them
    arrived: float | None = None
    delay: float | None = None
    outages: Sequence[str] = ()  # a sentence on each of the last hour's latest, the latest first

    @property
    def is_ok(self) -> bool:
        return self.state not in NOT_DELIVERING


STARTING = Verdict("starting", "none", "Starting.", 0.0)


class TunnelWatch:
    def __init__(self, name: str, now: float) -> None:
        self.verdict = STARTING
        self._traffic = Traffic(now)
        self._application = ApplicationWatch()
        self._started_at = now
        self._name = name
        self._finding = self._said = Finding("starting", "")
        self._since = self._changed_at = now
        self._said_at: deque[float] = deque(maxlen=MOST_LINES)
        self._failed_seconds = 0.0  # for which it was last failing
        self._outages: deque[_Outage] = deque(maxlen=MOST_OUTAGES)

    @property
    def trouble(self) -> str:
        """The reason for which this node drops what it should hand to the application."""
        return self._application.trouble

    def review(
        self,
        tunnel: TunnelStatus,
        paths: list[TracedPath],
        dropped: Mapping[str, int],
        surroundings: Surroundings,
        now: float,
    ) -> None:
        """`dropped` is what its endpoints have dropped since the last review, by cause."""
        self._traffic.count(tunnel, now)
        self._application.review(tunnel.counters.delivered, dropped, now)
        age = now - self._started_at
        self._weigh(Evidence(tunnel, self._traffic, paths, surroundings, self.trouble, age, now))
        if self.verdict.state in ("failing", "waiting"):
            self._traffic.start_afresh(is_explained=self.verdict.fault != "loss")
        if self._is_worth_saying(now):
            self._say(now)

    def _weigh(self, evidence: Evidence) -> None:
        finding, earlier, now = judge(evidence), self._finding, evidence.now
        was_broken = earlier.state == "failing" and earlier.seconds > 0
        if was_broken and finding.state == "waiting" and not evidence.paths:
            finding = earlier  # the flow is forgotten, and the break that ended it has not been seen to mend
        if _gist(finding) != _gist(earlier):
            self._changed_at = now
        if finding.state != earlier.state:
            if earlier.state == "failing":
                self._failed_seconds = now - self._since
            self._since = now - finding.seconds
        self._finding, seconds, text = finding, now - self._since, finding.text
        if finding.state == "failing":
            text = sentence(f"Not delivering for {words.duration(seconds)}: {text}")
        figures = self._traffic.offered, self._traffic.arrived, self._traffic.delay
        outages = [each.recall(now) for each in self._outages if now - each.ended_at < SPAN_SECONDS]
        self.verdict = Verdict(finding.state, finding.fault, text, seconds, evidence.paths, *figures, outages)

    def _is_worth_saying(self, now: float) -> bool:
        state, said = self._finding.state, self._said.state
        if _gist(self._finding) == _gist(self._said) or state not in _HOLDS:
            return False
        if state in ("delivering", "relaying") and not self._traffic.is_moving:
            return False  # the figures span some seconds, and may be all from before a break
        if len(self._said_at) == MOST_LINES and now - self._said_at[0] < LINES_SECONDS:
            return False
        if said == "failing" and state != "failing":
            return now - self._since >= MENDED_HOLD
        if said == "degraded" and state != "failing":
            return now - self._changed_at >= RECOVERED_HOLD
        return now - self._changed_at >= _HOLDS[state]

    def _say(self, now: float) -> None:
        state, text = self.verdict.state, self.verdict.text
        if self._said.state == "failing" and state not in NOT_DELIVERING:
            self._outages.appendleft(_Outage(self._failed_seconds, self._since, self._said.text))
            text = f"Back after {words.duration(self._failed_seconds)}. {text}"
        level = logging.WARNING if state in ("failing", "degraded") else logging.INFO
        log.log(level, "tunnel %s: %s", self._name, text)
        self._said = self._finding
        self._said_at.append(now)


def _gist(finding: Finding) -> tuple[object, ...]:
    """What stays the same while only figures change."""
    return finding.state, finding.fault, finding.place
