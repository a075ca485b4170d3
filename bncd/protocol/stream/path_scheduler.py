"""Decides which of a stream's paths carry its data.

Delivery is in order, so one block on a slower path holds up all that follows. Such a path is therefore used
only while the better ones alone would queue the data for longer than it takes extra. That queue is reckoned
as if the path were not in use, so that using it does not end the reason for it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from bncd.protocol.latency import USABLE_SHARE
from bncd.protocol.stream.health import LASTING
from bncd.protocol.stream.interference import Interference
from bncd.protocol.stream.subflow import Subflow
from bncd.protocol.wire import End, PathPolicy

INCUMBENT = 0.8  # of its delay counts for the best path, so that noise does not change it
SPILL_BLOCKS = 1.5  # times a block's time to fill: a shorter queue is only the grain of the scheduling
# A path that adds so little is left out while the others can carry this many times the demand.
NEGLIGIBLE, AMPLE = 0.1, 1.2
DEMAND_SECONDS = 0.5  # over which it is averaged
LEAST_METERED_WAIT = 0.3  # of silence on the other paths; a shorter one is not worth paying for


class Demand(NamedTuple):
    offered: int  # bytes, since it was last weighed
    waiting: int  # bytes
    rows: int  # that have left, in all
    is_pressed: bool  # more is offered than the paths carry


class PathScheduler:
    def __init__(self) -> None:
        self.usable: list[Subflow] = []  # the best first
        self.in_use: list[Subflow] = []  # the first few of those
        self._backlogs: list[float] = []  # bytes that would wait, with one path, with two, and so on
        self._weighed_at = self._demand = 0.0  # the second in bytes a second
        self._is_pressed = self._may_interfere = False
        self._interference = Interference()

    def keep_to(self, subflows: list[Subflow]) -> None:
        self.usable = self.in_use = subflows

    def rank(self, subflows: list[Subflow], policy: PathPolicy, latency: float, now: float) -> None:
        best = self.usable[0] if self.usable and self.usable[0] in subflows else subflows[0]
        self._may_interfere = policy.most_paths > 1 and any(each.path.hops > 1 for each in subflows)
        for subflow in subflows:
            subflow.health.expect(policy)
        steady_first = sorted(
            _living(subflows, now), key=lambda each: (each.shown_delay > latency, each.health.is_shaky(now))
        )
        usable = steady_first[: policy.most_paths] or [_likeliest(best, subflows, now)]
        if not policy.is_ranked:
            usable.sort(
                key=lambda each: (each.shown_delay + _penalty(each, now)) * (INCUMBENT if each is best else 1)
            )
        self.usable = usable[:1] + [each for each in usable[1:] if each.delay < USABLE_SHARE * latency]
        self._choose(now)

    def weigh(self, load: Demand, latency: float, now: float) -> None:
        offered, waiting, rows, is_pressed = load
        elapsed, self._weighed_at = now - self._weighed_at, now
        self._demand += min(elapsed / DEMAND_SECONDS, 1) * (offered / elapsed - self._demand)
        self._is_pressed = is_pressed
        self._interference.review(rows, now, is_full=is_pressed, may_interfere=self._may_interfere)
        earlier, self._backlogs, capacity = iter(self._backlogs), [], 0.0
        for subflow in self.usable:
            capacity += subflow.capacity
            backlog = max(next(earlier, 0.0) + offered - capacity * elapsed, waiting)
            self._backlogs.append(capacity * latency if is_pressed else min(backlog, capacity * latency))
        self._choose(now)

    def next_turn(self, waiting: int, now: float) -> tuple[Subflow | None, float]:
        """The path for the next block or, if none takes one now, when one may."""
        best, due, least_queue = self.in_use[0], math.inf, math.inf
        spill, backlog = _spill_seconds(best), waiting / best.capacity
        # A relay's queue is as much a wait as the source's own. Each later path must save some of it.
        queues = {each: max(each.path.queue, 0.0) + (0.0 if each is best else spill) for each in self.in_use}
        for subflow in sorted(self.in_use, key=queues.__getitem__):
            if queues[subflow] > least_queue + due - now + backlog:
                break
            rows, ready_at = subflow.allowance(now)
            if rows:
                return subflow, now
            due, least_queue = min(due, ready_at), min(least_queue, queues[subflow])
        return None, due

    def _choose(self, now: float) -> None:
        best = self.usable[0]
        self.in_use, capacity = [best], best.capacity
        others = [] if self._interference.is_alone else self.usable[1:]
        for subflow, backlog in zip(others, self._backlogs, strict=False):
            extra_delay = subflow.delay + _penalty(subflow, now) - best.delay
            if backlog / capacity <= max(extra_delay, _spill_seconds(best)):
                break
            self.in_use.append(subflow)
            capacity += subflow.capacity
        weighty = [each for each in self.in_use if each.capacity > NEGLIGIBLE * capacity]
        if not self._is_pressed and sum([each.capacity for each in weighty]) > AMPLE * self._demand:
            self.in_use = weighty or self.in_use


def _living(subflows: list[Subflow], now: float) -> list[Subflow]:
    free = [each for each in subflows if not each.first_hop.is_metered]
    if living := [each for each in free if each.health.is_alive(now)]:
        return living
    for each in free:
        if each.health.is_alive(now, LASTING) or now - each.health.unanswered_since < LEAST_METERED_WAIT:
            return []
    return [each for each in subflows if each.health.is_alive(now)]


def _likeliest(best: Subflow, subflows: list[Subflow], now: float) -> Subflow:
    """The path to use while none is answered, as before the first answer or beyond a one-way link."""
    if best.health.answered_at > -math.inf:
        return best
    doubts = {End.BROKEN: 2, End.PENDING: 1}
    return min(
        [best, *subflows], key=lambda each: (doubts.get(each.outflow.end(now), 0), each.first_hop.is_metered)
    )


def _penalty(subflow: Subflow, now: float) -> float:
    """Returns the delay to add for a path that has lately failed: the time to notice another failure."""
    health = subflow.health
    return LASTING * health.timeout if health.is_shaky(now) else 0.0


def _spill_seconds(best: Subflow) -> float:
    return SPILL_BLOCKS * best.maker.shape.budget.block_fill
