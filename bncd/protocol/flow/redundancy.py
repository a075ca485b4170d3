"""Decides how many packets to send for a batch on a link.

A packet is sent while the rank that it is expected to add, its gain, exceeds a price:

    price = the cost of a slot / the urgency of the batch

A slot costs little if the link would be idle, and much more if a new row would have had it. A batch is
urgent as far as later rounds of top-ups would come too late, and a little more with each round that it holds
up delivery. So with time for many rounds little is wasted, and with none the first plan carries everything.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

from bncd.channel import Channel
from bncd.protocol.config import MAX_BATCH_SIZE
from bncd.protocol.link.interfaces import MAX_LOSS, NEGLIGIBLE_LOSS
from bncd.protocol.wire import Traffic
from bncd.schedule import worthwhile_packets
from bncd.schedule.schemes import AR_IBI, Scheme

IDLE_COST, BUSY_COST = 0.004, 0.1  # of a slot; a lower second one costs a full link more than it saves
WAITING_URGENCY = 0.008  # for each round that a batch waits, where 1 is that of its last round
# What each kind of traffic adds to the urgency, where a round takes so many slots. It grows with the round,
# up to a limit, and only buys idle slots. For sparse traffic every slot counts as idle.
HASTE = {Traffic.DATAGRAMS: 0.0, Traffic.RELIABLE: 0.04, Traffic.SPARSE: 0.1}
HASTE_SLOTS, MOST_HASTE = 30, 4
SLIGHT_LOSS = 0.02  # with less, few rows wait for repair, so haste is not worth a packet more
SURE = 0.94  # the highest price: a packet this likely to add rank is always sent
SMALL_BATCH_ROUNDS = 2  # a round can repeat a lone row often at little cost, so it counts this many more
QUEUE_SHARE = 0.4  # of a hop's time, for a plan that has no second round

Table = tuple[int, ...]  # packets, by the rank that the next hop lacks


class Tables(dict[int, Table]):
    """Packet counts by price, for one channel and depth of interleaving. Each is made on first use."""

    def __init__(self, channel: Channel, depth: int) -> None:
        self._channel, self._depth = channel, depth

    def packets(self, lacking: int, price: float) -> int:
        return self[round(2 * math.log2(price)) if price < 1 else 0][lacking]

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
    horizon: float  # while the queue is shorter than this, the link counts as idle
    haste: float  # the factor on `HASTE`
    scheme: Scheme
    idle_cost: float = IDLE_COST

    def packets(
        self, lacking: int, rank: int, time_left: float, waited: float, traffic: Traffic
    ) -> tuple[int, int]:
        """Returns how many packets in all to send for the rank that is lacking, if busy and if idle."""
        tables = self.tables
        if not self.is_closed_loop:  # the outer code makes up for what a busy link leaves out
            return tables.packets(lacking, SURE), tables.packets(lacking, self.idle_cost)
        rounds_left = max(time_left - self.reserve, 0.0) / self.hops / self.round_seconds
        too_late = self.channel.loss ** (rounds_left * (1 + SMALL_BATCH_ROUNDS / rank))  # the chance of it
        urgency = min(too_late + WAITING_URGENCY * (1 + waited / self.round_seconds), 1.0)
        idle_urgency = min(urgency + HASTE[traffic] * self.haste, 1.0)
        return tables.packets(lacking, BUSY_COST / urgency), tables.packets(
            lacking, self.idle_cost / idle_urgency
        )


def choose_policy(
    channel: Channel,
    depth: int,
    round_seconds: float,
    hop_seconds: float,
    hops: int,
    reserve: float,
    *,
    is_closed_loop: bool,
    slot: float = math.inf,
    scheme: Scheme = AR_IBI,
) -> Policy:
    channel, rounds = rounded(channel), max(1.0, hop_seconds / round_seconds)
    horizon = QUEUE_SHARE * hop_seconds / rounds**2
    haste = min(round_seconds / slot / HASTE_SLOTS, MOST_HASTE) if channel.loss >= SLIGHT_LOSS else 0.0
    return Policy(
        channel, _tables(channel, depth), round_seconds, is_closed_loop, hops, reserve, horizon, haste, scheme
    )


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


def _table(channel: Channel, depth: int, price: float) -> Table:
    ranks = range(MAX_BATCH_SIZE + 1)
    if channel.loss == 0:
        return tuple(ranks)
    most = most_packets(channel, MAX_BATCH_SIZE)
    worthwhile = worthwhile_packets(channel, depth, price * (1 - channel.loss), most, MAX_BATCH_SIZE)
    return tuple(map(max, ranks, worthwhile))
