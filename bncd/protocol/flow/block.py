"""A block of batches as one node holds it, and what each next hop has of it."""

from __future__ import annotations

import math
from collections.abc import Iterable

from bncd.protocol.flow._native import Batches, Progress
from bncd.protocol.wire import Description, Traffic

MAX_BLOCKS = 4096  # of one flow: a second of 1 Gbit/s
BATCH_OVERHEAD = 400  # bytes of bookkeeping, charged to the memory budget with the batch's basis


class Block(Batches):
    """The rows of one block. Each outflow tracks what its own next hop has of them."""

    __slots__ = ("_holders", "description", "is_sparse", "packed", "size", "traffic")

    def __init__(
        self, number: int, description: Description, born: float, deadline: float, now: float
    ) -> None:
        self.description, self.size, self.packed = description, description.size, description.pack()
        super().__init__(number, self.packed, born, deadline, now)
        self.traffic, self.is_sparse = description.traffic, description.traffic is Traffic.SPARSE
        self._holders = 0

    @property
    def is_whole(self) -> bool:
        return 0 < self.size <= self.rank

    def describe(self, description: Description) -> None:
        self.description, self.size, self.packed = description, description.size, description.pack()
        self.redescribe(self.packed)

    def hold(self) -> None:
        """Keeps the rows in memory until a matching call of `let_go`."""
        self._holders += 1

    def let_go(self) -> None:
        self._holders -= 1
        if not self._holders:
            self.drop_rows()


def held_bytes(blocks: Iterable[Block]) -> int:
    """What some blocks take of the memory budget."""
    return sum([each.row_bytes + each.block_size * (BATCH_OVERHEAD + each.batch_size**2) for each in blocks])


class BlockProgress:
    """What one next hop has of one block."""

    __slots__ = ("batches", "block", "is_ready", "is_shared", "ready_at")

    def __init__(self, block: Block) -> None:
        self.block = block
        self.batches = [Progress(block, index) for index in range(block.block_size)]
        self.is_ready = False  # no more of the block is expected soon, so its redundancy can be planned
        self.ready_at = math.inf
        self.is_shared = False  # its rows go as group frames
        block.hold()

    @property
    def is_lacking(self) -> bool:
        return any([batch.lacking for batch in self.batches])  # noqa: C419  (a list is faster for one batch)

    def mark_ready(self, now: float) -> None:
        self.is_ready, self.ready_at = True, now

    def mark_shared(self, is_shared: bool) -> None:
        self.is_shared = is_shared

    def reopen(self, late: bytes) -> None:
        """Marks the batches of late rows as unplanned, since the packets planned earlier lack them."""
        self.is_ready = False
        for index in set(late):
            batch = self.batches[index]
            if batch.is_planned:
                batch.assume(batch.rank - late.count(index))

    def close(self) -> None:
        for batch in self.batches:
            batch.abandon()
        self.block.let_go()
