"""Repair with feedback: plans on what the next hop still lacks, less what is in flight."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

from bncd.protocol.context import Context
from bncd.protocol.flow._native import Progress
from bncd.protocol.flow.planning import Plan, plan_adaptively
from bncd.protocol.flow.redundancy import Policy, most_packets

MAX_BATCHES, MAX_PACKETS = 16, 128  # in one plan, so that it neither stalls the pacer nor goes stale
GIVE_UP_FACTOR = 2  # times what any plan would spend; a hop that still lacks rank then is refusing the batch


class TopUps:
    """Repair with feedback: plans on what the next hop still lacks, less what is in flight."""

    def __init__(self, context: Context, ready_at: Callable[[Progress], float]) -> None:
        self.urgent: dict[Progress, None] = {}  # to be looked at before the next packet
        self.optional: dict[Progress, None] = {}  # to be looked at when the link has time
        self._context = context
        self._ready_at = ready_at

    def review_now(self, batches: dict[Progress, None]) -> None:
        self.urgent |= batches

    def review_later(self, batches: Iterable[Progress]) -> None:
        self.optional |= dict.fromkeys(batches)

    def clear(self) -> None:
        self.urgent, self.optional = {}, {}

    def worthwhile(self, batch: Progress, policy: Policy, now: float) -> int:
        """Returns how many packets are worth sending beyond those pending.

        A batch that still awaits rows gets none, since a combination sent now would lack those rows.
        """
        waited = now - self._ready_at(batch)
        if waited == -math.inf:
            return 0
        return (
            policy.worthwhile(batch.lacking, batch.rank or 1, batch.block.deadline - now, max(waited, 0.0))
            - batch.pending
        )

    def plan(self, policy: Policy, spare: int, now: float) -> Plan:
        """Plans top-ups, oldest block first. `spare` is how many fit before the queue reaches the horizon."""
        candidates, self.urgent = self.urgent, {}
        if spare > 0:
            candidates, self.optional = candidates | self.optional, {}
        batches: list[Progress] = []
        required = worthwhile = 0
        for batch in sorted([each for each in candidates if each.lacking], key=_oldest_first):
            waited = now - self._ready_at(batch)
            least = max(0, policy.required(batch.lacking, batch.block.deadline - now, waited) - batch.pending)
            most = max(least, self.worthwhile(batch, policy, now))
            if not most or not is_worth_sending(batch, policy):
                continue
            if len(batches) == MAX_BATCHES or required >= MAX_PACKETS:
                self.urgent[batch] = None
                continue
            if least or spare > 0:
                batches.append(batch)
                required += least
                worthwhile += most
            else:
                self.optional[batch] = None
        packets = max(required, min(worthwhile, spare, MAX_PACKETS))
        if packets < worthwhile:
            self.review_later(batches)
        return plan_adaptively(self._context, batches, packets, policy)


def is_worth_sending(batch: Progress, policy: Policy) -> bool:
    return batch.lacking > 0 and batch.sent < GIVE_UP_FACTOR * most_packets(policy.channel, batch.rank)


def is_worth_probing(batch: Progress, policy: Policy) -> bool:
    """Whether a probe may carry this batch. Probes into a dead link must not use up the batch's limit."""
    return batch.sent < most_packets(policy.channel, batch.rank)


def _oldest_first(batch: Progress) -> tuple[float, int, int]:
    return batch.block.born, batch.block.number, batch.index
