"""The rank that a batch can expect to have at the next node.

Two functions import NumPy when they are called. A node uses neither, and so is spared its memory.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from bncd.arguments import instance, switch, whole
from bncd.channel import Channel
from bncd.schedule import _native
from bncd.schedule.limits import MAX_PACKETS, MAX_RANK, MAX_SLOT, whole_numbers

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

FIELD_SIZE = 256


def worthwhile_packets(
    channel: Channel, depth: float, least_gain: float, max_packets: int, max_rank: int
) -> tuple[int, ...]:
    """For each rank from 0, how many packets of a batch are each expected to add `least_gain` or more."""
    return tuple(_native.worthwhile_packets(channel.parameters, depth, least_gain, max_packets, max_rank))


def rank_moments(
    channel: Channel, depth: float, hops: int, batch_size: int, max_packets: int
) -> tuple[list[float], list[float]]:
    """The means and the variances of the rank that arrives, for 0 to `max_packets` packets on each hop.

    A batch is taken to keep the least of what crosses each hop.
    """
    return _native.rank_moments(channel.parameters, depth, hops, batch_size, max_packets)


def arrival_tails(channel: Channel, depth: float, max_packets: int, max_rank: int) -> NDArray[np.float64]:
    """At [t, r], the chance that at least r of t packets arrive when they are `depth` slots apart."""
    import numpy as np

    tails = _native.arrival_tails(channel.parameters, depth, max_packets, max_rank)
    return np.frombuffer(tails, np.float64).reshape(max_packets + 1, max_rank + 1)


def expected_rank(rank: int, slots: Sequence[int], channel: Channel, *, exact: bool = False) -> float:
    """The rank expected to arrive of a batch whose packets leave in these slots.

    Planning takes i arrivals to give rank min(i, r). With `exact`, they are random combinations over
    GF(256), so now and then one adds nothing.
    """
    import numpy as np

    rank = whole("a rank", rank, 0, MAX_RANK)
    slots = whole_numbers("slots", slots, MAX_PACKETS, "a slot", MAX_SLOT)
    channel, exact = instance("channel", channel, Channel), switch("exact", exact)

    held = np.arange(rank + 1)
    adds_rank = 1 - float(FIELD_SIZE) ** (held - rank) if exact else held < rank
    arrives = np.array([[1 - channel.g], [1 - channel.b]])
    stationary = np.array([[1 - channel.bad_share], [channel.bad_share]])

    chances = stationary * (held == 0)  # by the link's state and the rank held
    for gap in np.diff(sorted(slots), prepend=min(slots, default=0)):
        remembered = (1 - channel.p - channel.q) ** int(gap)
        chances = remembered * chances + (1 - remembered) * stationary * chances.sum(axis=0)
        rising = chances * arrives * adds_rank
        chances += np.roll(rising, 1, axis=1) - rising
    return float(chances.sum(axis=0) @ held)
