"""Turns a policy and what the next hop lacks into a transmission sequence."""

from __future__ import annotations

from bncd.protocol.block import Block, HeldBatch
from bncd.protocol.config import MAX_BLOCK_PACKETS, TunnelConfig
from bncd.protocol.context import Context
from bncd.protocol.redundancy import Policy, most_packets
from bncd.schedule import plan_ar_ibi, plan_br_bi

TOP_UP_BATCHES, TOP_UP_PACKETS = 16, 128  # in one plan, so that it neither stalls the pacer nor goes stale
PATIENCE = 2  # times what any plan would spend: a hop that takes nothing is refusing, not losing
YIELDING = 0.25  # how far a plan moves from its part of the link towards the room in the queue
FADING = 0.6


class _Cadence:
    """How often the source makes rank, judged by its blocks' births, which queues do not disturb."""

    def __init__(self) -> None:
        self._seconds = self._rank = 0.0
        self._previous: tuple[float, int, float] | None = None

    @property
    def seconds_a_rank(self) -> float:
        return self._seconds / self._rank if self._rank else 1.0

    def note(self, born: float, rank: int, useful_seconds: float) -> None:
        """A pause after a block counts only as far as that block could have used it."""
        if self._previous:
            previous_born, previous_rank, previous_useful = self._previous
            if born <= previous_born:
                self._previous = previous_born, previous_rank + rank, previous_useful + useful_seconds
                return
            self._seconds = FADING * self._seconds + min(born - previous_born, previous_useful)
            self._rank = FADING * self._rank + previous_rank
        self._previous = born, rank, useful_seconds


class Planner:
    """`spare` is how many more packets fit before the queue reaches the policy's horizon."""

    def __init__(self, context: Context, tunnel: TunnelConfig) -> None:
        self.short: set[HeldBatch] = set()  # to be looked at before the next packet
        self.wishful: set[HeldBatch] = set()  # to be looked at when the link has time
        self._cadence = _Cadence()
        self._context = context
        self._tunnel = tunnel

    def top_ups(self, policy: Policy, spare: int) -> list[HeldBatch]:
        """Plan on what the next hop still lacks, less what is in flight, oldest block first."""
        candidates = self.short | self.wishful if spare > 0 else self.short
        self.short = set()
        self.wishful -= candidates
        batches: list[HeldBatch] = []
        needed = wished = 0
        for batch in sorted([each for each in candidates if each.passed < each.rank], key=_oldest_first):
            need = max(0, policy.needed[batch.lacking] - batch.pending)
            wish = max(need, policy.wished[batch.lacking] - batch.pending) if batch.block.ready else need
            if not wish or not is_worth_sending(batch, policy):
                continue
            if len(batches) == TOP_UP_BATCHES or needed >= TOP_UP_PACKETS:
                self.short.add(batch)
                continue
            if need or spare > 0:
                batches.append(batch)
                needed += need
                wished += wish
            if wish > need:
                self.wishful.add(batch)
        return self._ar_ibi(batches, max(needed, min(wished, spare, TOP_UP_PACKETS)), policy)

    def once(self, block: Block, policy: Policy, spare: int, packet_seconds: float) -> list[HeldBatch]:
        """Give the block all that it will get: there will be no report to plan on."""
        batches = [batch for batch in block.batches if batch.rows and not batch.planned]
        for batch in block.batches:
            batch.planned = True
        if not batches:
            return []
        packets = self._tunnel.block_packets or self._affordable(batches, policy, spare, packet_seconds)
        if self._tunnel.scheme == "ar-ibi":
            return self._ar_ibi(batches, packets, policy)
        if self._tunnel.block_packets:
            batches = block.batches  # the paper's baseline spends its slots on a lost batch too
        return [batches[k] for k in plan_br_bi([batch.rank for batch in batches], packets).sequence]

    def _affordable(self, batches: list[HeldBatch], policy: Policy, spare: int, packet_seconds: float) -> int:
        """As many packets as the policy wishes, or as the link has time for, but at least one a rank."""
        lacking = [batch.lacking for batch in batches]
        if self._tunnel.scheme == "br-bi":
            lacking = [max(lacking)] * len(batches)
        rank, pending = sum(lacking), sum(batch.pending for batch in batches)
        wished = sum(policy.wished[each] for each in lacking)
        self._cadence.note(batches[0].block.born, rank, wished * packet_seconds)

        # Blocks come unevenly, and one that is starved loses more than one that is spoilt gains.
        # So each gets its part of the link's time, and the room in the queue only corrects that.
        part = min(rank * self._cadence.seconds_a_rank / packet_seconds, wished)
        fair = round(part + YIELDING * (spare + pending - part))
        return max(0, max(rank, min(wished, fair, MAX_BLOCK_PACKETS)) - pending)

    def _ar_ibi(self, batches: list[HeldBatch], packets: int, policy: Policy) -> list[HeldBatch]:
        if not packets:
            return []
        context = self._context
        started = context.stopwatch()
        lacking = [batch.lacking for batch in batches]
        pending = [max(0, batch.pending) for batch in batches]
        # A second iteration and fine-tuning each gain under 0.001 of throughput.
        plan = plan_ar_ibi(lacking, packets, policy.channel, sent=pending, iterations=1, tune=False)
        context.planning.count += 1
        context.planning.seconds += context.stopwatch() - started
        return [batches[k] for k in plan.sequence]


def is_worth_sending(batch: HeldBatch, policy: Policy) -> bool:
    return bool(batch.rows and batch.lacking) and batch.sent < PATIENCE * most_packets(
        policy.channel, batch.rank
    )


def _oldest_first(batch: HeldBatch) -> tuple[float, int]:
    return batch.block.born, batch.label
