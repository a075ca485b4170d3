"""Simulates a line network at the level of ranks: which packets arrive, but not what they hold."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from bncd.arguments import callback, listed, switch, whole
from bncd.channel import Channel, LossProcess, fit
from bncd.lab.replay import LossTrace, Replay
from bncd.lab.senders import BlockSender, Integers, PlanMemo, StreamSender
from bncd.lab.specs import AnyChannel
from bncd.schedule import allocate, plan_ar_ibi, plan_br_bi
from bncd.schedule.interleaving import dispersion_code
from bncd.schedule.limits import MAX_BATCHES, MAX_PACKETS, MAX_RANK
from bncd.schedule.rank import FIELD_SIZE

Sender = BlockSender | StreamSender

SCHEMES = ("ar-ibi", "br-bi", "ar-si", "forward")
MAX_BATCH_SIZE, MAX_BLOCK_SIZE, MAX_BLOCK_PACKETS = MAX_RANK, MAX_BATCHES, MAX_PACKETS
# Far beyond any real chain or study. They only keep a slip of the finger from filling memory or never ending.
MAX_HOPS, MAX_BLOCKS = 1000, 10**9
# Blocks are simulated about this many packets at a time: enough to hide NumPy's overhead, and still cached.
CHUNK_PACKETS = 50_000
# The packets from which a node learns a two-state model of a link that has more states.
LEARNING_PACKETS = 200_000


@dataclass(frozen=True)
class Simulation:
    """For each hop, the rank that arrives per slot and its variance from block to block.

    `buffer` is the most batches that a node held for sending. `delay` is the most slots from when a block
    was ready at a node until its last packet had left.
    """

    throughput: list[float]
    variance: list[float]
    buffer: int
    delay: int


def simulate(
    channels: Sequence[AnyChannel],
    scheme: str | Sequence[str] = "ar-ibi",
    *,
    batch_size: int = 16,
    block_size: int = 8,
    block_packets: int | None = None,
    blocks: int = 10_000,
    seed: int = 0,
    exact: bool = False,
    tune: bool = True,
    measure: str = "neighbours",
    utility: str = "pe1",
    progress: Callable[[int], object] | None = None,
) -> Simulation:
    """Sends `blocks` blocks over one link for each of `channels`.

    `scheme` is "ar-ibi", "br-bi", "ar-si" or "forward", or one of them for each sending node. A block takes
    `block_packets` slots, by default `batch_size * block_size`. With `exact`, recoded packets are random
    combinations over GF(256) and may add no rank. `tune`, `measure` and `utility` are `interleave`'s.
    `progress` is called with the number of blocks done since it was last called.
    """
    channels = _checked_channels(channels)
    schemes = [scheme] * len(channels) if isinstance(scheme, str) else listed("scheme", scheme, MAX_HOPS)
    check_schemes(schemes, len(channels))
    batch_size = whole("batch_size", batch_size, 1, MAX_BATCH_SIZE)
    block_size = whole("block_size", block_size, 1, MAX_BLOCK_SIZE)
    packets = batch_size * block_size if block_packets is None else block_packets
    packets = whole("block_packets", packets, 1, MAX_BLOCK_PACKETS)
    blocks, seed = whole("blocks", blocks, 1, MAX_BLOCKS), whole("seed", seed, 0)
    exact, tune = switch("exact", exact), switch("tune", tune)
    dispersion_code(measure, utility)  # only ar-ibi would check them
    callback("progress", progress)

    random, *link_randoms = np.random.default_rng(seed).spawn(1 + len(channels))
    turns = np.array(plan_br_bi(range(block_size), packets).sequence)
    round_robin = BlockSender(lambda ranks: np.tile(turns, (len(ranks), 1)))

    @cache
    def adaptive_plans(channel: AnyChannel) -> PlanMemo:
        model = _two_state_model(channel, seed)
        plan = partial(
            plan_ar_ibi, packets=packets, channel=model, tune=tune, measure=measure, utility=utility
        )
        return PlanMemo(lambda ranks: plan(ranks).sequence, packets)

    @cache
    def stream_plans(channel: AnyChannel) -> PlanMemo:
        plan = partial(allocate, packets=packets, channel=_two_state_model(channel, seed), depth=block_size)
        return PlanMemo(lambda ranks: np.arange(block_size).repeat(plan(ranks)).tolist(), packets)

    def sender(name: str, channel: AnyChannel) -> Sender | None:
        if name == "ar-ibi":
            return BlockSender(adaptive_plans(channel))
        if name == "ar-si":
            return StreamSender(stream_plans(channel), block_size, random)
        return round_robin if name == "br-bi" else None

    line = _Line(
        [sender(name, channel) for name, channel in zip(schemes, channels, strict=True)],
        [_Link(*pair) for pair in zip(channels, link_randoms, strict=True)],
        round_robin,
        random if exact else None,
    )
    sums, squares = np.zeros(len(channels)), np.zeros(len(channels))
    chunk = max(CHUNK_PACKETS // packets, 1)
    for done in range(0, blocks, chunk):
        count = min(chunk, blocks - done)
        totals = line.carry(np.full((count, block_size), batch_size))
        sums += totals.sum(axis=1)
        squares += (totals**2).sum(axis=1)
        if progress:
            progress(count)
    return Simulation(
        throughput=(sums / blocks / packets).tolist(),
        variance=(np.maximum(squares / blocks - (sums / blocks) ** 2, 0) / packets**2).tolist(),
        buffer=max((node.buffer for node in line.senders if node), default=0),
        delay=max((node.delay for node in line.senders if node), default=0),
    )


def check_schemes(schemes: Sequence[str], hops: int) -> None:
    if hops == 0:
        raise ValueError("a simulation needs at least one channel")
    for name in schemes:
        if not isinstance(name, str) or name not in SCHEMES:
            raise ValueError(f"there is no scheme {name!r}; choose from {', '.join(SCHEMES)}")
    if len(schemes) != hops:
        raise ValueError(f"{len(schemes)} schemes for {hops} hops; give one, or one for each sending node")


def _checked_channels(channels: Sequence[AnyChannel]) -> list[AnyChannel]:
    channels = listed("channels", channels, MAX_HOPS)
    for channel in channels:
        if not isinstance(channel, AnyChannel):
            raise ValueError(
                f"{channel!r} is not a Channel, a MarkovChannel or a LossTrace; "
                "make one like Channel.parse('10%')"
            )
    return channels


def _two_state_model(channel: AnyChannel, seed: int) -> Channel:
    """What a node plans with. Like the daemon, it sees any link as having two states."""
    if isinstance(channel, Channel):
        return channel
    if isinstance(channel, LossTrace):
        return fitted(channel)
    return fit(LossProcess(channel, np.random.default_rng(seed)).draw(LEARNING_PACKETS)).channel


@lru_cache(maxsize=8)
def fitted(trace: LossTrace) -> Channel:
    """Kept, since a long trace takes longer to fit than to replay."""
    return fit(trace.outcomes).channel


class _Link:
    """Gives each slot a fate, whether or not it is used, so that one seed tries all schemes alike."""

    def __init__(self, channel: AnyChannel, random: np.random.Generator) -> None:
        self._process = (
            Replay(channel, random.random())
            if isinstance(channel, LossTrace)
            else LossProcess(channel, random)
        )
        self._outcomes = b""

    def receive(self, slots: Integers) -> NDArray[np.bool_]:
        """Which of these slots get through. Time then moves on by as many slots."""
        missing = max(int(slots.max()) + 1, slots.size) - len(self._outcomes)
        outcomes = self._outcomes + self._process.draw(max(missing, 0))
        self._outcomes = outcomes[slots.size :]
        return np.frombuffer(outcomes, np.bool_)[slots]


@dataclass
class _Line:
    senders: list[Sender | None]  # None only forwards
    links: list[_Link]
    round_robin: BlockSender
    field_random: np.random.Generator | None

    def carry(self, ranks: Integers) -> Integers:
        """By hop and block, the total rank that arrives."""
        # A source that only forwards sends each of its rows once, as it is.
        batches, slots = self.round_robin.send(ranks)
        alive = slots % (len(slots) // len(ranks)) < ranks[0].sum()
        coded_from, random = ranks, None

        totals = []
        for sender, link in zip(self.senders, self.links, strict=True):
            if sender:
                batches, slots = sender.send(ranks)
                alive = link.receive(slots)
                coded_from, random = ranks, self.field_random
            else:
                alive &= link.receive(slots)
            arrivals = np.bincount(batches, alive, ranks.size).astype(np.int64).reshape(ranks.shape)
            ranks = _spanned(arrivals, coded_from, random) if random else np.minimum(arrivals, coded_from)
            totals.append(ranks.sum(axis=1))
        return np.array(totals)


def _spanned(arrivals: Integers, ranks: Integers, random: np.random.Generator) -> Integers:
    """Draws the rank of random vectors: each is in the span of those before with chance 256^(held - rank)."""
    redundant = float(FIELD_SIZE) ** -np.arange(ranks.max() + 1)
    held = np.zeros_like(ranks)
    for arrival in range(arrivals.max()):
        held += (arrival < arrivals) & (random.random(ranks.shape) >= redundant[ranks - held])
    return held
