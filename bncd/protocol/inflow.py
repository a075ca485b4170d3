"""A flow as it arrives: what a relay and a destination have in common."""

from __future__ import annotations

import heapq
import math
from abc import ABC, abstractmethod
from operator import itemgetter

from bncd.protocol import wire
from bncd.protocol.block import Block, HeldBatch
from bncd.protocol.context import Context
from bncd.protocol.link import Link
from bncd.protocol.status import Drop
from bncd.protocol.tally import Tally
from bncd.protocol.tunnel import Tunnel, epoch_of

MAX_BLOCKS = 4096
STEP_INTERVAL = 0.2
PATH_INTERVAL, REPORTS_PER_PATH = 0.05, 2
PATHS_PER_BEACON = 3
PATH_BYTES = len(wire.Path().pack(bytes(4)))

_batch_of = itemgetter(wire.BATCH_AT)


class Inflow(ABC):
    def __init__(
        self, context: Context, flow: bytes, tunnel: Tunnel, link: Link, hops: int, now: float
    ) -> None:
        self.flow = flow
        self.tunnel = tunnel
        self.link = link  # that it arrives on
        self.hops = hops  # that it has crossed
        self.heard_at = self.deadline = now
        self.lifetime = 0.0  # the longest of any block so far
        self.blocks: dict[int, Block] = {}
        self._context = context
        self._tally = Tally(tunnel.counters)
        self._expiries: list[tuple[float, int]] = []  # a heap of times and block numbers
        self._touched: dict[HeldBatch, int] = {}  # and the serial of the next report at the time
        self._path_due = now
        self._paths_owed = 0

    def take(
        self, number: int, packed: bytes, flags: int, age: float, frames: list[bytes], now: float
    ) -> None:
        """Take data frames of one block and one length. The other arguments are the last frame's."""
        self.heard_at = now
        block = self.blocks.get(number) or self._open(number, packed, now - age, now)
        if isinstance(block, Drop) or self._context.free_bytes < 0:
            self._context.drops[block if isinstance(block, Drop) else Drop.TABLE_FULL] += len(frames)
            return
        if packed != block.packed:
            self._redescribe(block, packed)
        row_bytes, last_batch = len(frames[0]) - wire.ROW_AT, max(map(_batch_of, frames))
        if row_bytes <= block.batch_size or last_batch >= len(block.batches):
            raise wire.MalformedError("a row does not fit its block")

        link, reporter, touched = self.link, self.link.reporter, self._touched
        batches, rows = [], []
        for frame in frames:
            batch, row = block.batches[frame[wire.BATCH_AT]], frame[wire.ROW_AT :]
            if touched.get(batch) != reporter.serial:
                touched[batch] = reporter.serial
                link.owe_rank(now)
            if batch.add(row):
                batches.append(batch)
                rows.append(row)
        reporter.flows[self] = None
        link.counters.redundant += len(frames) - len(rows)
        block.heard_at = now
        block.count_rows(rows)
        self._on_rows(block, batches, rows, flags, now)

    def on_beacon(self, now: float) -> None:
        self.heard_at = now
        self._paths_owed = PATHS_PER_BEACON
        self.link.reporter.flows[self] = None

    def arrive_by(self, link: Link, hops: int) -> None:
        self.link.reporter.flows.pop(self, None)
        self._touched.clear()
        self.link, self.hops = link, hops

    @property
    def has_news(self) -> bool:
        return bool(self._touched or self._paths_owed)

    def report(self, oldest_serial: int, room: int, now: float) -> bytes:
        """The ranks of the batches that packets have lately come for, and at times the path."""
        self._touched = {batch: serial for batch, serial in self._touched.items() if serial >= oldest_serial}
        frames = b""
        if (self._paths_owed or now >= self._path_due) and room >= PATH_BYTES + wire.LEAST_RANKS:
            self._paths_owed = max(0, self._paths_owed - 1)
            self._path_due = now + max(PATH_INTERVAL, REPORTS_PER_PATH * self.link.reporter.wait)
            frames = self._path(now).pack(epoch_of(self.flow))
        if self._touched:
            batches = list(self._touched)
            fitting = (room - len(frames) - wire.RANKS_OVERHEAD) // wire.RANK_BYTES
            if len(batches) > fitting:
                batches = sorted(batches, key=self._touched.__getitem__)[-fitting:]
            frames += wire.pack_ranks(epoch_of(self.flow), [(batch.label, batch.rank) for batch in batches])
        return frames

    def step(self, now: float) -> None:
        self._tally.review(now)
        while self._expiries and self._expiries[0][0] <= now:
            self._retire_oldest()
        self.deadline = now + STEP_INTERVAL

    def close(self) -> None:
        while self._expiries:
            self._retire_oldest()
        self.link.reporter.flows.pop(self, None)

    @property
    def _next_expiry(self) -> float:
        return self._expiries[0][0] if self._expiries else math.inf

    def _open(self, number: int, packed: bytes, born: float, now: float) -> Block | Drop:
        description = wire.Description.unpack(packed)
        expiry = born + self._usable(description.lifetime)
        if expiry <= now or self._context.free_bytes < 0:
            return Drop.EXPIRED if expiry <= now else Drop.TABLE_FULL
        self._check(description)
        if len(self.blocks) >= MAX_BLOCKS:
            self._retire_oldest()
        block = self.blocks[number] = Block(self._context, number, description, born)
        self.lifetime = max(self.lifetime, description.lifetime)
        heapq.heappush(self._expiries, (expiry, number))
        self._tally.watch(block)
        self._on_block(block, now)
        return block

    def _redescribe(self, block: Block, packed: bytes) -> None:
        """A block's packets differ only in that the later ones know how it ended."""
        description, held = wire.Description.unpack(packed), block.description
        same_shape = (description.batch_size, description.block_size) == (held.batch_size, held.block_size)
        if not same_shape or (description.size and held.size):
            raise wire.MalformedError("two packets describe one block differently")
        if description.size:
            self._check(description)
            block.describe(description)

    def _retire_oldest(self) -> None:
        block = self.blocks.pop(heapq.heappop(self._expiries)[1])
        self._tally.count_through(block)
        self._on_retired(block)
        for batch in block.batches:
            self._touched.pop(batch, None)
        block.retire()

    @abstractmethod
    def _usable(self, lifetime: float) -> float:
        """How much of a block's lifetime it is held for."""

    @abstractmethod
    def _check(self, description: wire.Description) -> None:
        """Raise `MalformedError` if this node cannot work with the description."""

    @abstractmethod
    def _on_block(self, block: Block, now: float) -> None: ...

    @abstractmethod
    def _on_rows(
        self, block: Block, batches: list[HeldBatch], rows: list[bytes], flags: int, now: float
    ) -> None:
        """Packets have come, and these of their rows, perhaps none, have raised these batches' ranks."""

    @abstractmethod
    def _on_retired(self, block: Block) -> None: ...

    @abstractmethod
    def _path(self, now: float) -> wire.Path: ...
