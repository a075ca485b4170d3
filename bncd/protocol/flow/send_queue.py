"""The packets that a flow has planned and has yet to send. Each entry is the batch of one packet."""

from __future__ import annotations

from collections.abc import Callable

from bncd.protocol.context import Context
from bncd.protocol.flow import _native
from bncd.protocol.flow._native import Progress
from bncd.protocol.link.interfaces import Run
from bncd.protocol.status import Drop

MAX_QUEUE = 32_768  # packets
MAX_RUN = 128  # packets in one turn on the link

Packing = tuple[bytes, int, int, float, float, bool, float]  # as `pack_run` takes it


class SendQueue:
    def __init__(self, context: Context, on_work: Callable[[], None], *, is_shut: bool = False) -> None:
        """`on_work` is called when packets are added. A queue that `is_shut` takes none."""
        self.rows: list[Progress] = []  # new rows, and plans with no second round
        self.top_ups: list[Progress] = []  # which go before those
        self.sparse: list[Progress] = []  # both kinds of packet for sparse blocks, which go first of all
        self._context, self._on_work, self._is_shut = context, on_work, is_shut

    def __len__(self) -> int:
        return len(self.rows) + len(self.top_ups) + len(self.sparse)

    def add(self, queue: list[Progress], batches: list[Progress], order: bytes) -> None:
        """Adds a packet of `batches[index]` to one of the three, for each index."""
        if len(queue) + len(order) > MAX_QUEUE:
            self._context.drop(Drop.QUEUE_FULL, len(order))
        elif order and not self._is_shut:
            _native.enqueue(queue, batches, order)
            self._on_work()

    def pack(self, packing: Packing, seconds: float, arrival: float, too_late: float) -> Run:
        """Returns the packets that start within these seconds."""
        queue, seed = self.sparse or self.top_ups or self.rows, self._context.rng.getrandbits(64)
        run, expired, too_big = _native.pack_run(queue, packing, seconds, MAX_RUN, arrival, too_late, seed)
        if expired or too_big:
            self._context.drop(Drop.EXPIRED, expired)
            self._context.drop(Drop.TOO_BIG, too_big)
        return run

    def drop_expired(self, now: float) -> None:
        """Drops expired packets, on a link that has no key. On any other, `pack` does that."""
        for queue in self.rows, self.top_ups, self.sparse:
            alive = [batch for batch in queue if batch.block.deadline > now]
            self._context.drop(Drop.EXPIRED, len(queue) - len(alive))
            queue[:] = alive
