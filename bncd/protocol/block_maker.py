"""Deals a source's rows into blocks, adds the outer code's repair, and hands them to the link."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass

from bncd.coding.outer import MAX_ALIVE, USUAL_SPAN, Encoder, Window
from bncd.protocol import wire
from bncd.protocol.block import Block
from bncd.protocol.config import MAX_BLOCK_SIZE
from bncd.protocol.context import Context
from bncd.protocol.inflow import MAX_BLOCKS
from bncd.protocol.outflow import Outflow
from bncd.protocol.shaping import Shape
from bncd.protocol.tunnel import Tunnel

TAIL_BLOCKS = 3  # spread in time, so that one burst does not take them all
MOST_DEBT = 0.25  # of a block
MIN_TAIL_ROWS = 0.02  # less is the rounding error of a clean path


@dataclass(slots=True)
class _Held:
    block: Block
    first_row: int
    longest_row: int = 0  # of its source rows


class BlockMaker:
    def __init__(self, context: Context, tunnel: Tunnel, outflow: Outflow, shape: Shape) -> None:
        self.shape = shape  # for the next block
        self.rows_made = 0  # source and repair
        self.due = math.inf
        self._context = context
        self._tunnel = tunnel
        self._outflow = outflow
        self._encoder = Encoder(context.first.row)
        self._number = context.first.block
        self._held: deque[_Held] = deque()
        self._open: Block | None = None
        self._room = 0  # for source rows in the open block
        self._repair_owed = 0.0
        self._tail_blocks = 0

    def __len__(self) -> int:
        return len(self._held)

    @property
    def row_bytes(self) -> int:
        """The longest row that fits the path, beside the coefficients of the block that will take it."""
        batch_size = self._open.batch_size if self._open else self.shape.batch_size
        return self.shape.row_bytes + self.shape.batch_size - batch_size

    @property
    def longest_row(self) -> int:
        """Of the latest block: what each of its combinations costs."""
        return self._held[-1].longest_row or self.row_bytes

    def add(self, row: bytes, born: float, now: float, *, last: bool) -> None:
        """Take a source row. With `last`, its block does not wait for more."""
        block = self._open or self._begin(born, now)
        self._encoder.append(row)
        self._held[-1].longest_row = max(self._held[-1].longest_row, len(row))
        self._tunnel.counters.source_rows += 1
        self._place(block, row)
        if last or block.rank >= self._room:
            self._end(block, now)
            self._settle_debt(now)

    def step(self, now: float, *, more_waits: bool) -> None:
        if now >= self.due:
            if self._open:
                self._end(self._open, now)
                self._settle_debt(now)
            elif more_waits:
                self._await_tail(now)  # the source is held back, not silent
            else:
                self._owe_tail(now)
                self._send_repair_alone(now)
        while self._held and self._held[0].block.deadline <= now and self._held[0].block is not self._open:
            self._retire_oldest()

    def close(self) -> None:
        while self._held:
            self._retire_oldest()

    def _begin(self, born: float, now: float, most_batches: int = MAX_BLOCK_SIZE) -> Block:
        shape, first_row = self.shape, self._encoder.next_row
        if not self._tunnel.config.block_size and not self._tunnel.config.block_packets:
            shape = shape._replace(block_size=min(shape.block_size, most_batches))
        if len(self._held) >= MAX_BLOCKS:
            self._retire_oldest()
        alive = min(first_row - self._held[0].first_row, MAX_ALIVE) if self._held else 0
        window = Window(first_row, alive).pack()
        description = wire.Description(
            shape.batch_size, shape.block_size, self._tunnel.config.latency, 0, window
        )
        block = self._open = Block(self._context, self._number & wire.BLOCK_MASK, description, born)
        block.heard_at = now
        self._number += 1
        self._held.append(_Held(block, first_row))
        positions = shape.batch_size * shape.block_size - math.floor(self._repair_owed)
        self._room = max(1, math.floor(positions * shape.code_rate))
        self.due = now + shape.open_seconds
        return block

    def _place(self, block: Block, row: bytes) -> None:
        position, index = divmod(block.rank, len(block.batches))
        unit_vector = (1 << 8 * position).to_bytes(block.batch_size, "little")
        batch = block.batches[index]
        coded = unit_vector + row
        batch.add(coded)
        block.count_rows([coded])
        self._outflow.offer(block, [batch])
        self.rows_made += 1

    def _end(self, block: Block, now: float) -> None:
        shape, sources = self.shape, block.rank
        room = block.batch_size * len(block.batches) - sources
        self._repair_owed += sources * (1 / shape.code_rate - 1)
        repairs = room if self._tunnel.config.block_packets else min(room, math.floor(self._repair_owed))
        self._repair_owed = max(0.0, self._repair_owed - repairs)

        span = max(sources, self._recent_rows(now)) if repairs else 0
        window = Window.unpack(block.description.window)._replace(sources=sources, span=span)
        block.describe(block.description._replace(size=sources + repairs, window=window.pack()))
        if repairs:
            self._tunnel.counters.repair_rows += repairs
            for row in self._encoder.repair(window, block.number, repairs):
                self._place(block, row)
        self._open = None
        self._outflow.ready(block)

        if sources:
            self._tail_blocks = min(TAIL_BLOCKS, math.ceil(shape.tail_rows - MIN_TAIL_ROWS))
        self._await_tail(now)

    def _await_tail(self, now: float) -> None:
        self.due = now + self.shape.window_seconds / (TAIL_BLOCKS + 3) if self._tail_blocks else math.inf

    def _owe_tail(self, now: float) -> None:
        self._tail_blocks -= 1
        self._repair_owed += math.ceil(self.shape.tail_rows / TAIL_BLOCKS)
        self._await_tail(now)

    def _settle_debt(self, now: float) -> None:
        """A little repair that found no room can go with the next block; a block of its own costs more."""
        if self._repair_owed >= MOST_DEBT * self.shape.batch_size * self.shape.block_size:
            self._send_repair_alone(now)

    def _send_repair_alone(self, now: float) -> None:
        """Blocks for the repair that found no room beside source rows."""
        if self._repair_owed >= 1:
            # More equations than this could never be used.
            self._repair_owed = min(self._repair_owed, self._recent_rows(now) / self.shape.code_rate)
        while self._repair_owed >= 1 and self._recent_rows(now):
            batches = math.ceil(self._repair_owed / self.shape.batch_size)  # more would only thin them out
            self._end(self._begin(now, now, batches), now)

    def _recent_rows(self, now: float) -> int:
        """How many of the latest rows repair could still save. It must fit, as long as the longest."""
        next_row, rows = self._encoder.next_row, 0
        since, row_bytes = now - self.shape.window_seconds, self.row_bytes
        for held in reversed(self._held):
            if rows >= USUAL_SPAN or held.block.heard_at < since or held.longest_row > row_bytes:
                break
            rows = next_row - held.first_row
        return min(rows, USUAL_SPAN)

    def _retire_oldest(self) -> None:
        block = self._held.popleft().block
        self._outflow.forget(block)
        block.retire()
