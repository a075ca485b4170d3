"""How many packets each batch of a block gets, and in which order they leave."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from bncd.arguments import instance, switch, whole
from bncd.channel import Channel
from bncd.schedule import _native
from bncd.schedule.interleaving import dispersion_code
from bncd.schedule.limits import MAX_BATCHES, MAX_ITERATIONS, MAX_PACKETS, MAX_RANK, whole_numbers

_USUAL_DISPERSION = dispersion_code("neighbours", "pe1")


class Plan(NamedTuple):
    """The batch to send in each slot (from 0), each batch's packets, and the mean rank expected to arrive."""

    sequence: list[int]
    counts: list[int]
    expected_rank: float


def plan_ar_ibi(
    ranks: Sequence[int],
    packets: int,
    channel: Channel,
    *,
    sent: Sequence[int] | None = None,
    iterations: int = 2,
    tune: bool = True,
    measure: str = "neighbours",
    utility: str = "pe1",
) -> Plan:
    """Adaptive recoding with intrablock interleaving: spends `packets` where they add the most rank.

    `sent[k]` packets of batch k are already on their way. They count towards the expected rank, and are
    not part of the plan. A batch of rank 0 gets nothing, unless all have rank 0. Each iteration allocates
    for the spacing that the last one achieved, and the best is kept. The other options are `interleave`'s.
    """
    ranks, packets = _checked_block(ranks, packets)
    if sent is not None:
        sent = whole_numbers("sent", sent, MAX_BATCHES, "a count of packets sent", MAX_PACKETS)
    parameters = instance("channel", channel, Channel).parameters
    iterations = whole("iterations", iterations, 1, MAX_ITERATIONS)
    dispersion = dispersion_code(measure, utility)
    return Plan(*_native.plan(ranks, packets, parameters, sent, iterations, switch("tune", tune), dispersion))


def plan_in_one_pass(ranks: list[int], packets: int, channel: Channel, sent: list[int]) -> Plan:
    """AR-IBI for a node, with no checks, which would cost more than the plan.

    A second iteration and fine-tuning would each gain under 0.001 of throughput.
    """
    return Plan(*_native.plan(ranks, packets, channel.parameters, sent, 1, False, _USUAL_DISPERSION))


def plan_br_bi(ranks: Sequence[int], packets: int) -> Plan:
    """Baseline recoding with block interleaving: the batches take turns, whatever their ranks.

    It knows no channel, so its expected rank is NaN.
    """
    ranks, packets = _checked_block(ranks, packets)
    batches = len(ranks)
    rounds, extra = divmod(packets, batches)
    sequence = list(range(batches)) * rounds + list(range(extra))
    return Plan(sequence, [rounds + 1] * extra + [rounds] * (batches - extra), math.nan)


def allocate(ranks: Sequence[int], packets: int, channel: Channel, depth: float) -> list[int]:
    """The best counts when every batch's packets are `depth` slots apart."""
    return _native.allocate(ranks, packets, channel.parameters, depth)


def _checked_block(ranks: Sequence[int], packets: int) -> tuple[list[int], int]:
    ranks = whole_numbers("ranks", ranks, MAX_BATCHES, "a rank", MAX_RANK)
    whole("the number of batches", len(ranks), 1, MAX_BATCHES)
    return ranks, whole("the number of packets", packets, 0, MAX_PACKETS)
