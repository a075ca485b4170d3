"""Decides how many packets to send for a batch on a link.

A packet is worth sending while the rank that it is expected to add, its gain, stays above a threshold. With
time for many rounds of top-ups the threshold is high, and little is wasted. As the round trip grows towards
the hop's share of the latency it falls, until the first plan carries everything, as in the paper.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

from bncd.channel import Channel
from bncd.protocol.config import MAX_BATCH_SIZE
from bncd.protocol.link.interfaces import MAX_LOSS, NEGLIGIBLE_LOSS
from bncd.schedule import worthwhile_packets

RISK = 1e-4  # that a batch is still short when its rounds are used up
SURE = 0.94  # a packet this likely to add rank is required, and sent however busy the link is
# So are those down to a lower threshold, if plain repeats would leave more than this share of a batch
# lost, and down to the second if it is overdue. Lower ones cost a full link more than they save.
RESIDUE, OVERDUE = 0.08, 0.125
MOST_GAIN, LEAST_GAIN = 0.7, 0.004  # the range of thresholds for a link with time to spare
# The threshold falls by this factor with each round that a batch waits. Few batches wait long, so this
# costs little, and they are the ones that hold up delivery.
ROUND_FACTOR = 0.35
SMALL_BATCH_ROUNDS = 2  # a round can repeat a lone row often at little cost, so it counts this many more
QUEUE_SHARE = 0.4  # of a hop's time, for a plan that has no second round

Table = tuple[int, ...]  # packets, by the rank that the next hop lacks


class Tables(dict[int, Table]):
    """Packet counts by threshold, for one channel and depth of interleaving. Each is made on first use."""

    def __init__(self, channel: Channel, depth: int) -> None:
        self._channel, self._depth = channel, depth

    def packets(self, lacking: int, threshold: float) -> int:
        return self[round(2 * math.log2(threshold))][lacking]

    def __missing__(self, half_octaves: int) -> Table:
        table = self[half_octaves] = _table(self._channel, self._depth, min(2 ** (half_octaves / 2), SURE))
        return table


@dataclass(slots=True)
class Policy:
    """The parameters of repair for one flow on one link."""

    channel: Channel
    tables: Tables
    round_seconds: float  # infinite where there are no top-ups
    is_closed_loop: bool  # or else the source counts on the first plan alone
    hops: int  # that have yet to share a block's time, with this one
    reserve: float  # of that time, what their delay takes
    horizon: float  # packets that are not required go only while the queue is shorter than this

    def required(self, lacking: int, time_left: float, waited: float) -> int:
        """How many packets in all must be sent for this much rank, however busy the link is.

        Sending just what was lost leaves a part lost again in each round. A batch gets more if it has too few
        rounds left for that, or has `waited` for more rounds than that should take and holds up delivery.
        """
        loss = self.channel.loss
        rounds_left = max(time_left - self.reserve, 0.0) / self.hops / self.round_seconds
        threshold = RESIDUE / max(loss**rounds_left, RESIDUE) if self.is_closed_loop else 1.0
        if waited > 0 and loss ** (waited / self.round_seconds) < RISK:
            threshold = min(threshold, OVERDUE)
        return self.tables.packets(lacking, threshold)

    def worthwhile(self, lacking: int, rank: int = 1, time_left: float = 0.0, waited: float = 0.0) -> int:
        """How many packets in all are worth sending for this much rank.

        They are more the fewer rounds this hop has left, and the more the batch has `waited` in vain.
        """
        rounds_left = max(time_left - self.reserve, 0.0) / self.hops / self.round_seconds
        # A report is lost as often as a packet, and then its round is too.
        plans = 1 + rounds_left * (1 - self.channel.loss) * (1 + SMALL_BATCH_ROUNDS / rank)
        by_time = RISK ** (1 / plans) if self.is_closed_loop else 0.0
        by_waiting = MOST_GAIN * ROUND_FACTOR ** int(waited / self.round_seconds)
        return self.tables.packets(lacking, max(min(by_time, by_waiting), LEAST_GAIN))


def choose_policy(
    channel: Channel,
    depth: int,
    round_seconds: float,
    hop_seconds: float,
    hops: int,
    reserve: float,
    *,
    is_closed_loop: bool,
) -> Policy:
    channel, rounds = rounded(channel), max(1.0, hop_seconds / round_seconds)
    horizon = QUEUE_SHARE * hop_seconds / rounds**2
    return Policy(channel, _tables(channel, depth), round_seconds, is_closed_loop, hops, reserve, horizon)


@lru_cache(maxsize=256)
def rounded(channel: Channel) -> Channel:
    """Rounds a channel's parameters, so that cached tables stay valid while its estimate jitters."""
    if channel.loss < NEGLIGIBLE_LOSS:
        return Channel.independent(0.0)
    if channel.loss > MAX_LOSS:
        return Channel.independent(MAX_LOSS)
    return Channel(*(float(f"{value:.2g}") for value in (channel.p, channel.q, channel.g, channel.b)))


def most_packets(channel: Channel, rank: int) -> int:
    """Returns an upper bound on the packets that any plan would spend on this rank."""
    return math.ceil((2 * rank + 24) / (1 - min(channel.loss, MAX_LOSS)))


@lru_cache(maxsize=64)
def _tables(channel: Channel, depth: int) -> Tables:
    return Tables(channel, depth)


def _table(channel: Channel, depth: int, threshold: float) -> Table:
    ranks = range(MAX_BATCH_SIZE + 1)
    if channel.loss == 0:
        return tuple(ranks)
    most = most_packets(channel, MAX_BATCH_SIZE)
    worthwhile = worthwhile_packets(channel, depth, threshold * (1 - channel.loss), most, MAX_BATCH_SIZE)
    return tuple(map(max, ranks, worthwhile))
