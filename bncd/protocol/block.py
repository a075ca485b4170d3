"""A block of batches as one node holds it, from its first packet until it is too old."""

from __future__ import annotations

from bncd.coding.batch import Batch
from bncd.protocol.context import Context
from bncd.protocol.wire import Description, batch_label

BATCH_OVERHEAD = 400  # bytes of bookkeeping, charged to the memory budget with the batch's basis


class HeldBatch(Batch):
    """A batch, and how far it has got on the way to the next hop."""

    __slots__ = ("block", "index", "label", "passed", "pending", "planned", "sent")

    def __init__(self, block: Block, index: int) -> None:
        super().__init__(block.batch_size)
        self.block = block
        self.index = index
        self.label = batch_label(block.number, index)
        self.passed = 0  # the rank that the next hop has reported, or is assumed to hold
        self.pending = 0  # packets queued or in flight since then
        self.planned = False  # on a link without top-ups: it has had its plan
        self.sent = 0

    @property
    def lacking(self) -> int:
        """The rank that this node holds and the next hop does not."""
        return max(0, self.rank - self.passed)


class Block:
    __slots__ = (
        "_context",
        "batch_size",
        "batches",
        "born",
        "deadline",
        "description",
        "heard_at",
        "number",
        "packed",
        "rank",
        "ready",
        "reopened",
        "row_bytes",
        "size",
        "tallied",
    )

    def __init__(self, context: Context, number: int, description: Description, born: float) -> None:
        self._context = context
        self.number = number
        self.batch_size = description.batch_size
        self.born = self.heard_at = born  # when its oldest datagram reached the source, by this node's clock
        self.deadline = born + description.lifetime
        self.rank = 0
        self.row_bytes = 0
        self.ready = False  # the previous hop has sent its first plan
        self.reopened = False  # by rows that came after its plan
        self.tallied = True  # no tally is waiting for it
        self.describe(description)
        self.batches = [HeldBatch(self, index) for index in range(description.block_size)]
        context.free_bytes -= self._overhead()

    def describe(self, description: Description) -> None:
        self.description = description
        self.packed = description.pack()
        self.size = description.size

    @property
    def whole(self) -> bool:
        return 0 < self.size <= self.rank

    def count_rows(self, rows: list[bytes]) -> None:
        """Its batches have gained these."""
        size = sum(map(len, rows))
        self.rank += len(rows)
        self.row_bytes += size
        self._context.free_bytes -= size

    def release_rows(self) -> None:
        """Nothing more will be sent. The ranks stay, to be reported."""
        for batch in self.batches:
            batch.rows = []
        self._context.free_bytes += self.row_bytes
        self.row_bytes = 0

    def retire(self) -> None:
        self.release_rows()
        self._context.free_bytes += self._overhead()
        self.batches = []  # they point back here, and this spares the cycle collector

    def _overhead(self) -> int:
        return len(self.batches) * (BATCH_OVERHEAD + self.batch_size**2)
