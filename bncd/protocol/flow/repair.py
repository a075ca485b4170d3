"""Plans a flow's repair on one link, with feedback or without. Both run the scheme on the missing rank."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

from bncd.protocol.config import MAX_BLOCK_PACKETS, TunnelConfig
from bncd.protocol.context import Context
from bncd.protocol.flow._native import Progress
from bncd.protocol.flow.redundancy import IDLE_COST, Policy, most_packets
from bncd.schedule.schemes import AR_IBI, SchemeError

Plan = tuple[list[Progress], bytes]  # batches, and for each packet the index of its batch among them

NO_PLAN: Plan = [], b""
STAND_IN = f"; {AR_IBI.name} makes such plans instead"  # ends the log's line on a refused plan

MAX_BATCHES, MAX_PACKETS = 16, 128  # in one plan, so that it neither stalls the pacer nor goes stale
GIVE_UP_FACTOR = 2  # times what any plan would spend; a hop that still lacks rank then is refusing the batch

QUEUE_GAIN = 0.25  # how far a plan moves from its part of the link towards the room in the queue
CADENCE_FADING = 0.6  # at each block, so the last two or three set the cadence


def plan_by_scheme(
    context: Context, batches: list[Progress], packets: int, policy: Policy, now: float
) -> Plan:
    if not packets:
        return NO_PLAN
    started = context.stopwatch()
    if len(batches) == 1:
        order = bytes(packets)
    else:
        lacking, pending = [batch.lacking for batch in batches], [batch.pending for batch in batches]
        try:
            order = policy.scheme.plan(lacking, packets, policy.channel, pending)
        except SchemeError as error:
            context.refuse_plan(policy.scheme.name, now, f"{error}{STAND_IN}")
            order = AR_IBI.plan(lacking, packets, policy.channel, pending)
    context.planning.add(context.stopwatch() - started)
    return batches, order


class TopUps:
    """Repair with feedback: plans on what the next hop still lacks, less what is in flight."""

    def __init__(self, context: Context, ready_at: Callable[[Progress], float]) -> None:
        self.urgent: dict[Progress, None] = {}  # to be looked at before the next packet
        self.optional: dict[Progress, None] = {}  # to be looked at when the link has time
        self.sparse: dict[Progress, None] = {}  # to be repaired ahead of all else, as if the link were idle
        self._context = context
        self._ready_at = ready_at

    def review_now(self, batches: Iterable[Progress]) -> None:
        for batch in batches:
            (self.sparse if batch.block.is_sparse else self.urgent)[batch] = None

    def review_later(self, batches: Iterable[Progress]) -> None:
        for batch in batches:
            (self.sparse if batch.block.is_sparse else self.optional)[batch] = None

    def clear(self) -> None:
        self.urgent, self.optional, self.sparse = {}, {}, {}

    def worthwhile(self, batch: Progress, policy: Policy, now: float) -> int:
        """Returns how many packets an idle link would send, beyond those pending."""
        return self._wanted(batch, policy, now)[1] if batch.lacking else 0

    def plan_sparse(self, policy: Policy, now: float) -> list[Plan]:
        batches, self.sparse = sorted(self.sparse, key=_oldest_first), {}
        hopeful = [batch for batch in batches if not _is_hopeless(batch, policy)]
        return [([batch], bytes(max(self.worthwhile(batch, policy, now), 0))) for batch in hopeful]

    def plan(self, policy: Policy, spare: int, now: float) -> Plan:
        """Plans top-ups, oldest block first. `spare` is how many fit before the queue reaches the horizon."""
        candidates, self.urgent = self.urgent, {}
        if spare > 0:
            candidates, self.optional = candidates | self.optional, {}
        batches: list[Progress] = []
        required = worthwhile = 0
        for batch in sorted([each for each in candidates if each.lacking], key=_oldest_first):
            least, most = self._wanted(batch, policy, now)
            if most <= 0 or _is_hopeless(batch, policy):
                continue
            if len(batches) == MAX_BATCHES or required >= MAX_PACKETS:
                self.urgent[batch] = None
                continue
            if least > 0 or spare > 0:
                batches.append(batch)
                required += max(least, 0)
                worthwhile += most
            else:
                self.optional[batch] = None
        packets = max(required, min(worthwhile, spare, MAX_PACKETS))
        if packets < worthwhile:
            self.review_later(batches)
        batches, order = plan_by_scheme(self._context, batches, packets, policy, now)
        # No report would bring back a batch that the scheme has passed over, with nothing in flight.
        self.review_later(
            [each for index, each in enumerate(batches) if not each.pending and index not in order]
        )
        return batches, order

    def _wanted(self, batch: Progress, policy: Policy, now: float) -> tuple[int, int]:
        """Returns the packets to send beyond those pending, on a busy link and on an idle one.

        A batch that still awaits rows gets only the first, since a combination would lack those rows.
        """
        block, waited, pending = batch.block, now - self._ready_at(batch), batch.pending
        busy, idle = policy.packets(
            batch.lacking, batch.rank, block.deadline - now, max(waited, 0.0), block.traffic
        )
        return busy - pending, (busy if waited == -math.inf else idle) - pending


def is_worth_probing(batch: Progress, policy: Policy) -> bool:
    """Whether a probe may carry this batch. Probes into a dead link must not use up the batch's limit."""
    return batch.sent < most_packets(policy.channel, batch.rank)


def _is_hopeless(batch: Progress, policy: Policy) -> bool:
    return batch.sent >= GIVE_UP_FACTOR * most_packets(policy.channel, batch.rank)


def _oldest_first(batch: Progress) -> tuple[float, int, int]:
    return batch.block.born, batch.block.number, batch.index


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
        """Counts a block. A pause after it counts for at most the `useful_seconds` that it could fill."""
        if self._previous:
            previous_born, previous_rank, previous_useful = self._previous
            if born <= previous_born:
                self._previous = previous_born, previous_rank + rank, previous_useful + useful_seconds
                return
            self._seconds = CADENCE_FADING * self._seconds + min(born - previous_born, previous_useful)
            self._rank = CADENCE_FADING * self._rank + previous_rank
        self._previous = born, rank, useful_seconds


class OnePlan:
    """Repair without feedback: each block gets all its packets in one plan, as in the paper."""

    def __init__(self, context: Context, tunnel: TunnelConfig) -> None:
        self._context = context
        self._tunnel = tunnel
        self._cadence = _Cadence()

    def plan(
        self, block: list[Progress], policy: Policy, spare: int, packet_seconds: float, now: float
    ) -> Plan:
        """Plans all packets of a block. `spare` is how many fit before the queue reaches the horizon."""
        batches = [batch for batch in block if batch.lacking and not batch.is_planned]
        for batch in block:
            batch.mark_planned()
        if not batches:
            return NO_PLAN
        if packets := self._tunnel.block_packets:
            batches = block  # as in the paper, the scheme sees the lost batches too
        else:
            packets = self._affordable(batches, policy, spare, packet_seconds)
        return plan_by_scheme(self._context, batches, packets, policy, now)

    def _affordable(self, batches: list[Progress], policy: Policy, spare: int, packet_seconds: float) -> int:
        """Counts the packets to send: those that are worthwhile and fit the link, but at least the rank."""
        lacking = [batch.lacking for batch in batches]
        if not policy.scheme.is_adaptive:
            lacking = [max(lacking)] * len(batches)
        rank, pending = sum(lacking), sum(batch.pending for batch in batches)
        worthwhile = sum(policy.tables.packets(each, IDLE_COST) for each in lacking)
        self._cadence.note(batches[0].block.born, rank, worthwhile * packet_seconds)

        # Blocks come unevenly, and one that is starved loses more than one that is spoilt gains.
        # So each gets its part of the link's time, and the room in the queue only corrects that.
        part = min(rank * self._cadence.seconds_a_rank / packet_seconds, worthwhile)
        fair = round(part + QUEUE_GAIN * (spare + pending - part))
        return max(0, max(rank, min(worthwhile, fair, MAX_BLOCK_PACKETS)) - pending)
