"""Decides when a busy node stops waking for each packet, and serves all that is due once a tick.

A wake-up costs as much as dozens of packets, mostly in cold caches. A tick saves that for a little delay.
"""

from __future__ import annotations

import math
from typing import NamedTuple

SHORTEST_TICK = 0.0012  # below this, the timer's own cost takes the gain
CLEAN_TICK = 0.0036  # on clean links the ticks are most of the delay that bncd adds
# The more a link loses, the more of its data waits for repair, which takes many times as long as a tick.
SECONDS_PER_LOSS = 0.15
LONGEST_TICK = 0.0085  # three span a block, or the wait between reports; a longer one would slow the repair
FULL_LINK_TICK = 0.006  # a tick's packets leave together, and must fit a queue that is already in use
TICK_SHARE = 1 / 30  # of a hop's time, if that is less
TICK_PACKETS = 256  # read and sent together; half of them fit a socket with the usual buffer
BUSY_PACKETS_PER_TICK = 2.5  # read and sent together; with fewer, a tick saves no wake-ups
# Traffic that feels each wait has at most this long for a hop, and gets a tick only under twice the load.
HURRIED_HOP, HURRIED_PACKETS_PER_TICK = 0.06, 5
STARTING_MARGIN = 1.1  # so that traffic right at that limit does not flip the delay to and fro
MEASURING_SECONDS = 0.25  # long enough that one block's burst is not heavy traffic


class Load(NamedTuple):
    """What a node's links and flows ask of its tick."""

    packets: int  # read and sent, as a running total
    hop_seconds: float  # the least of any flow
    loss: float  # the most of any link that carries data
    is_full: bool  # some link's queue or policer limits what the node sends


class Ticker:
    def __init__(self) -> None:
        self.tick = 0.0  # while the traffic is light
        self.review_at = -math.inf  # a node that is not polled by then has no traffic, so this needs no timer
        self.timed_until = -math.inf  # packets are to be handed over singly, each with its own wait
        self._wishes: dict[object, float] = {}  # until when each asker wants that
        self._measured_at, self._packets = -math.inf, 0

    def time_arrivals(self, asker: object, until: float, now: float) -> None:
        """Replaces the asker's earlier wish. Packets that are read together would seem to have come so."""
        self._wishes = {each: end for each, end in self._wishes.items() if end > now}
        self._wishes[asker] = until
        self.timed_until = max(self._wishes.values())

    def review(self, load: Load, now: float) -> None:
        """Chooses the tick from the traffic since the last call."""
        per_second = (load.packets - self._packets) / (now - self._measured_at)
        self._measured_at, self._packets, self.review_at = now, load.packets, now + MEASURING_SECONDS
        tick = min(
            CLEAN_TICK + SECONDS_PER_LOSS * load.loss,
            FULL_LINK_TICK if load.is_full else LONGEST_TICK,
            TICK_SHARE * load.hop_seconds,
            TICK_PACKETS / max(per_second, 1),
        )
        tick = max(tick, SHORTEST_TICK)
        needed = HURRIED_PACKETS_PER_TICK if load.hop_seconds <= HURRIED_HOP else BUSY_PACKETS_PER_TICK
        needed *= 1 if self.tick else STARTING_MARGIN
        self.tick = tick if per_second * tick >= needed else 0.0
