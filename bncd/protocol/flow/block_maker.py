"""Puts a source's rows into blocks, adds the outer code's repair, and hands the blocks to the links."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass

from bncd.coding.outer import USUAL_SPAN, Encoder, Window
from bncd.protocol import wire
from bncd.protocol.config import MAX_BATCH_SIZE, MAX_BLOCK_SIZE, Priority
from bncd.protocol.flow.block import MAX_BLOCKS, Block, held_bytes
from bncd.protocol.flow.branches import Branches
from bncd.protocol.flow.shaping import MIN_ROW_BYTES, Shape
from bncd.protocol.flow.tunnel import Tunnel

TAIL_BLOCKS = 3  # spread in time, so that one burst does not take them all
MOST_DEBT = 0.25  # of a block: the repair that may wait for the next one, since a block of its own costs more
MIN_TAIL_ROWS = 0.02  # less is the rounding error of a clean path


@dataclass(slots=True)
class _Held:
    block: Block
    first_row: int
    longest_row: int = 0  # of its source rows


class BlockMaker:
    def __init__(
        self, tunnel: Tunnel, branches: Branches, shape: Shape, encoder: Encoder, first_block: int
    ) -> None:
        """All paths of a stream share the encoder, so it may number rows for others between these blocks."""
        self.shape = shape  # for the next block
        self.due = math.inf
        self._next_number = first_block
        self._tunnel = tunnel
        self._branches = branches
        self._encoder = encoder
        self._held: deque[_Held] = deque()
        self._open: Block | None = None
        self._room = 0  # for source rows in the open block
        self._rows_made = 0  # source and repair
        self._repair_owed = 0.0
        self._tail_blocks = 0
        self._class: tuple[wire.Traffic, Priority | None] = wire.Traffic.DATAGRAMS, None

    @property
    def blocks(self) -> int:
        return len(self._held)

    @property
    def held_bytes(self) -> int:
        return held_bytes([held.block for held in self._held])

    @property
    def is_open(self) -> bool:
        return self._open is not None

    @property
    def row_bytes(self) -> int:
        """The longest row that fits the path, beside the coefficients of the block that will take it."""
        batch_size = self._open.batch_size if self._open else self.shape.batch_size
        return max(self.shape.row_bytes + self.shape.batch_size - batch_size, MIN_ROW_BYTES)

    @property
    def longest_row(self) -> int:
        """The longest row of the latest block, which is the length of each combination of its rows."""
        return self._held[-1].longest_row or self.row_bytes

    def reshape(self, shape: Shape) -> None:
        self.shape = shape

    def classify(self, traffic: wire.Traffic, priority: Priority | None) -> None:
        """Sets what the next blocks say of their contents."""
        self._class = traffic, priority

    @property
    def room(self) -> int:
        """How many source rows the open block still takes."""
        return self._room - self._open.rank if self._open else 0

    def add(self, rows: list[bytes], now: float) -> int:
        """Puts source rows in the open block, and returns how many rows that made, with any repair rows."""
        held, rows_before = self._held[-1], self._rows_made
        self._encoder.extend(rows)
        held.longest_row = max(held.longest_row, *map(len, rows))
        self._tunnel.counters.source_rows += len(rows)
        self._place(held.block, rows, now)
        if held.block.rank >= self._room:
            self.end(now)
        return self._rows_made - rows_before

    def end(self, now: float) -> None:
        """Ends the open block, if there is one, and adds the repair that is owed."""
        if self._open:
            self._end(self._open, now)
            self._settle_debt(now)

    def resend(self, first_row: int, rows: list[bytes], born: float, now: float) -> Block | None:
        """Sends earlier rows again in a new block, as many as fit. Returns None if they are too long."""
        self.end(now)
        longest = max(map(len, rows))
        batch_size = min(self.shape.batch_size + self.shape.row_bytes - longest, len(rows), MAX_BATCH_SIZE)
        if batch_size < 1:
            return None
        window = self._encoder.window(first_row, now)._replace(sources=batch_size)
        block = self._new_block(window, batch_size, 1, born, now)
        block.describe(block.description._replace(size=batch_size))
        self._held[-1].longest_row = longest
        self._place(block, rows[:batch_size], now)
        self._branches.ready(block, now)
        return block

    def step(self, now: float, *, more_waits: bool) -> None:
        """Ends the open block, or sends repair for the last rows before a silence. Call it at `due`."""
        if self._open:
            self.end(now)
        elif more_waits:
            self._await_tail(now)  # the source is held back, not silent
        else:
            self._owe_tail(now)
            self._send_repair_alone(now)

    def retire_expired(self, now: float) -> None:
        while self._held and self._held[0].block.deadline <= now and self._held[0].block is not self._open:
            self._retire_oldest()

    def close(self) -> None:
        self._open = None
        while self._held:
            self._retire_oldest()

    def begin(self, born: float, now: float, most_batches: int = MAX_BLOCK_SIZE) -> Block:
        shape, config = self.shape, self._tunnel.config
        is_fixed = config.block_size or config.block_packets
        block_size = shape.block_size if is_fixed else min(shape.block_size, most_batches)
        window = self._encoder.begin(born + shape.lifetime, now)
        block = self._open = self._new_block(window, shape.batch_size, block_size, born, now)
        positions = min(shape.batch_size * block_size, shape.most_rows) - math.floor(self._repair_owed)
        self._room = max(1, math.floor(positions * shape.code_rate))
        self.due = now + shape.budget.block_fill
        return block

    def _new_block(self, window: Window, batch_size: int, block_size: int, born: float, now: float) -> Block:
        self.retire_expired(now)
        if len(self._held) >= MAX_BLOCKS:
            self._retire_oldest()
        latency = self.shape.lifetime
        description = wire.Description(batch_size, block_size, latency, 0, window.pack(), *self._class)
        block = Block(self._next_number & wire.BLOCK_MASK, description, born, born + latency, now)
        self._next_number += 1
        self._held.append(_Held(block, window.first_row))
        return block

    def _place(self, block: Block, rows: list[bytes], now: float) -> None:
        self._branches.offer(block, block.place(rows), now)
        self._rows_made += len(rows)

    def _end(self, block: Block, now: float) -> None:
        shape, sources = self.shape, block.rank
        room = block.batch_size * block.block_size - sources
        self._repair_owed += sources * (1 / shape.code_rate - 1)
        repairs = room if self._tunnel.config.block_packets else min(room, math.floor(self._repair_owed))
        self._repair_owed = max(0.0, self._repair_owed - repairs)

        span = max(sources, self._recent_rows(now)) if repairs else 0
        first_row, alive, _, _ = Window.unpack(block.description.window)
        window = Window(first_row, alive, sources, span)
        block.describe(block.description._replace(size=sources + repairs, window=window.pack()))
        if repairs:
            self._tunnel.counters.repair_rows += repairs
            self._place(block, self._encoder.repair(window, block.number, repairs), now)
        self._tunnel.counters.count_block(block.batch_size, block.block_size, sources + repairs)
        self._open = None
        self._branches.ready(block, now)

        if sources:
            self._tail_blocks = min(TAIL_BLOCKS, math.ceil(shape.tail_rows - MIN_TAIL_ROWS))
        self._await_tail(now)

    def _await_tail(self, now: float) -> None:
        wait = self.shape.window_seconds / (TAIL_BLOCKS + 3)  # none once the path needs no outer code
        self.due = now + wait if self._tail_blocks and wait else math.inf

    def _owe_tail(self, now: float) -> None:
        self._tail_blocks -= 1
        self._repair_owed += math.ceil(self.shape.tail_rows / TAIL_BLOCKS)
        self._await_tail(now)

    def _settle_debt(self, now: float) -> None:
        if self._repair_owed >= MOST_DEBT * self.shape.batch_size * self.shape.block_size:
            self._send_repair_alone(now)

    def _send_repair_alone(self, now: float) -> None:
        """Sends blocks of only repair rows, for the repair that found no room beside source rows."""
        self.retire_expired(now)  # or `begin` would, and might leave no row to combine
        if self._repair_owed >= 1:
            # More equations than this could never be used.
            self._repair_owed = min(self._repair_owed, self._recent_rows(now) / self.shape.code_rate)
        while self._repair_owed >= 1 and self._recent_rows(now):
            batches = math.ceil(self._repair_owed / self.shape.batch_size)  # more would only thin them out
            self._end(self.begin(now, now, batches), now)

    def _recent_rows(self, now: float) -> int:
        """Counts the latest rows that repair could still save.

        A repair row is as long as the longest row that it combines, so the count stops at one that no longer
        fits.
        """
        next_row, rows = self._encoder.next_row, 0
        since, row_bytes = now - self.shape.window_seconds, self.row_bytes
        for held in reversed(self._held):
            if rows >= USUAL_SPAN or held.block.heard_at < since or held.longest_row > row_bytes:
                break
            rows = next_row - held.first_row
        return min(rows, USUAL_SPAN)

    def _retire_oldest(self) -> None:
        block = self._held.popleft().block
        self._branches.forget(block)
        block.drop_rows()
