"""Simulates a line network at the level of ranks: which packets arrive, but not what they hold."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bncd.arguments import callback, instance, listed, switch, whole
from bncd.channel import Channel, LossProcess, fit
from bncd.lab.replay import LossTrace, Replay
from bncd.lab.senders import BlockSender, Integers, PlanMemo, Planner, StreamSender, plan_each
from bncd.lab.specs import AnyChannel
from bncd.schedule import Plan, allocate, plan_ar_ibi
from bncd.schedule.importing import import_scheme
from bncd.schedule.interleaving import dispersion_code
from bncd.schedule.limits import MAX_BATCHES, MAX_PACKETS, MAX_RANK
from bncd.schedule.rank import FIELD_SIZE
from bncd.schedule.schemes import AR_IBI, BR_BI, BUILT_IN, Scheme, SchemeFunction, plan_evenly, scheme_name

Sender = BlockSender | StreamSender

MAX_BATCH_SIZE, MAX_BLOCK_SIZE, MAX_BLOCK_PACKETS = MAX_RANK, MAX_BATCHES, MAX_PACKETS
# Far beyond any real chain or study. They only keep a slip of the finger from filling memory or never ending.
MAX_HOPS, MAX_BLOCKS = 1000, 10**9
# Blocks are simulated about this many packets at a time: enough to hide NumPy's overhead, and still cached.
CHUNK_PACKETS = 50_000
# The packets from which a node learns a two-state model of a link that has more states.
LEARNING_PACKETS = 200_000


def _allocate_for_streams(ranks: list[int], packets: int, channel: Channel, sent: list[int]) -> list[int]:
    """Only its counts matter, since `StreamSender` puts each batch's packets a block's depth apart."""
    counts = allocate(ranks, packets, channel, depth=len(ranks))
    return [batch for batch, count in enumerate(counts) for _ in range(count)]


# No real node has these two. The first runs on past a block's end, and the second does not recode.
AR_SI = Scheme("ar-si", _allocate_for_streams)
FORWARD = Scheme("forward", plan_evenly, is_adaptive=False)
SCHEMES = BUILT_IN | {scheme.name: scheme for scheme in (AR_SI, FORWARD)}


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
    scheme: str | SchemeFunction | Sequence[str | SchemeFunction] = "ar-ibi",
    *,
    batch_size: int = 16,
    block_size: int = 8,
    block_packets: int | None = None,
    blocks: int = 10_000,
    seed: int = 0,
    exact: bool = False,
    baum_welch: bool = True,
    tune: bool = True,
    measure: str = "neighbours",
    utility: str = "pe1",
    progress: Callable[[int], object] | None = None,
) -> Simulation:
    """Sends `blocks` blocks over one link for each of `channels`.

    `scheme` is a name like "ar-ibi" or "module:function", or a function of `(ranks, packets, channel, sent)`
    that returns a batch for each slot. A list has one for each sending node. A block takes `block_packets`
    slots, by default `batch_size * block_size`. With `exact`, recoded packets are random combinations over
    GF(256) and may add no rank. Without `baum_welch`, nodes know only the mean loss of their links.
    `tune`, `measure` and `utility` are `interleave`'s.
    `progress` is called with the number of blocks done since it was last called.
    """
    channels = _checked_channels(channels)
    schemes = schemes_for_hops(scheme, len(channels))
    batch_size = whole("batch_size", batch_size, 1, MAX_BATCH_SIZE)
    block_size = whole("block_size", block_size, 1, MAX_BLOCK_SIZE)
    packets = batch_size * block_size if block_packets is None else block_packets
    packets = whole("block_packets", packets, 1, MAX_BLOCK_PACKETS)
    blocks, seed = whole("blocks", blocks, 1, MAX_BLOCKS), whole("seed", seed, 0)
    exact, tune, baum_welch = switch("exact", exact), switch("tune", tune), switch("baum_welch", baum_welch)
    dispersion_code(measure, utility)  # only ar-ibi would check them
    callback("progress", progress)

    random, *link_randoms = np.random.default_rng(seed).spawn(1 + len(channels))
    ar_ibi_in_full = Scheme(AR_IBI.name, partial(_plan_in_full, tune=tune, measure=measure, utility=utility))

    @cache
    def model_of(channel: AnyChannel) -> Channel:
        return _two_state_model(channel, seed) if baum_welch else Channel.independent(channel.loss)

    @cache
    def memo(scheme: Scheme, channel: AnyChannel) -> PlanMemo:
        return PlanMemo(planner(scheme, model_of(channel)), packets)

    def planner(scheme: Scheme, model: Channel) -> Planner:
        return lambda ranks: scheme.plan(list(ranks), packets, model, [0] * block_size)

    turns = np.array(list(planner(BR_BI, Channel.independent(0))([batch_size] * block_size)))
    round_robin = BlockSender(lambda ranks: np.tile(turns, (len(ranks), 1)))

    def sender(scheme: Scheme, channel: AnyChannel) -> Sender | None:
        if scheme is FORWARD:
            return None
        if not scheme.is_adaptive:
            return round_robin
        if scheme is AR_SI:
            return StreamSender(memo(scheme, channel), block_size, random)
        if scheme in BUILT_IN.values():
            return BlockSender(memo(ar_ibi_in_full if scheme is AR_IBI else scheme, channel))
        # A user's scheme is asked about every block, since it may draw lots or remember earlier ones.
        return BlockSender(partial(plan_each, planner(scheme, model_of(channel))))

    line = _Line(
        [sender(*pair) for pair in zip(schemes, channels, strict=True)],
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


def schemes_for_hops(given: object, hops: int) -> list[Scheme]:
    """Each sending node's scheme, from one for all or a list. It imports those that name a module."""
    if hops == 0:
        raise ValueError("a simulation needs at least one channel")
    if isinstance(given, str) or callable(given):
        return [_scheme_of(given)] * hops
    schemes = [_scheme_of(each) for each in listed("scheme", given, MAX_HOPS)]
    if len(schemes) != hops:
        raise ValueError(f"{len(schemes)} schemes for {hops} hops; give one, or one for each sending node")
    return schemes


def _scheme_of(given: object) -> Scheme:
    if callable(given):
        return Scheme(getattr(given, "__name__", type(given).__name__), given)
    name = scheme_name(instance("a scheme", given, str), SCHEMES)
    return SCHEMES.get(name) or import_scheme(name)


def _plan_in_full(ranks: list[int], packets: int, channel: Channel, sent: list[int], **options: Any) -> Plan:
    """Unlike a node, the simulator has time for the second iteration and for Algorithm 2."""
    return plan_ar_ibi(ranks, packets, channel, **options)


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
