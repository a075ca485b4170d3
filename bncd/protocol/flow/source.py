"""A flow that starts here: datagrams wait their turn, and leave as rows at the path's pace."""

from __future__ import annotations

import math

from bncd.coding.framing import Packer
from bncd.protocol import wire
from bncd.protocol.budget import Account, Charge
from bncd.protocol.config import MAX_MESSAGE_BYTES
from bncd.protocol.context import Context
from bncd.protocol.flow.block_maker import BlockMaker
from bncd.protocol.flow.outflow import Outflow
from bncd.protocol.flow.shaping import ROW_OVERHEAD, choose_shape
from bncd.protocol.flow.tunnel import Tunnel
from bncd.protocol.status import Drop, PathStatus

RESHAPE_INTERVAL = 0.05  # as often as path reports come
MAX_QUEUE_BYTES, MAX_QUEUE_MESSAGES = 16 << 20, 65_536
# Once shedding has gone on for some latencies, the queue will not empty and only adds delay. It then shrinks
# to this share of a burst's.
OVERLOAD_WAIT, OVERLOAD_LATENCIES = 1 / 6, 2
LINK_BACKLOG, LINK_BACKLOG_SLOTS = 0.006, 2  # enough that a late wake-up finds work, and no more
LINGER, LINGER_SLOTS = 0.002, 4  # after a row, before one that is not full
BULK_QUEUE_SECONDS, MIN_BULK_QUEUE = 0.05, 32_768  # what a file keeps waiting, to cover a read from its disk
EASY_SECONDS = 0.03  # that one message may take up the path, however long the latency
STEADY, RISING = 0.15, 0.5  # how fast the estimate of the traffic moves


class Source:
    def __init__(
        self, context: Context, tunnel: Tunnel, outflow: Outflow, memory: Account, now: float
    ) -> None:
        self.flow = outflow.flow
        self.tunnel = tunnel
        self.outflow = outflow
        self.deadline = now  # of its next step
        self._context = context
        self._memory = Charge(memory)
        self._packer = Packer(context.first.message)
        self._path = outflow.path(now)
        self._maker = BlockMaker(context, tunnel, outflow, choose_shape(tunnel.config, self._path, 0.0))
        self._shaped_at = self._next_row_at = self._calm_at = self._reviewed_at = now
        self._shed_at, self._overload = -math.inf, 0.0  # the second is the share of the time spent shedding
        self._last_row_at = -math.inf
        self._rows_per_second = 0.0
        self._rows_since_shaping = 0

    @property
    def queue_bytes(self) -> int:
        return self._packer.waiting_bytes

    @property
    def blocks(self) -> int:
        return self._maker.blocks

    @property
    def hop_seconds(self) -> float:
        return self.outflow.estimate.hop_seconds

    @property
    def drained(self) -> bool:
        return not self._packer.count and self._maker.due == math.inf and self.outflow.drained

    @property
    def room(self) -> int:
        allowed = max(int(self._maker.shape.pace * BULK_QUEUE_SECONDS), MIN_BULK_QUEUE)
        return max(0, allowed - self.queue_bytes)

    @property
    def easy_bytes(self) -> float:
        return self.status().capacity * min(EASY_SECONDS, self._maker.shape.budget.one_message)

    def submit(self, messages: list[bytes], arrived: float, lane: int) -> None:
        counters, packer, sizes = self.tunnel.counters, self._packer, list(map(len, messages))
        counters.accepted += len(messages)
        counters.accepted_bytes += sum(sizes)
        if 0 in sizes or max(sizes, default=0) > MAX_MESSAGE_BYTES:
            messages = [message for message in messages if 0 < len(message) <= MAX_MESSAGE_BYTES]
            self._count_shed(Drop.TOO_BIG, len(sizes) - len(messages))
        if (
            packer.waiting_bytes > MAX_QUEUE_BYTES
            or packer.count >= MAX_QUEUE_MESSAGES
            or not self._memory.has_room
        ):
            self._count_shed(Drop.QUEUE_FULL, len(messages))
        elif messages:
            if not packer.count or arrived < self._calm_at:
                self._calm_at = arrived
            packer.push(messages, arrived, lane)
            self.deadline = arrived

    def step(self, now: float) -> None:
        maker, packer = self._maker, self._packer
        if now >= self._shaped_at + RESHAPE_INTERVAL:
            self._reshape(now)
        if now >= maker.due:
            maker.step(now, more_waits=packer.count > 0)
        if now - self._calm_at > LINK_BACKLOG:
            self._shed(now)
        next_row_at = now
        while next_row_at <= now:
            next_row_at = self._cut_rows(now) if packer.count else math.inf
        if not packer.fills(2 * maker.shape.row_bytes):
            self._calm_at = now
        self.deadline = min(next_row_at, maker.due)

    def review(self, now: float) -> None:
        """Called about ten times a second."""
        self._maker.retire_expired(now)
        # A link that has stalled says nothing of whether the path can carry the traffic.
        is_overloaded = (
            now - self._shed_at < self.tunnel.config.latency / 2 and self._last_row_at >= self._reviewed_at
        )
        gain = min((now - self._reviewed_at) / (OVERLOAD_LATENCIES * self.tunnel.config.latency), 1.0)
        self._overload += gain * (is_overloaded - self._overload)
        self._reviewed_at = now
        self._memory.set(self.queue_bytes + self._maker.held_bytes)
        if not self._memory.has_room:
            self._give_back_memory(now)
        if not wire.is_reply(self.flow):
            self.outflow.announce(now)
        self.deadline = now

    def close(self) -> None:
        self._count_shed(Drop.QUEUE_FULL, self._packer.shed(math.inf, math.inf))
        self._memory.set(0)
        self._maker.close()
        self.outflow.close()

    def status(self) -> PathStatus:
        path, shape = self._path, self._maker.shape
        payload_share = shape.row_bytes / (shape.row_bytes + shape.batch_size + ROW_OVERHEAD)
        return PathStatus(
            reported=self.outflow.estimate.is_reported,
            hops=path.hops,
            delay_seconds=path.delay,
            capacity=min(shape.pace, path.capacity) * shape.code_rate * payload_share,
            arriving_share=path.arriving or shape.code_rate,
            row_bytes=shape.row_bytes,
            batch_size=shape.batch_size,
            block_size=shape.block_size,
            code_rate=shape.code_rate,
        )

    def _reshape(self, now: float) -> None:
        # Waiting rows count too, or a shape that is too slow for the traffic would never be left.
        earlier = self._maker.shape
        rows = self._rows_since_shaping + self.queue_bytes // earlier.row_bytes
        demand = min(rows / (now - self._shaped_at), self._path.capacity / (earlier.row_bytes + ROW_OVERHEAD))
        is_rising = demand > self._rows_per_second and self.queue_bytes > earlier.row_bytes
        self._rows_per_second += (RISING if is_rising else STEADY) * (demand - self._rows_per_second)
        self._shaped_at, self._rows_since_shaping = now, 0
        self._path = self.outflow.path(now)
        shape = choose_shape(self.tunnel.config, self._path, self._rows_per_second)
        self._maker.reshape(shape)
        if self._next_row_at > now:
            self._next_row_at = now + (self._next_row_at - now) * earlier.pace / shape.pace

    def _shed(self, now: float) -> None:
        config, budget = self.tunnel.config, self._maker.shape.budget
        if config.bulk or not self._packer.count:
            return
        wait = budget.overload_wait if now - self._shed_at < config.latency / 2 else budget.source_wait
        wait = min(wait, budget.source_wait * (1 - (1 - OVERLOAD_WAIT) * max(0.0, 2 * self._overload - 1)))
        if self._packer.oldest < now - wait and (
            shed := self._packer.shed(now - wait, now - budget.split_wait)
        ):
            self._count_shed(Drop.QUEUE_FULL, shed)
            self._shed_at = now
            text = f"tunnel {self.tunnel.name}: more is offered than the path carries; shedding datagrams"
            self._context.notice(("shed", self.tunnel.name), now, text)

    def _give_back_memory(self, now: float) -> None:
        """Refusing new data is not enough, since what waits grows by its repair rows as it is coded."""
        if self._packer.count and not self.tunnel.config.bulk:
            halfway = (self._packer.oldest + now) / 2
            self._count_shed(Drop.QUEUE_FULL, self._packer.shed(halfway, -math.inf))
            self._memory.set(self.queue_bytes + self._maker.held_bytes)
        text = f"tunnel {self.tunnel.name} has used its share of this node's memory; shedding datagrams"
        self._context.notice(("memory", self.tunnel.name), now, text)

    def _count_shed(self, reason: Drop, count: int) -> None:
        self.tunnel.counters.shed += count
        self._context.drop(reason, count)

    def _cut_rows(self, now: float) -> float:
        """Cut the rows that the pace, the link and the open block allow. Returns when more may follow."""
        maker, packer, outflow, shape = self._maker, self._packer, self.outflow, self._maker.shape
        row_bytes, slot = maker.row_bytes, outflow.link.estimate.slot
        is_full = packer.fills(row_bytes)
        due = self._next_row_at if is_full else max(self._next_row_at, self._last_row_at + self._linger(slot))
        if due > now:
            return due
        link_room = LINK_BACKLOG + LINK_BACKLOG_SLOTS * slot - outflow.backlog
        if link_room < 0:
            return now + max(min(-link_room, LINK_BACKLOG / 2), slot / 2)

        if not maker.is_open:
            maker.begin(now if self.tunnel.config.bulk else packer.oldest, now)
            row_bytes = maker.row_bytes
        self._next_row_at = max(self._next_row_at, now - shape.budget.pace_credit)
        overhead = shape.batch_size + ROW_OVERHEAD
        by_pace = (now - self._next_row_at) * shape.pace * shape.code_rate / (row_bytes + overhead)
        most_rows = min(1 + int(min(by_pace, link_room / slot)), maker.room)
        rows = packer.cut(row_bytes, most_rows, flush=not is_full)
        is_alone = now - self._last_row_at > shape.budget.block_fill / 2
        rows_made = maker.add(rows, now, last=is_alone and not packer.count)

        self._last_row_at = now
        self._rows_since_shaping += len(rows)
        cost = (shape.row_bytes if shape.crowded else maker.longest_row) + overhead
        self._next_row_at += rows_made * cost / shape.pace
        return now

    def _linger(self, slot: float) -> float:
        shape = self._maker.shape
        if shape.code_rate < 1:  # a short row then costs as much redundancy as a full one
            return shape.budget.linger
        return min(shape.budget.linger, max(LINGER, LINGER_SLOTS * slot))
