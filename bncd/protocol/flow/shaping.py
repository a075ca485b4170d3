"""Chooses a source's blocks, code rate and pace from its traffic, its latency and the path."""

from __future__ import annotations

import math
from functools import lru_cache, partial
from typing import NamedTuple

from bncd.channel import Channel
from bncd.coding.outer import USUAL_SPAN
from bncd.protocol import wire
from bncd.protocol.config import MAX_BATCH_SIZE, MAX_BLOCK_SIZE, MAX_LATENCY, MAX_MTU, TunnelConfig
from bncd.protocol.flow.redundancy import most_packets, rounded
from bncd.protocol.latency import USABLE_SHARE, LatencyBudget, divide_latency
from bncd.protocol.link.interfaces import MAX_LOSS, NEGLIGIBLE_LOSS
from bncd.protocol.link.reporter import LONGEST_WAIT
from bncd.schedule import rank_moments

ROW_OVERHEAD = 28 + wire.PACKET_OVERHEAD + wire.DATA_HEADER.size  # with IPv4 and UDP, but no coefficients
MIN_ROW_BYTES = 32
RISK = 1e-4  # that a row needs more rounds of top-ups than the source leaves time for
MIN_CAPACITY = 1000  # bytes a second: the lowest rate that can be set

# Top-ups repair a small batch as well as a large one, and sooner. Twice the size costs about 1% more in
# coefficients, needs less redundancy for each row, and halves the CPU that goes to blocks. Each size is for
# traffic that makes so many rows while a block fills.
BATCH_SIZES = {0: 16, 20: 32, 120: 64}
# A path under this load can spare that 1%, so it takes the largest size as soon as a smaller one often fills.
ROOMY_LOAD, ROOMY_BATCH_SIZES = 0.9, BATCH_SIZES | {24: 64}
BULK_FILL = 0.025  # seconds, for that choice alone: a file's long latency would only buy it more coefficients
OPEN_LOOP_BATCHES = (32, 24, 16, 12)  # a smaller one loses more to bursts than it gains in time
FEWEST_STORED_ROWS = 8  # with 12, a stored block no longer crosses three hops of 1 Mbit/s in a second
DEEPEST_BLOCK = 16  # interleaving gains next to nothing beyond this
FEW_ROUNDS = 3  # of top-ups on each hop; a path with time for more is open-loop because a relay stores blocks

DEVIATIONS, BULK_DEVIATIONS = 3.0, 5.5  # by which the rank that arrives exceeds the source rows
OVERLOAD_DEVIATIONS = 2.0  # where a wider margin would shed more datagrams than it saves
SHARED_BURSTS = 2.0  # the batches of a block meet the same bursts, so its rank varies more than theirs
WORST_NEWS, MOST_SPREAD = 0.8, 1.5  # bounds on what is believed of the rank that arrives
MIN_CODE_RATE = 0.05

# The estimate of the narrowest link errs by a few percent, so its queue has the last word on the pace.
HEADROOM, BULK_HEADROOM = 0.15, 0.35  # a file minds an idle link more than a queue
SLOWEST_PACE = 0.3  # of the capacity, so that a stale report of a queue cannot stop the source

# Reliable traffic keeps short queues at relays, where lanes take no turns. It minds loss more than delay.
RELIABLE_QUEUE, RELIABLE_ROUNDS = 0.05, 6


class Shape(NamedTuple):
    batch_size: int
    block_size: int
    row_bytes: int
    budget: LatencyBudget
    pace: float  # IP bytes a second, source and repair rows together
    crowded: bool  # some hop has a queue, so small rows should wait to be packed
    code_rate: float = 1.0
    window_seconds: float = 0.0  # how far back repair reaches
    tail_rows: float = 0.0  # the repair that stands in for later blocks when the source falls silent
    most_rows: int = MAX_BATCH_SIZE * MAX_BLOCK_SIZE  # in a block, with its repair

    @property
    def lifetime(self) -> float:
        return self.budget.whole

    @property
    def rows_a_second(self) -> float:
        """How many full rows, source and repair together, the pace allows each second."""
        return self.pace / (self.row_bytes + self.batch_size + ROW_OVERHEAD)


class Forecast(NamedTuple):
    arriving: float
    spread: float
    rows_a_packet: float  # rank sent, for each packet that crosses a link


def reliable_lifetime(path: wire.Path) -> float:
    """The time that lets each hop repair a row several times. It is 0 on a path with no way back."""
    seconds = (path.delay + RELIABLE_ROUNDS * _round_seconds(path)) / USABLE_SHARE
    return 0.0 if path.end is wire.End.ONE_WAY else min(seconds, MAX_LATENCY)


def choose_shape(
    tunnel: TunnelConfig, path: wire.Path, rows_per_second: float, reliable_for: float | None = None
) -> Shape:
    """`reliable_for` is given while the stream has reliable traffic, and is the least lifetime for that."""
    lifetime = max(tunnel.latency, reliable_for or 0.0)
    hops = max(path.hops, 1)
    budget = divide_latency(
        lifetime,
        path.delay,
        hops,
        max(path.queue, 0.0) + repair_seconds(path, RISK),
        open_loop=path.open_loop_hops > 0,
    )
    if reliable_for is not None:
        budget = budget._replace(queue_target=min(budget.queue_target, RELIABLE_QUEUE + 2 * path.delay))
    queue = max(path.queue, 0.0) / budget.queue_target
    headroom = BULK_HEADROOM if tunnel.bulk else HEADROOM
    gain = max(1 + headroom * (1 - queue * max(1.0, queue)), SLOWEST_PACE)
    capacity = max(path.capacity, MIN_CAPACITY)
    if path.open_loop_hops:
        capacity *= gain / (1 + headroom)
        shape_for = partial(_open_loop_shape, tunnel, path, budget, rows_per_second, capacity, queue > 0.5)
        shape = shape_for(BULK_DEVIATIONS if tunnel.bulk else DEVIATIONS)
        if not tunnel.stores_blocks or tunnel.block_packets:
            return shape
        if rows_per_second > shape.rows_a_second * shape.code_rate and not tunnel.bulk:
            shape = shape_for(OVERLOAD_DEVIATIONS)
        return _fitted_to_hop(shape, tunnel)
    filling_rows = rows_per_second * (min(budget.block_fill, BULK_FILL) if tunnel.bulk else budget.block_fill)
    load = rows_per_second * (_row_bytes(path, 0) + ROW_OVERHEAD) / capacity
    sizes = ROOMY_BATCH_SIZES if load < ROOMY_LOAD and not tunnel.bulk else BATCH_SIZES
    batch_size = tunnel.batch_size or max(size for rows, size in sizes.items() if rows <= filling_rows)
    return Shape(
        batch_size=batch_size,
        block_size=tunnel.block_size or 1,
        row_bytes=_row_bytes(path, batch_size),
        budget=budget,
        pace=capacity * gain,
        crowded=queue > 0.5,
    )


def repair_seconds(path: wire.Path, risk: float) -> float:
    """How long all but this share of rows wait for top-ups, if each hop needs as many rounds as the worst."""
    loss = min(max(path.worst.loss, NEGLIGIBLE_LOSS), MAX_LOSS)
    return math.log(risk) / math.log(loss) * _round_seconds(path)


def _round_seconds(path: wire.Path) -> float:
    """What one round of top-ups on each hop takes."""
    return 2 * path.delay + path.hops * LONGEST_WAIT


def _open_loop_shape(
    tunnel: TunnelConfig,
    path: wire.Path,
    budget: LatencyBudget,
    rows_per_second: float,
    capacity: float,
    crowded: bool,
    deviations: float,
) -> Shape:
    open_seconds, wait_seconds = budget.block_fill, budget.repair_wait
    batch_size = tunnel.batch_size or _fitting_batch(capacity * open_seconds / _row_bytes(path, 0))
    is_deep = tunnel.scheme.interleaves and not _has_late_top_ups(tunnel, path, budget)
    batches = round(rows_per_second * open_seconds / batch_size) if is_deep else 1
    block_size = tunnel.block_size or min(max(batches, 1), DEEPEST_BLOCK)

    window_rows = 2 ** (round(2 * math.log2(min(max(rows_per_second * wait_seconds, 2), USUAL_SPAN))) / 2)
    fixed_packets = max(1, tunnel.block_packets // block_size) if tunnel.block_packets else None
    caution = deviations / math.sqrt(window_rows)
    expected = forecast(
        rounded(path.worst), path.open_loop_hops, batch_size, block_size, fixed_packets, caution
    )

    if path.arriving:
        expected = _corrected(expected, path, fixed_packets is not None)
    arriving, spread = expected.arriving, expected.spread
    code_rate = _code_rate(arriving, spread, caution)
    return Shape(
        batch_size=batch_size,
        block_size=block_size,
        row_bytes=_row_bytes(path, batch_size),
        budget=budget,
        pace=capacity if fixed_packets else capacity * expected.rows_a_packet,
        crowded=crowded,
        code_rate=code_rate,
        window_seconds=wait_seconds + open_seconds,
        tail_rows=deviations * math.sqrt(spread * window_rows / code_rate) / max(arriving, MIN_CODE_RATE),
    )


def _has_late_top_ups(tunnel: TunnelConfig, path: wire.Path, budget: LatencyBudget) -> bool:
    """Whether top-ups come, but barely in time. They then earn more from that time than a deep block does."""
    is_topped_up = path.end is wire.End.REACHED and not tunnel.stores_blocks
    return is_topped_up and budget.hop * path.hops < FEW_ROUNDS * _round_seconds(path)


def _fitted_to_hop(shape: Shape, tunnel: TunnelConfig) -> Shape:
    """Keeps a stored block, repair included, to what the narrowest hop sends in its share of the time.

    A longer one expires on the way. That looks like loss and draws more repair, which lengthens the next.
    """
    rows = shape.rows_a_second * shape.budget.stored_block
    most_rows = max(int(rows), tunnel.batch_size or FEWEST_STORED_ROWS)
    block_size = tunnel.block_size or min(shape.block_size, math.ceil(most_rows / shape.batch_size))
    return shape._replace(block_size=block_size, most_rows=most_rows)


def _fitting_batch(rows_in_time: float) -> int:
    """Returns the largest batch that a link sends in its hop's time. A larger one would expire on the way."""
    return next((size for size in OPEN_LOOP_BATCHES if size <= rows_in_time), OPEN_LOOP_BATCHES[-1])


def _corrected(expected: Forecast, path: wire.Path, fixed_packets: bool) -> Forecast:
    """Moves a forecast towards what the destination has measured."""
    # Far worse news means that blocks expire in queues, which more repair would only lengthen.
    surprise = max(path.arriving, WORST_NEWS * expected.arriving) - expected.arriving
    # Good news may only mean a light load, and counts half, unless every block gets the same packets.
    trust = 1.0 if fixed_packets or surprise < 0 else 0.5
    slack = max(0.0, trust * surprise) / max(1 - expected.arriving, 1e-6)
    return Forecast(
        arriving=expected.arriving + trust * surprise,
        spread=expected.spread + trust * (min(path.spread, MOST_SPREAD) - expected.spread),
        rows_a_packet=expected.rows_a_packet + slack * (1 - expected.rows_a_packet),
    )


def _row_bytes(path: wire.Path, batch_size: int) -> int:
    return max(min(path.frame_bytes, MAX_MTU) - wire.DATA_HEADER.size - batch_size, MIN_ROW_BYTES)


def _code_rate(arriving: float, spread: float, caution: float) -> float:
    """The rate c at which a window's rank covers its rows: c = arriving - caution * sqrt(spread * c)."""
    half = caution * math.sqrt(spread) / 2
    return max((math.sqrt(half**2 + arriving) - half) ** 2, MIN_CODE_RATE)


@lru_cache(maxsize=128)
def forecast(
    channel: Channel, hops: int, batch_size: int, depth: int, packets: int | None, caution: float
) -> Forecast:
    """What arrives of a batch sent as `packets` on each hop, or as the number that carries the most.

    A batch keeps the least of what crosses each hop. Adaptive recoding does a little better.
    """
    if channel.loss == 0 and packets is None:
        return Forecast(1.0, 0.0, 1.0)
    limit = packets or most_packets(channel, batch_size)
    means, variances = rank_moments(channel, depth, hops, batch_size, limit)
    arriving = [mean / batch_size for mean in means]
    spread = [SHARED_BURSTS * variance / batch_size for variance in variances]
    choices = [packets] if packets else range(batch_size, limit + 1)
    best = max(choices, key=lambda sent: _code_rate(arriving[sent], spread[sent], caution) / sent)
    return Forecast(arriving[best], spread[best], min(1.0, batch_size / (best * (1 - channel.loss))))
