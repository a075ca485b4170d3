"""A block of batches as one node holds it, from its first packet until it is too old."""

from __future__ import annotations

from collections.abc import Iterable

from bncd.protocol.flow._native import Batches
from bncd.protocol.wire import Description

MAX_BLOCKS = 4096  # of one flow: a second of 1 Gbit/s
BATCH_OVERHEAD = 400  # bytes of bookkeeping, charged to the memory budget with the batch's basis


class Block(Batches):
    """The rows of one block. Each outflow tracks what its own next hop has of them."""

    __slots__ = ("_holders", "description", "packed", "size")

    def __init__(
        self, number: int, description: Description, born: float, deadline: float, now: float
    ) -> None:
        self.description, self.size, self.packed = description, description.size, description.pack()
        super().__init__(number, self.packed, born, deadline, now)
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
