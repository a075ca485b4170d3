"""How many packets a batch deserves on a link.

A packet is worth sending while the rank that it is expected to add stays above a threshold. With
time for many rounds of top-ups the threshold is high, and little is wasted. As the round trip grows
towards the hop's share of the latency it falls, until the first plan carries everything, as in the paper.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bncd.channel import Channel
from bncd.protocol.config import MAX_BATCH_SIZE
from bncd.schedule import arrival_tails

RISK = 1e-4  # that a batch is still short when its rounds are used up
SURE = 0.94  # a packet this likely to add rank is sent however busy the link is
MOST_THRIFTY, MOST_LAVISH = 0.4, 0.004  # the range of thresholds for a link with time to spare
MENDING_ROUNDS = 2.0  # with fewer, the outer code must cover this hop
QUEUE_SHARE = 0.4  # of a hop's time, for a plan that has no second round
MIN_HOP_SHARE = 0.25  # of an even share of the latency, when the links' delay leaves less
MAX_LOSS = 0.9  # no worse link is planned for: it would only be flooded
NEGLIGIBLE_LOSS = 0.002


class Policy(NamedTuple):
    """A flow's rules on a link. The tables give packets in all, by the rank that the next hop lacks."""

    channel: Channel
    needed: tuple[int, ...]
    wished: tuple[int, ...]  # sent only while the queue is shorter than `horizon`
    horizon: float
    hop_seconds: float
    rounds: float


def choose_policy(channel: Channel, hop_seconds: float, round_seconds: float, depth: int) -> Policy:
    """`round_seconds` is infinite where there are no top-ups; `depth` is the usual interleaving."""
    channel = rounded(channel)
    rounds = max(1.0, hop_seconds / round_seconds)
    threshold = min(max(RISK ** (1 / rounds), MOST_LAVISH), MOST_THRIFTY)
    return Policy(
        channel=channel,
        needed=packets_by_rank(channel, depth, SURE),
        wished=packets_by_rank(channel, depth, _nearest_half_octave(threshold)),
        horizon=QUEUE_SHARE * hop_seconds / rounds**2,
        hop_seconds=hop_seconds,
        rounds=rounds,
    )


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
def packets_by_rank(channel: Channel, depth: int, threshold: float) -> tuple[int, ...]:
    ranks = range(MAX_BATCH_SIZE + 1)
    if channel.loss == 0:
        return tuple(ranks)
    tails = arrival_tails(channel, depth, most_packets(channel, MAX_BATCH_SIZE), MAX_BATCH_SIZE)
    expected_rank = np.cumsum(tails[:, 1:], axis=1)
    gains = np.diff(expected_rank, axis=0)
    worthwhile = [0, *np.count_nonzero(gains >= threshold * (1 - channel.loss), axis=0).tolist()]
    return tuple(max(rank, worthwhile[rank]) for rank in ranks)


def _nearest_half_octave(threshold: float) -> float:
    return float(2 ** (round(2 * math.log2(threshold)) / 2))
