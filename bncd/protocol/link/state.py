"""A link's state: the one judgement of its silence, which all other parts read.

Two clocks run. One counts from the last packet that was heard, and the other from the oldest packet that
still awaits a report. So a link that fails in only one direction is late, and then down, as well.
"""

from __future__ import annotations

import math
from enum import Enum, auto

from bncd.protocol.link.sent import SentPackets
from bncd.protocol.timers import Action, Timers

# Seconds without a packet, beyond the keepalives that were due: one, and two.
LATE_MARGIN, DOWN_MARGIN = 0.5, 3.0
# A clean link is late after this long without a report, and this many times the usual wait for one. Each
# unit of loss stretches that by the last factor.
LATE_SECONDS, LATE_ANSWERS, LOSS_STRETCH = 0.12, 2, 5
DOWN_SECONDS, DOWN_LATES = 3.3, 4  # without a report; the second is in times the wait until it is late
PATIENT_DOWN_SECONDS = 6.0  # in place of the first, for an idle link in a crowd, where all would hear of it
# A lapse is a silence of at least this long, while data waits. It is told for as long as its losses show.
LEAST_LAPSE, LAPSE_MEMORY = 1.0, 10.0


class State(Enum):
    CONNECTING = auto()
    ANSWERING = auto()  # also a one-way link that this node dials, since nothing could say otherwise
    LATE = auto()  # a soon and unsure sign: worth a failover, and not worth a line in the log
    DOWN = auto()


class Silence(Enum):
    USUAL = auto()
    LONG = auto()  # longer than the link's loss explains
    TOO_LONG = auto()


# Any other pair leaves the state as it is.
TRANSITIONS = {
    (State.CONNECTING, Silence.USUAL): State.ANSWERING,
    (State.CONNECTING, Silence.TOO_LONG): State.DOWN,
    (State.ANSWERING, Silence.LONG): State.LATE,
    (State.ANSWERING, Silence.TOO_LONG): State.DOWN,
    (State.LATE, Silence.USUAL): State.ANSWERING,
    (State.LATE, Silence.TOO_LONG): State.DOWN,
    (State.DOWN, Silence.USUAL): State.ANSWERING,
}
UP = State.ANSWERING, State.LATE


class Liveness:
    """Keeps a link's state, and tells its watchers of each change."""

    def __init__(self, timers: Timers, sent: SentPackets, now: float) -> None:
        self.state = State.CONNECTING
        self.changed_at = self.heard_at = now  # or when the link was made
        self.vouched_until = -math.inf  # the peer counts as heard until then
        self.has_left = False  # the peer has said so
        self.packets = self.bytes = 0  # that were heard; the sizes are those of IP packets
        self._sent = sent
        self._watchers: dict[Action, None] = {}
        self._timer = timers.new(self.judge)
        self._late_after, self._least_down_after = LATE_SECONDS, DOWN_SECONDS
        self._lapse, self._lapse_ended_at = 0.0, -math.inf
        self.configure(1.0, is_blind=False)

    def configure(self, keepalive: float, *, is_blind: bool) -> None:
        """The peer speaks at least once a `keepalive`, unless the link `is_blind`: it only sends."""
        self.keepalive, self.is_blind = keepalive, is_blind

    def begin_waiting(self, now: float) -> None:
        """Starts the wait for a first answer now, since the peer had no address until now."""
        if not self.packets:
            self.heard_at = now

    def watch(self, action: Action) -> None:
        """Calls the action after each change of the state, and when the peer leaves."""
        self._watchers[action] = None

    def unwatch(self, action: Action) -> None:
        self._watchers.pop(action, None)

    def close(self) -> None:
        self._timer.stop()

    def note_farewell(self, now: float) -> None:
        self.has_left = True
        self._tell_watchers(now)

    def is_fresh(self, now: float) -> bool:
        """Whether the peer was heard within its keepalive, whatever it has answered."""
        return (
            self.packets > 0 and now - max(self.heard_at, self.vouched_until) < self.keepalive + LATE_MARGIN
        )

    def present_lapse(self, now: float) -> float | None:
        """How long data has now waited in silence, if that is a lapse. Reports that advance end it."""
        seconds = now - max(self._sent.answered_at, self._sent.unanswered_since)
        is_lapse = self.state is not State.ANSWERING and seconds >= LEAST_LAPSE and self._sent.awaits_data
        return seconds if is_lapse else None

    def recent_lapse(self, now: float) -> float | None:
        return self._lapse if now - self._lapse_ended_at < LAPSE_MEMORY else None

    def hear(self, packets: int, size: int, now: float) -> None:
        self.heard_at = now
        self.packets += packets
        self.bytes += size
        if self.state is not State.ANSWERING:
            if lapse := self.present_lapse(now):
                self._lapse, self._lapse_ended_at = lapse, now
            self.judge(now)

    def vouch(self, now: float) -> None:
        """Counts an announcement as hearing the peer. A lost one is not repeated, so it lasts a keepalive."""
        self.heard_at, self.vouched_until = now, now + self.keepalive
        self.judge(now)

    def be_patient(self, is_patient: bool) -> None:
        self._least_down_after = PATIENT_DOWN_SECONDS if is_patient else DOWN_SECONDS

    def expect(self, answer_seconds: float, least_answer_seconds: float, loss: float, now: float) -> None:
        """Fits the timeouts to how long an answer takes on this link, and to its bursts of loss."""
        bursts = max(LATE_SECONDS, LATE_ANSWERS * least_answer_seconds) * LOSS_STRETCH * loss
        self._late_after = max(LATE_SECONDS, LATE_ANSWERS * answer_seconds) + bursts
        self.postpone(now)

    def postpone(self, now: float) -> None:
        """Moves the next judgement, so that a link which is heard does not wake the node for one."""
        silence, lasts_until = self._silence(now)
        self._timer.set(now if (self.state, silence) in TRANSITIONS else lasts_until)

    def judge(self, now: float) -> None:
        silence, lasts_until = self._silence(now)
        self._timer.set(lasts_until)
        if state := TRANSITIONS.get((self.state, silence)):
            self.state, self.changed_at = state, now
            self._tell_watchers(now)

    def _tell_watchers(self, now: float) -> None:
        for action in list(self._watchers):
            action(now)

    def _silence(self, now: float) -> tuple[Silence, float]:
        """Returns how long the silence is, and when it will count as longer."""
        if self.is_blind:
            return Silence.USUAL, math.inf
        asked_at, heard_at = self._sent.unanswered_since, max(self.heard_at, self.vouched_until)
        down_after = max(self._least_down_after, DOWN_LATES * self._late_after)
        down_at = heard_at + 2 * self.keepalive + DOWN_MARGIN
        if not self.packets:
            return (Silence.LONG, down_at) if now < down_at else (Silence.TOO_LONG, math.inf)
        down_at = min(down_at, asked_at + down_after)
        late_at = min(heard_at + self.keepalive + LATE_MARGIN, asked_at + self._late_after)
        if now < late_at:
            return Silence.USUAL, late_at
        return (Silence.LONG, down_at) if now < down_at else (Silence.TOO_LONG, math.inf)
