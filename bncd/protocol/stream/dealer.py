"""Decides which of a stream's paths carry its data.

Delivery is in order, so one block on a slower path holds up all that follows. Such a path is therefore used
only while the better ones alone would queue the data for longer than it takes extra. That queue is reckoned
as if the path were not in use, so that using it does not end the reason for it.
"""

from __future__ import annotations

from bncd.protocol.latency import USABLE_SHARE
from bncd.protocol.stream.health import LASTING
from bncd.protocol.stream.subflow import Subflow
from bncd.protocol.wire import Terms

INCUMBENT = 0.8  # of its delay counts for the best path, so that noise does not change it
SPILL_BLOCKS = 1.5  # times a block's time to fill: a shorter queue is only the grain of the dealing
LEAST_METERED_WAIT = 0.3  # of silence on the other paths; a shorter one is not worth paying for


class Dealer:
    def __init__(self) -> None:
        self.usable: list[Subflow] = []  # the best first
        self.in_use: list[Subflow] = []  # the first few of those
        self._backlogs: list[float] = []  # bytes that would wait, with one path, with two, and so on
        self._weighed_at = 0.0

    def keep_to(self, subflow: Subflow) -> None:
        self.usable = self.in_use = [subflow]

    def rank(self, subflows: list[Subflow], terms: Terms, latency: float, now: float) -> None:
        best = self.usable[0] if self.usable and self.usable[0] in subflows else subflows[0]
        steady_first = sorted(_living(subflows, now), key=lambda each: each.health.is_shaky(now))
        usable = steady_first[: terms.most_paths] or [best]
        if not terms.is_ranked:
            usable.sort(key=lambda each: _delay(each, now) * (INCUMBENT if each is best else 1))
        self.usable = usable[:1] + [each for each in usable[1:] if each.delay < USABLE_SHARE * latency]
        self._choose(now)

    def weigh(self, offered: int, waiting: int, latency: float, now: float, *, is_pressed: bool) -> None:
        """Take the bytes offered since the last call. `is_pressed` says that no path would be too many."""
        elapsed, self._weighed_at = now - self._weighed_at, now
        earlier, self._backlogs, capacity = iter(self._backlogs), [], 0.0
        for subflow in self.usable:
            capacity += subflow.capacity
            backlog = max(next(earlier, 0.0) + offered - capacity * elapsed, waiting)
            self._backlogs.append(capacity * latency if is_pressed else min(backlog, capacity * latency))
        self._choose(now)

    def next_turn(self, waiting: int, now: float) -> tuple[Subflow | None, float]:
        """The path for the next block or, if none takes one now, when one may."""
        best, due, capacity = self.in_use[0], float("inf"), 0.0
        for subflow in self.in_use:
            if subflow is not best and due - now + waiting / capacity < _spill_seconds(best):
                break
            rows, ready_at = subflow.allowance(now)
            if rows:
                return subflow, now
            due, capacity = min(due, ready_at), capacity + subflow.capacity
        return None, due

    def _choose(self, now: float) -> None:
        best = self.usable[0]
        self.in_use, capacity = [best], best.capacity
        for subflow, backlog in zip(self.usable[1:], self._backlogs, strict=False):
            if backlog / capacity <= max(_delay(subflow, now) - best.delay, _spill_seconds(best)):
                break
            self.in_use.append(subflow)
            capacity += subflow.capacity


def _living(subflows: list[Subflow], now: float) -> list[Subflow]:
    free = [each for each in subflows if not each.leg.is_metered]
    if living := [each for each in free if each.health.is_alive(now)]:
        return living
    for each in free:
        if each.health.is_alive(now, LASTING) or now - each.health.unanswered_since < LEAST_METERED_WAIT:
            return []
    return [each for each in subflows if each.health.is_alive(now)]


def _delay(subflow: Subflow, now: float) -> float:
    """A path that has lately failed may well do so again, and cost the time that it takes to notice."""
    health = subflow.health
    return subflow.delay + (LASTING * health.timeout if health.is_shaky(now) else 0.0)


def _spill_seconds(best: Subflow) -> float:
    return SPILL_BLOCKS * best.maker.shape.budget.block_fill
