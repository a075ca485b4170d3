"""Cuts what waits at a source into rows, and decides which block and path each row takes.

Sparse lanes get blocks of their own, which pass all others on the way. The other lanes share blocks, and
leave at the pace of the paths. Rows are numbered in one sequence, so only one block is open at a time.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from bncd.coding.outer import Encoder
from bncd.protocol.config import Priority
from bncd.protocol.flow.redundancy import SLIGHT_LOSS
from bncd.protocol.flow.tunnel import Tunnel
from bncd.protocol.sealing.sealer import Sealer
from bncd.protocol.stream.intake import Intake
from bncd.protocol.stream.path_scheduler import PathScheduler
from bncd.protocol.stream.subflow import Subflow
from bncd.protocol.stream.unconfirmed import SentRows
from bncd.protocol.wire import Traffic

GAP_SECONDS = 1.0  # over which the gap between a block's rows is averaged
SPARSE_BLOCKS = 3  # that may follow another at once, after a pause
MOST_SPARSE_QUEUED = 48  # packets; a link that holds more is slower than was thought, so the pace applies


class Cutter:
    def __init__(
        self,
        tunnel: Tunnel,
        intake: Intake,
        encoder: Encoder,
        scheduler: PathScheduler,
        sealer: Sealer | None,
        row_bytes: Callable[[Subflow, float], int],
        on_block: Callable[[SentRows], None],
    ) -> None:
        """`row_bytes` gives the length to cut a path's rows to. `on_block` is told of each new block."""
        self.last_row_at = -math.inf
        self._tunnel, self._encoder, self._scheduler, self._sealer = tunnel, encoder, scheduler, sealer
        self._intake, self._lanes, self._packer = intake, intake.lanes, intake.packer
        self._row_bytes, self._on_block = row_bytes, on_block
        self._filling: SentRows | None = None  # the latest, which grows while its block is open
        self._turn_left = 0  # rows
        self._sparse_from = -math.inf  # when the next sparse block may leave
        self._entry_seconds = self._entry_places = 0.0  # fading sums over rows, each within its block

    @property
    def sparse_due(self) -> float:
        return max(self._lanes.sparse_at, self._sparse_from)

    @property
    def row_gap(self) -> float:
        """How much later each row of a block entered than the one before, on average."""
        return self._entry_seconds / self._entry_places if self._entry_places > 1 else 0.0

    def review(self, elapsed: float) -> None:
        fading = math.exp(-elapsed / GAP_SECONDS)
        self._entry_seconds *= fading
        self._entry_places *= fading

    def leave_unused_path(self, now: float) -> None:
        if (carrier := self._open_path) and carrier not in self._scheduler.in_use:
            carrier.maker.end(now)

    def cut_sparse(self, now: float) -> None:
        """Sends all that the sparse lanes hold, whatever the pace. Call it at `sparse_due`."""
        intake, packer, best = self._intake, self._packer, self._scheduler.in_use[0]
        needs_large_blocks = best.path.open_loop_hops or self._tunnel.config.block_size
        if needs_large_blocks or best.outflow.sparse_queued > MOST_SPARSE_QUEUED:
            intake.load_sparse(now)
            return
        # Where a row is seldom sent twice, other lanes' bytes fill it up, so that it costs no packet.
        is_shared, first_row = best.path.worst.loss < SLIGHT_LOSS, self._encoder.next_row
        self._finish_block(self._open_path or best, now, flush=not is_shared)
        is_beside_others = self._lanes.has_turns or self._encoder.next_row > first_row
        priority, has_more = self._lanes.sparse_priority, True
        intake.load_sparse(now)
        while has_more:
            self._begin(best, min(packer.oldest, now), now, Traffic.SPARSE, priority)
            self._fill(best, best.maker.room, now, flush=False)
            has_more = packer.count > 0 and not best.maker.is_open
            if packer.count and best.maker.is_open:
                if is_shared:
                    intake.load(self._row_bytes(best, now), now)
                self._fill(best, 1, now, flush=True)
            best.maker.end(now)
        # Each sparse block cuts another one short, so beside other traffic they leave less often.
        wait = best.maker.shape.budget.linger if is_beside_others else best.linger
        self._sparse_from = max(self._sparse_from, now - SPARSE_BLOCKS * wait) + wait

    def cut(self, tick: float, now: float) -> float:
        """Cuts the rows of the other lanes that a path and its block allow. Returns when more may follow."""
        intake, in_use = self._intake, self._scheduler.in_use
        if not (self._packer.count or self._lanes.has_turns):
            return math.inf
        is_full = intake.fills(self._row_bytes(in_use[0], now))
        if not is_full and (due := self.last_row_at + in_use[0].linger) > now:
            return due
        subflow, most_rows, due = self._next_turn(now)
        if subflow is None:
            return due
        maker, row_bytes, pause = subflow.maker, self._row_bytes(subflow, now), now - self.last_row_at - tick
        if not maker.is_open:
            self._begin_shared(subflow, now)
        most_rows = min(most_rows, maker.room)
        intake.load(most_rows * row_bytes, now)
        self._fill(subflow, most_rows, now, flush=self._packer.waiting_bytes < row_bytes)

        # A sender that waits for these rows sends no more to fill their block, whose repair waits for that.
        path = subflow.path
        is_awaited = intake.is_reliable and path.worst.loss >= SLIGHT_LOSS and not path.open_loop_hops
        is_last = not intake.count and (is_awaited or pause > maker.shape.budget.block_fill / 2)
        if is_last or (self._turn_left <= 0 and len(in_use) > 1):
            maker.end(now)
        return now

    @property
    def _open_path(self) -> Subflow | None:
        filling = self._filling
        return filling.carrier if filling and filling.carrier.maker.is_open else None

    def _next_turn(self, now: float) -> tuple[Subflow | None, int, float]:
        """A path, and how many rows it takes; or none, and when one may.

        A block's rows are consecutive, so paths that share the load must each take a whole block at once.
        """
        in_use = self._scheduler.in_use
        if len(in_use) == 1:
            rows, due = in_use[0].allowance(now)
            return in_use[0] if rows else None, rows, due
        if carrier := self._open_path:
            return carrier, max(self._turn_left, 1), now
        subflow, due = self._scheduler.next_turn(self._intake.waiting_bytes, now)
        return subflow, subflow.turn if subflow else 0, due

    def _finish_block(self, subflow: Subflow, now: float, *, flush: bool) -> None:
        """Cuts the messages that have had their turn, and ends their block."""
        packer = self._packer
        while packer.count and (flush or packer.waiting_bytes >= self._row_bytes(subflow, now)):
            if not subflow.maker.is_open:
                self._begin_shared(subflow, now)
            self._fill(subflow, subflow.maker.room, now, flush=flush)
        subflow.maker.end(now)

    def _begin_shared(self, subflow: Subflow, now: float) -> None:
        born = now if self._tunnel.config.bulk else min(self._intake.oldest, now)
        traffic = Traffic.RELIABLE if self._intake.is_reliable else Traffic.DATAGRAMS
        self._begin(subflow, born, now, traffic, self._lanes.priority(now))

    def _begin(
        self, subflow: Subflow, born: float, now: float, traffic: Traffic, priority: Priority | None
    ) -> None:
        subflow.maker.classify(traffic, priority)
        block, self._turn_left = subflow.maker.begin(born, now), subflow.turn
        self._filling = SentRows(self._encoder.next_row, [], block, subflow, now)
        self._on_block(self._filling)

    def _fill(self, subflow: Subflow, most_rows: int, now: float, *, flush: bool) -> None:
        """Cuts rows from the packer into the open block."""
        sent, entered = self._filling, now if self._tunnel.config.bulk else min(self._packer.oldest, now)
        rows = self._packer.cut(self._row_bytes(subflow, now), most_rows, flush=flush)
        if not (rows and sent):
            return
        if self._sealer:
            rows = self._sealer.seal(rows, now)
        count = len(rows)
        self._entry_seconds += count * (entered - sent.block.born)
        self._entry_places += count * (sent.block.rank + (count - 1) / 2)
        self._turn_left -= count
        subflow.add(rows, now)
        sent.extend(rows, now)
        self.last_row_at = now
