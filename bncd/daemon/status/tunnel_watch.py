"""Follows one tunnel from second to second: its verdict, since when that has held, and its log lines."""

from __future__ import annotations

import logging
import math
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from bncd.daemon.status import words
from bncd.daemon.status.applications import ApplicationWatch
from bncd.daemon.status.events import VERDICTS
from bncd.daemon.status.evidence import Evidence, Surroundings
from bncd.daemon.status.hops import TracedPath
from bncd.daemon.status.outages import Outage, Outages
from bncd.daemon.status.traffic import Traffic
from bncd.daemon.status.verdict import (
    CONFIRMING_SECONDS,
    NOT_DELIVERING,
    Fault,
    Finding,
    State,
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
_STOPPED: tuple[State, ...] = ("failing", "waiting")

log = logging.getLogger(VERDICTS)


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
    is_two_way: bool = False  # as in `Surroundings`

    @property
    def is_ok(self) -> bool:
        return self.state not in NOT_DELIVERING


STARTING = Verdict("starting", "none", "Starting.", 0.0)


class TunnelWatch:
    def __init__(self, name: str, now: float) -> None:
        self.verdict = STARTING
        self._traffic, self._sending = Traffic(now), Traffic(now)
        self._application = ApplicationWatch()
        self._started_at = now
        self._name = name
        self._finding = self._said = Finding("starting", "")
        self._since = self._changed_at = now
        self._said_at: deque[float] = deque(maxlen=MOST_LINES)
        self._outages = Outages()
        self._ongoing: Outage | None = None
        self._unsaid: Outage | None = None  # that has ended since the last line of the log
        self._noted_lapse = 0.0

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
        if surroundings.is_two_way:
            self._sending.count(replace(tunnel, role="source"), now)
        if not surroundings.expects_source:  # so one that has left is nothing to show
            paths = [path for path in paths if not path.has_lost_its_source]
        self._application.review(tunnel.counters.delivered, dropped, now)
        age = now - self._started_at
        evidence = Evidence(tunnel, self._traffic, self._sending, paths, surroundings, self.trouble, age, now)
        self._weigh(evidence)
        self._follow_outage(evidence)
        self._note_lapse(evidence)
        self.verdict = self._verdict(evidence)
        if self.verdict.state in _STOPPED:
            for traffic in self._traffic, self._sending:
                traffic.start_afresh(is_explained=self.verdict.fault != "loss")
        if self._is_worth_saying(evidence):
            self._say(now)

    def _weigh(self, evidence: Evidence) -> None:
        finding, earlier, now = judge(evidence), self._finding, evidence.now
        was_broken = earlier.state in _STOPPED and earlier.seconds > 0
        if was_broken and finding.state == "waiting" and not evidence.paths:
            finding = earlier  # the flow is forgotten, and the break that ended it has not been seen to mend
        if _gist(finding) != _gist(earlier):
            self._changed_at = now
        if finding.state != earlier.state:
            self._since = now - finding.seconds
        self._finding = finding

    def _follow_outage(self, evidence: Evidence) -> None:
        """To wait for a source is an outage only if it is known where its path has stopped."""
        finding, ongoing, now = self._finding, self._ongoing, evidence.now
        if finding.state == "failing" or (finding.state == "waiting" and finding.seconds):
            # The cause is the first that has held, since the moments of mending may show others.
            if not ongoing or self._said.state not in _STOPPED:
                self._ongoing = Outage(ongoing.began_at if ongoing else self._since, math.inf, finding.text)
        elif ongoing and finding.state not in NOT_DELIVERING:
            self._ongoing = None
            if evidence.whole_paths or evidence.is_moving:  # and not that a sender has given up
                self._unsaid = ongoing._replace(ended_at=now)
                self._outages.note(self._unsaid)

    def _note_lapse(self, evidence: Evidence) -> None:
        """A silence that ends before its hop counts as broken is an outage too, if the data stood still."""
        now, resumed_at = evidence.now, max(self._traffic.resumed_at, self._sending.resumed_at)
        if not evidence.lapse or now - resumed_at > CONFIRMING_SECONDS or self._ongoing:
            return
        path, hop = evidence.lapse
        if hop.is_stalled or hop.lapse == self._noted_lapse:  # a hop tells of each for a while
            return
        self._noted_lapse = hop.lapse
        cause = f"{path.place(hop)}, was silent; is that link unsteady, or did a node at its ends pause?"
        outage = Outage(resumed_at - hop.lapse, resumed_at, cause)
        if self._outages.note(outage) and self._may_log(now):
            self._log(logging.WARNING, f"An outage of {outage.length} has ended. Its cause: {cause}", now)

    def _verdict(self, evidence: Evidence) -> Verdict:
        (state, text, fault, *_), seconds, traffic = self._finding, evidence.now - self._since, self._traffic
        if state == "failing":
            text = sentence(f"Not delivering for {words.duration(seconds)}: {text}")
        elif state == "waiting":
            text = sentence(f"Waiting: {text}")
        figures = traffic.offered, traffic.arrived, traffic.delay
        outages, is_two_way = self._outages.recall(evidence.now), evidence.surroundings.is_two_way
        return Verdict(state, fault, text, seconds, evidence.paths, *figures, outages, is_two_way)

    def _is_worth_saying(self, evidence: Evidence) -> bool:
        state, said, now = self._finding.state, self._said.state, evidence.now
        if _gist(self._finding) == _gist(self._said) or state not in _HOLDS or self._finding.is_lapse:
            return False
        if state in ("delivering", "relaying") and not evidence.is_moving:
            return False  # the figures span some seconds, and may be all from before a break
        if not self._may_log(now):
            return False
        if said == "failing" and state != "failing":
            return now - self._since >= MENDED_HOLD
        if said == "degraded" and state != "failing":
            return now - self._changed_at >= RECOVERED_HOLD
        return now - self._changed_at >= _HOLDS[state]

    def _say(self, now: float) -> None:
        state, text = self.verdict.state, self.verdict.text
        if self._unsaid and self._said.state in _STOPPED and state not in NOT_DELIVERING:
            text = f"Back after {self._unsaid.length}. {text}"
        self._log(logging.WARNING if state in ("failing", "degraded") else logging.INFO, text, now)
        self._said, self._unsaid = self._finding, None

    def _may_log(self, now: float) -> bool:
        return len(self._said_at) < MOST_LINES or now - self._said_at[0] >= LINES_SECONDS

    def _log(self, level: int, text: str, now: float) -> None:
        log.log(level, "tunnel %s: %s", self._name, text)
        self._said_at.append(now)


def _gist(finding: Finding) -> tuple[object, ...]:
    """What stays the same while only figures change."""
    return finding.state, finding.fault, finding.place
