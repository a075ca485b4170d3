"""Finds out when paths take more from each other than they add, as relays on one radio channel do.

A longer path there spends more air on each row than the best one would. No link can see that, so a source
that has more than its paths carry now and then tries the best one alone, and keeps to whichever carries more.
"""

from __future__ import annotations

import math
from collections import deque

SPAN = 1.0  # seconds over which a rate is measured, after as long again for the links to find theirs
CLEAR_GAIN, HOPELESS = 1.03, 0.7  # of the bond's rate; under the second, a trial ends at once
SHORTEST_PAUSE, LONGEST_PAUSE = 20.0, 160.0  # between trials that found nothing, each of which costs a little
LONGEST_ALONE = 30.0  # before the bond is measured again


class Interference:
    def __init__(self) -> None:
        self.is_alone = False  # only the best path is to be used
        self._totals: deque[tuple[float, int]] = deque()  # of rows, over the last span
        self._since = math.inf  # when the trial began, or the bond filled
        self._bonded_rate, self._has_won = 0.0, False
        self._next_trial, self._pause = -math.inf, SHORTEST_PAUSE

    def review(self, rows: int, now: float, *, is_full: bool, may_interfere: bool) -> None:
        """Starts or judges a trial of the best path alone.

        `rows` is a running total. `is_full` says that the paths in use carry less than is offered.
        """
        totals = self._totals
        totals.append((now, rows))
        while totals[0][0] < now - SPAN:
            totals.popleft()
        rate = (rows - totals[0][1]) / max(now - totals[0][0], SPAN / 2)
        if not may_interfere:
            self.is_alone, self._since = False, math.inf
        elif self.is_alone:
            self._judge(rate if is_full else math.inf, now)
        elif not is_full:
            self._since = math.inf
        elif self._since > now:
            self._since = now
        elif now - self._since >= 2 * SPAN and now >= self._next_trial:
            self.is_alone, self._since, self._bonded_rate = True, now, rate
            self._has_won = False

    def _judge(self, rate: float, now: float) -> None:
        elapsed = now - self._since
        if not self._has_won and elapsed >= 2 * SPAN and rate >= CLEAR_GAIN * self._bonded_rate:
            self._has_won, self._pause = True, SHORTEST_PAUSE
        is_hopeless = elapsed >= SPAN and rate < HOPELESS * self._bonded_rate
        if is_hopeless or elapsed >= (LONGEST_ALONE if self._has_won else 2 * SPAN):
            self.is_alone, self._since = False, math.inf
            if not self._has_won:
                self._next_trial, self._pause = now + self._pause, min(2 * self._pause, LONGEST_PAUSE)
