"""How many packets a batch deserves on a link.

A packet is worth sending while the rank that it is expected to add stays above a threshold. With
time for many rounds of top-ups the threshold is high, and little is wasted. As the round trip grows
towards the hop's share of the latency it falls, until the first plan carries everything, as in the paper.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

from bncd.channel import Channel
from bncd.protocol.config import MAX_BATCH_SIZE
from bncd.protocol.link.interfaces import MAX_LOSS, NEGLIGIBLE_LOSS
from bncd.schedule import worthwhile_packets

RISK = 1e-4  # that a batch is still short when its rounds are used up
SURE = 0.94  # a packet this likely to add rank is required, and sent however busy the link is
MOST_THRIFTY, MOST_LAVISH = 0.7, 0.004  # the thresholds that 26 rounds, and under two, come to by that risk
# The threshold falls by this factor with each round that a batch waits. Few batches wait long, so this
# costs little, and they are the ones that hold up delivery.
ROUND_FACTOR, MOST_ROUNDS = 0.35, 5
QUEUE_SHARE = 0.4  # of a hop's time, for a plan that has no second round

Table = tuple[int, ...]  # packets, by the rank that the next hop lacks


class Policy(NamedTuple):
    """A flow's rules on a link."""

    channel: Channel
    depth: int  # the usual interleaving
    required: Table
    threshold: float  # for the first plan
    round_seconds: float  # infinite where there are no top-ups
    horizon: float  # packets that are not required go only while the queue is shorter than this

    def packets(self, lacking: int, waited: float = 0.0) -> tuple[int, int]:
        """How many packets in all are required for this much rank, and how many are worthwhile.

        The second grows with each round that the batch has `waited` since its block was ready.
        """
        rounds = min(int(waited / self.round_seconds), MOST_ROUNDS)
        threshold = max(self.threshold * ROUND_FACTOR**rounds, MOST_LAVISH)
        return self.required[lacking], packets_by_rank(self.channel, self.depth, threshold)[lacking]


def choose_policy(channel: Channel, hop_seconds: float, round_seconds: float, depth: int) -> Policy:
    rounds = max(1.0, hop_seconds / round_seconds)
    threshold = _nearest_half_octave(min(max(RISK ** (1 / rounds), MOST_LAVISH), MOST_THRIFTY))
    channel = rounded(channel)
    required = packets_by_rank(channel, depth, SURE)
    return Policy(channel, depth, required, threshold, round_seconds, QUEUE_SHARE * hop_seconds / rounds**2)


@lru_cache(maxsize=256)
def rounded(channel: Channel) -> Channel:
    """Nearly the same channel, so that tables outlive the jitter of its estimate."""
    if channel.loss < NEGLIGIBLE_LOSS:
        return Channel.independent(0.0)
    if channel.loss > MAX_LOSS:
        return Channel.independent(MAX_LOSS)
    return Channel(*(float(f"{value:.2g}") for value in (channel.p, channel.q, channel.g, channel.b)))


def most_packets(channel: Channel, rank: int) -> int:
    """More than any table or forecast would spend on this rank."""
    return math.ceil((2 * rank + 24) / (1 - min(channel.loss, MAX_LOSS)))


@lru_cache(maxsize=256)
def packets_by_rank(channel: Channel, depth: int, threshold: float) -> Table:
    ranks = range(MAX_BATCH_SIZE + 1)
    if channel.loss == 0:
        return tuple(ranks)
    most = most_packets(channel, MAX_BATCH_SIZE)
    worthwhile = worthwhile_packets(channel, depth, threshold * (1 - channel.loss), most, MAX_BATCH_SIZE)
    return tuple(map(max, ranks, worthwhile))


def _nearest_half_octave(threshold: float) -> float:
    return float(2 ** (round(2 * math.log2(threshold)) / 2))
