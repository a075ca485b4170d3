"""A plain reading of the paper, to hold the C to."""

import math
from bisect import bisect
from fractions import Fraction
from itertools import combinations, groupby, pairwise

import numpy as np

UTILITY = {"pe1": lambda x: -1 / x, "pe2": lambda x: -1 / x**2, "ln": math.log, "atan": math.atan}


def slots_of(sequence, batch):
    return [slot for slot, owner in enumerate(sequence) if owner == batch]


def algorithm_1(counts, number=Fraction):
    sequence = [None] * sum(counts)
    free = list(range(1, len(sequence) + 1))
    order = sorted((batch for batch, count in enumerate(counts) if count), key=lambda batch: -counts[batch])
    for count, members in groupby(order, key=counts.__getitem__):
        bundle = list(members)
        if count == 1:
            for batch in bundle:
                sequence[free.pop(0) - 1] = batch
            continue
        left = free[0]
        gap = number(free[-1] - left + 1 - len(bundle)) / (count - 1)
        for turn in range(count):
            taken = [_slip(free, left + member + turn * gap) for member in range(len(bundle))]
            for position, batch in zip(sorted(taken), bundle, strict=True):
                sequence[position - 1] = batch
    return sequence


def _slip(free, ideal):
    split = bisect(free, ideal)
    nearest = min(free[max(split - 1, 0) : split + 1], key=lambda position: (abs(position - ideal), position))
    free.remove(nearest)
    return nearest


def efficiency(sequence, measure="neighbours", utility="pe1"):
    total = 0
    for batch in set(sequence):
        slots = slots_of(sequence, batch)
        pairs = pairwise(slots) if measure == "neighbours" else combinations(slots, 2)
        total += sum(UTILITY[utility](later - earlier) for earlier, later in pairs)
    return total


def algorithm_2(sequence, **dispersion):
    """Restarts from the first slot after every swap."""
    while True:
        current = efficiency(sequence, **dispersion)
        for i in range(len(sequence) - 1):
            swapped = [*sequence[:i], sequence[i + 1], sequence[i], *sequence[i + 2 :]]
            if efficiency(swapped, **dispersion) > current + 1e-9:
                sequence = swapped
                break
        else:
            return sequence


def arrival_distribution(channel, gaps):
    """The chance of each number of arrivals, where each packet follows the last by its gap."""
    step = np.array([[1 - channel.p, channel.p], [channel.q, 1 - channel.q]])
    lost = np.array([channel.g, channel.b])
    chances = np.array([[1 - channel.bad_share, channel.bad_share]])
    for gap in gaps:
        whole, part = int(gap), gap % 1
        moved = chances @ np.linalg.matrix_power(step, whole) @ ((1 - part) * np.eye(2) + part * step)
        chances = np.vstack([moved * lost, [0, 0]]) + np.vstack([[0, 0], moved * (1 - lost)])
    return chances.sum(axis=1)


def expected_rank(rank, channel, gaps):
    return sum(chance * min(i, rank) for i, chance in enumerate(arrival_distribution(channel, gaps)))


def allocate(ranks, packets, channel, depths, sent):
    counts = [0] * len(ranks)

    def bid(batch):
        gaps = [len(ranks)] * sent[batch] + [depths[batch]] * counts[batch]
        before = expected_rank(ranks[batch], channel, gaps)
        gain = expected_rank(ranks[batch], channel, [*gaps, depths[batch]]) - before
        return ranks[batch] > 0, round(gain, 11), -len(gaps)

    for _ in range(packets):
        counts[max(range(len(ranks)), key=bid)] += 1
    return counts


def mean_expected_rank(ranks, sequence, channel, sent):
    total = 0
    for batch, rank in enumerate(ranks):
        slots = slots_of(sequence, batch)
        gaps = [len(ranks)] * (sent[batch] + bool(slots)) + list(np.diff(slots))
        total += expected_rank(rank, channel, gaps)
    return total / len(ranks)


def pseudo_depths(sequence, batches):
    every = [slots_of(sequence, batch) for batch in range(batches)]
    return [(slots[-1] - slots[0]) / (len(slots) - 1) if len(slots) > 1 else 1 for slots in every]


def plan(ranks, packets, channel, sent, iterations):
    """The best expected rank of any iteration, and its sequence."""
    depths, tried = [len(ranks)] * len(ranks), []
    for _ in range(iterations):
        sequence = algorithm_2(algorithm_1(allocate(ranks, packets, channel, depths, sent)))
        tried.append((mean_expected_rank(ranks, sequence, channel, sent), sequence))
        depths = pseudo_depths(sequence, len(ranks))
    return max(tried, key=lambda result: result[0])
