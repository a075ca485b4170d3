"""What a node of the rank simulator sends under each scheme, for many blocks at a time."""

import heapq
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Integers = NDArray[np.int64]
# Takes a block's ranks, and gives the batch of each of its packets.
Planner = Callable[[Iterable[int]], bytes]

# A memo of plans holds about this many packets, which covers the usual ranks at the paper's sizes.
MEMO_PACKETS = 1_000_000
MAX_MEMO_PLANS = 20_000


class Transmission(NamedTuple):
    """Each packet's batch and slot, both numbered on from the first block of the call."""

    batches: Integers
    slots: Integers


def plan_each(planner: Planner, ranks: Integers) -> Integers:
    """Plans many blocks, one by one and in their order."""
    plans = b"".join(map(planner, ranks.tolist()))
    return np.frombuffer(plans, np.uint8).reshape(len(ranks), -1).astype(np.int64)


class PlanMemo:
    """Plans many blocks. Sorted, the same ranks come up again and again, so each is planned only once."""

    def __init__(self, planner: Planner, packets: int) -> None:
        size = min(MEMO_PACKETS // packets, MAX_MEMO_PLANS)
        self._plan = lru_cache(size)(planner)

    def __call__(self, ranks: Integers) -> Integers:
        blocks, batches = ranks.shape
        order = np.argsort(-ranks, axis=1, kind="stable")
        rows = np.take_along_axis(ranks, order, axis=1).astype(np.uint8).view(f"V{batches}")
        plans = b"".join(map(self._plan, rows.ravel().tolist()))
        return np.take_along_axis(order, np.frombuffer(plans, np.uint8).reshape(blocks, -1), axis=1)


class BlockSender:
    """Sends each block in the slots before the next is ready.

    `buffer` is the most batches that it has held for sending, and `delay` the most slots that one took.
    """

    def __init__(self, plans: Callable[[Integers], Integers]) -> None:
        self._plans = plans
        self.buffer = self.delay = 0

    def send(self, ranks: Integers) -> Transmission:
        sequences = self._plans(ranks)
        self.buffer, self.delay = ranks.shape[1], sequences.shape[1]
        return Transmission(_numbered_on(sequences, ranks.shape[1]), np.arange(sequences.size))


class StreamSender:
    """The stream interleaver: L streams take turns, and each batch goes whole to the first that is free.

    A batch's packets are always L slots apart, so it may run on far past the end of its block. `buffer` and
    `delay` are as for `BlockSender`. As a benchmark it is given the best case, in which the batches of a
    block never meet the same burst.
    """

    def __init__(self, plans: PlanMemo, streams: int, random: np.random.Generator) -> None:
        self.buffer = self.delay = 0
        self._plans = plans
        self._random = random
        self._free_slots = list(range(streams))  # a heap, with each stream's next one
        self._unfinished = np.zeros(0, np.int64)  # the last slots of batches from earlier calls

    def send(self, ranks: Integers) -> Transmission:
        blocks, streams = ranks.shape
        batches = _numbered_on(self._plans(ranks), streams)
        slots, packets = len(batches), len(batches) // blocks
        counts: Integers = np.bincount(batches, minlength=ranks.size).reshape(ranks.shape)
        starts: Integers = np.array(self._assign(counts, packets), np.int64).reshape(ranks.shape)
        self._measure(np.arange(blocks) * packets, starts + (counts - 1) * streams, counts > 0, slots)

        # For their losses the batches are shuffled, and then fill one stream after another.
        shuffled = self._random.permutation(ranks.size)
        stream, turn = np.divmod(np.arange(slots), -(-slots // streams))
        return Transmission(shuffled.repeat(counts.ravel()[shuffled]), turn * streams + stream)

    def _assign(self, counts: Integers, packets: int) -> list[int]:
        """The first slot of each batch."""
        free, streams, starts = self._free_slots, len(self._free_slots), []
        for block, block_counts in enumerate(counts.tolist()):
            ready = block * packets
            while free[0] < ready:
                heapq.heapreplace(free, ready + (free[0] - ready) % streams)
            for count in block_counts:
                starts.append(heapq.heapreplace(free, free[0] + count * streams))
        self._free_slots = [slot - len(counts) * packets for slot in free]
        return starts

    def _measure(self, ready: Integers, ends: Integers, sent: NDArray[np.bool_], elapsed: int) -> None:
        self.delay = max(self.delay, int((ends + 1 - ready[:, np.newaxis])[sent].max()))
        last_slots = np.sort(np.concatenate([self._unfinished, ends[sent]]))
        taken = len(self._unfinished) + sent.sum(axis=1).cumsum()
        self.buffer = max(self.buffer, int((taken - last_slots.searchsorted(ready)).max()))
        self._unfinished = last_slots[last_slots >= elapsed] - elapsed


def _numbered_on(sequences: Integers, block_size: int) -> Integers:
    return (sequences + np.arange(len(sequences))[:, np.newaxis] * block_size).ravel()
