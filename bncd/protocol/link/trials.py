"""When to try a flow's group frames. A trial costs air, so each one doubles the pause before the next."""

from __future__ import annotations

import math

FIRST_PAUSE, PAUSE_IN_USE, LONGEST_PAUSE = 0.04, 5.0, 30.0
# A standing feed makes a few with no data, so that its data can start as group frames. They wait until a new
# link has measured itself, since each would disturb the other.
IDLE_TRIALS, SETTLING_SECONDS = 5, 1.5


class TrialSchedule:
    def __init__(self) -> None:
        self.idle_trials = 0  # that are yet to be made
        self._pause, self._prompt = FIRST_PAUSE, 0
        self._tried_at = self._settled_at = -math.inf

    def on_newcomer(self, now: float, *, is_feed: bool) -> None:
        self._pause, self._settled_at = FIRST_PAUSE, now + SETTLING_SECONDS
        self.idle_trials = IDLE_TRIALS if is_feed else 0

    def note_prompt(self, neighbours: int) -> None:
        """Takes the number that hear in time. One that has stopped doing so may soon be back."""
        if neighbours < self._prompt:
            self._pause = FIRST_PAUSE
        self._prompt = neighbours

    def take_turn(self, now: float, *, is_busy: bool, is_in_use: bool, is_hopeless: bool) -> bool:
        """Returns whether to make a trial now. `is_hopeless` says that group frames have proven too slow."""
        pause = min(self._pause, PAUSE_IN_USE if is_in_use else LONGEST_PAUSE)
        if is_hopeless:
            pause, self.idle_trials = LONGEST_PAUSE, 0
        if now < self._tried_at + pause or not (is_busy or (self.idle_trials and now >= self._settled_at)):
            return False
        self._tried_at, self._pause, self.idle_trials = now, 2 * pause, max(self.idle_trials - 1, 0)
        return True
