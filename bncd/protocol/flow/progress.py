"""What one next hop has of one block."""

from __future__ import annotations

import math

from bncd.protocol.flow._native import Progress
from bncd.protocol.flow.block import Block


class BlockProgress:
    """What one next hop has of one block."""

    __slots__ = ("batches", "block", "is_ready", "ready_at")

    def __init__(self, block: Block) -> None:
        self.block = block
        self.batches = [Progress(block, index) for index in range(block.block_size)]
        self.is_ready = False  # no more of the block is expected soon, so its redundancy can be planned
        self.ready_at = math.inf
        block.hold()

    @property
    def is_lacking(self) -> bool:
        return any([batch.lacking for batch in self.batches])  # noqa: C419  (a list is faster for one batch)

    def mark_ready(self, now: float) -> None:
        self.is_ready, self.ready_at = True, now

    def reopen(self, late: bytes) -> None:
        """Marks the batches of late rows as unplanned, since the packets planned earlier do not carry them."""
        self.is_ready = False
        for index in set(late):
            batch = self.batches[index]
            if batch.is_planned:
                batch.assume(batch.rank - late.count(index))

    def close(self) -> None:
        for batch in self.batches:
            batch.abandon()
        self.block.let_go()
