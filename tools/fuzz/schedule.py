"""The scheduler must be safe on any numbers, and a plan must send what it allocated."""

import contextlib
import math

from bncd.schedule import _native, plan_ar_ibi
from tools.fuzz.channel import some_channel, some_parameters


def some_count(data, usual):
    """Mostly small, so that inputs are quick; now and then at or past a limit."""
    if data.ConsumeIntInRange(0, 15) == 0:
        return data.PickValueInList([-1, 64, 65, 255, 256, 4096, 2**31 - 1])
    return data.ConsumeIntInRange(0, usual)


def some_counts(data, usual, most=70):
    return [some_count(data, usual) for _ in range(data.ConsumeIntInRange(0, most))]


def some_dispersion(data):
    return data.ConsumeBool(), data.ConsumeIntInRange(-1, 4)


def any_arguments(data):
    packets, channel, dispersion = some_count(data, 60), some_parameters(data), some_dispersion(data)
    depth = data.PickValueInList([0.0, 1.0, 2.5, data.ConsumeFloat()])
    ranks, sequence = some_counts(data, 16, most=8), some_counts(data, 6)
    sent = [some_count(data, 30) for _ in ranks] if data.ConsumeBool() else None
    tune = data.ConsumeBool() and packets <= 64  # Algorithm 2 is slow on long blocks
    function, *arguments = data.PickValueInList(
        [
            (_native.plan, ranks, packets, channel, sent, data.ConsumeIntInRange(0, 3), tune, dispersion),
            (_native.allocate, ranks, packets, channel, depth),
            (_native.interleave, sequence),
            (_native.fine_tune, sequence, dispersion),
            (_native.efficiency, sequence, dispersion),
            (_native.arrival_tails, channel, depth, packets, some_count(data, 16)),
            (_native.worthwhile_packets, channel, depth, data.ConsumeFloat(), packets, some_count(data, 16)),
            (_native.rank_moments, channel, depth, some_count(data, 8), some_count(data, 16), packets),
        ]
    )
    with contextlib.suppress(ValueError):
        function(*arguments)


def sound_plan(data):
    ranks = [data.ConsumeIntInRange(0, 64) for _ in range(data.ConsumeIntInRange(1, 64))]
    sent = [data.PickValueInList([0, 0, 1, 20, 1000]) for _ in ranks]
    packets = data.PickValueInList([0, 1, 7, 64, 300, 4096])
    plan = plan_ar_ibi(ranks, packets, some_channel(data), sent=sent, iterations=1, tune=False)
    assert sum(plan.counts) == packets
    assert sorted(plan.sequence) == [batch for batch, count in enumerate(plan.counts) for _ in range(count)]
    assert math.isfinite(plan.expected_rank)


def run(data):
    data.PickValueInList([any_arguments, any_arguments, sound_plan])(data)
