"""Divides a tunnel's latency among all that spends it."""

from __future__ import annotations

from typing import NamedTuple

USABLE_SHARE = 0.95  # the rest covers delay that no node can measure


class LatencyBudget(NamedTuple):
    """All in seconds. A path is open-loop if some hop cannot count on top-ups."""

    hop: float  # that one hop has to make up for its loss
    source_wait: float  # of a burst, before it is coded
    split_wait: float  # of the rest of a datagram that is partly sent
    linger: float  # the most that a row waits to be filled
    block_fill: float  # that a block stays open for more rows
    repair_wait: float  # of the decoder, for the outer code's repair
    queue_target: float  # at the narrowest hop
    pace_credit: float  # unused pace that a burst may draw on
    one_message: float  # that a single message may take up the path


def divide_latency(latency: float, delay: float, hops: int, *, open_loop: bool = False) -> LatencyBudget:
    """`delay` is that of all the links together."""
    # A path that is too long for its latency still gets some time for repair, or nothing would cross.
    spare = max(latency - delay, latency / 4)
    return LatencyBudget(
        hop=spare / hops,
        # One plan a block spends its hops' time in full, while top-ups seldom do.
        source_wait=latency * (0.25 if open_loop else 0.6),
        split_wait=latency * 0.9,
        linger=latency * 0.01,
        # Without top-ups, a large block is what spreads the bursts.
        block_fill=spare / max(hops, 2) / 2 if open_loop else latency * 0.025,
        repair_wait=spare * 0.45,
        queue_target=latency / 8,
        pace_credit=latency * 0.05,
        one_message=latency * 0.03,
    )
