"""Repair without feedback: each block gets all that it will get in one plan, as in the paper."""

from __future__ import annotations

from bncd.protocol.config import MAX_BLOCK_PACKETS, TunnelConfig
from bncd.protocol.context import Context
from bncd.protocol.flow._native import Progress
from bncd.protocol.flow.planning import NO_PLAN, Plan, plan_adaptively
from bncd.protocol.flow.redundancy import Policy
from bncd.schedule import plan_br_bi

QUEUE_GAIN = 0.25  # how far a plan moves from its part of the link towards the room in the queue
FADING = 0.6  # at each block, so the last two or three set the cadence


class _Cadence:
    """Measures how often the source makes a row.

    It goes by the times at which blocks were begun, which queues on the way do not disturb.
    """

    def __init__(self) -> None:
        self._seconds = self._rank = 0.0
        self._previous: tuple[float, int, float] | None = None

    @property
    def seconds_a_rank(self) -> float:
        return self._seconds / self._rank if self._rank else 1.0

    def note(self, born: float, rank: int, useful_seconds: float) -> None:
        """Counts a block. A pause after it counts for at most the `useful_seconds` that it could have filled."""
        if self._previous:
            previous_born, previous_rank, previous_useful = self._previous
            if born <= previous_born:
                self._previous = previous_born, previous_rank + rank, previous_useful + useful_seconds
                return
            self._seconds = FADING * self._seconds + min(born - previous_born, previous_useful)
            self._rank = FADING * self._rank + previous_rank
        self._previous = born, rank, useful_seconds


class OnePlan:
    """Repair without feedback: each block gets all its packets in one plan, as in the paper."""

    def __init__(self, context: Context, tunnel: TunnelConfig) -> None:
        self._context = context
        self._tunnel = tunnel
        self._cadence = _Cadence()

    def plan(self, block: list[Progress], policy: Policy, spare: int, packet_seconds: float) -> Plan:
        """Plans all packets of a block. `spare` is how many fit before the queue reaches the policy's horizon."""
        batches = [batch for batch in block if batch.lacking and not batch.is_planned]
        for batch in block:
            batch.mark_planned()
        if not batches:
            return NO_PLAN
        packets = self._tunnel.block_packets or self._affordable(batches, policy, spare, packet_seconds)
        if self._tunnel.scheme == "ar-ibi":
            return plan_adaptively(self._context, batches, packets, policy)
        if self._tunnel.block_packets:
            batches = block  # the paper's baseline spends its slots on a lost batch too
        return batches, bytes(plan_br_bi([batch.rank for batch in batches], packets).sequence)

    def _affordable(self, batches: list[Progress], policy: Policy, spare: int, packet_seconds: float) -> int:
        """Returns how many packets to send: those that are worthwhile and fit the link, and at least the rank."""
        lacking = [batch.lacking for batch in batches]
        if self._tunnel.scheme == "br-bi":
            lacking = [max(lacking)] * len(batches)
        rank, pending = sum(lacking), sum(batch.pending for batch in batches)
        worthwhile = sum(policy.worthwhile(each) for each in lacking)
        self._cadence.note(batches[0].block.born, rank, worthwhile * packet_seconds)

        # Blocks come unevenly, and one that is starved loses more than one that is spoilt gains.
        # So each gets its part of the link's time, and the room in the queue only corrects that.
        part = min(rank * self._cadence.seconds_a_rank / packet_seconds, worthwhile)
        fair = round(part + QUEUE_GAIN * (spare + pending - part))
        return max(0, max(rank, min(worthwhile, fair, MAX_BLOCK_PACKETS)) - pending)
