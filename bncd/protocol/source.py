"""A flow that starts here: datagrams wait their turn, and leave as rows at the path's pace."""

from __future__ import annotations

import math

from bncd.coding.framing import Packer
from bncd.protocol.block_maker import BlockMaker
from bncd.protocol.config import MAX_MESSAGE_BYTES, TunnelConfig
from bncd.protocol.context import Context
from bncd.protocol.link import Link
from bncd.protocol.outflow import Outflow
from bncd.protocol.shaping import PACKET_OVERHEAD, choose_shape
from bncd.protocol.status import Drop, PathStatus
from bncd.protocol.tunnel import Tunnel, is_reply

RESHAPE_INTERVAL = 0.05
MAX_QUEUE_BYTES, MAX_QUEUE_MESSAGES = 16 << 20, 65_536
OVERLOAD_PATIENCE = 1 / 6  # of a burst's: a queue that never empties only adds delay
SPLIT_WAIT = 0.9  # of the latency, for the rest of a datagram that is partly sent
PACE_CREDIT = 0.05  # of the latency: unused pace that a burst may draw on
LINK_BACKLOG, LINK_BACKLOG_SLOTS = 0.006, 2  # enough that a late wake-up finds work, and no more
LINGER, LINGER_SLOTS, MAX_LINGER_SHARE = 0.002, 4, 0.01  # after a row, before one that is not full
BULK_QUEUE_SECONDS, MIN_BULK_QUEUE = 0.05, 32_768
EASY_SECONDS = 0.03  # that one message may take up the path
EASY_SHARE = 0.03  # of the latency, if that is less
STEADY, RISING = 0.15, 0.5  # how fast the estimate of the traffic moves


class Source:
    def __init__(
        self, context: Context, flow: bytes, tunnel: Tunnel, config: TunnelConfig, link: Link, now: float
    ) -> None:
        self.flow = flow
        self.tunnel = tunnel
        self.outflow = Outflow(context, flow, 0, config, link, now)
        self.deadline = now
        self._context = context
        self._config = config
        self._packer = Packer(context.first.message)
        self._path = self.outflow.path(now)
        self._maker = BlockMaker(context, tunnel, self.outflow, choose_shape(config, self._path, 0.0))
        self._shaped_at = self._next_row_at = self._calm_at = now
        self._last_row_at = -math.inf
        self._rows_per_second = 0.0
        self._rows_since_shaping = 0

    @property
    def queue_bytes(self) -> int:
        return self._packer.waiting_bytes

    @property
    def blocks(self) -> int:
        return len(self._maker)

    @property
    def drained(self) -> bool:
        return not self._packer and self._maker.due == math.inf and self.outflow.drained

    @property
    def room(self) -> int:
        allowed = max(int(self._maker.shape.pace * BULK_QUEUE_SECONDS), MIN_BULK_QUEUE)
        return max(0, allowed - self.queue_bytes)

    @property
    def easy_bytes(self) -> float:
        return self.status().capacity * min(EASY_SECONDS, EASY_SHARE * self._config.latency)

    def submit(self, message: bytes, now: float, lane: int) -> None:
        counters, packer = self.tunnel.counters, self._packer
        counters.accepted += 1
        counters.accepted_bytes += len(message)
        if not 0 < len(message) <= MAX_MESSAGE_BYTES:
            self._count_shed(Drop.TOO_BIG)
        elif packer.waiting_bytes > MAX_QUEUE_BYTES or len(packer) >= MAX_QUEUE_MESSAGES:
            self._count_shed(Drop.QUEUE_FULL)
        else:
            if not packer:
                self._calm_at = now
            packer.push(message, now, lane)
            self.deadline = now

    def step(self, now: float) -> None:
        if now >= self._shaped_at + RESHAPE_INTERVAL:
            self._reshape(now)
        self._maker.step(now, more_waits=bool(self._packer))
        if not self._config.bulk:
            self._shed(now)
        while (next_row_at := self._when_next_row(now)) <= now:
            self._cut_row(now)
        self.deadline = min(next_row_at, self._maker.due, self._shaped_at + 2 * RESHAPE_INTERVAL)

    def close(self) -> None:
        self._maker.close()
        self.outflow.close()

    def status(self) -> PathStatus:
        path, shape = self._path, self._maker.shape
        payload_share = shape.row_bytes / (shape.row_bytes + shape.batch_size + PACKET_OVERHEAD)
        return PathStatus(
            reported=self.outflow.outlook.reported,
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
        shape = self._maker.shape
        rows = self._rows_since_shaping + self.queue_bytes // shape.row_bytes
        demand = min(
            rows / (now - self._shaped_at), self._path.capacity / (shape.row_bytes + PACKET_OVERHEAD)
        )
        smoothing = (
            RISING if demand > self._rows_per_second and self.queue_bytes > shape.row_bytes else STEADY
        )
        self._rows_per_second += smoothing * (demand - self._rows_per_second)
        self._shaped_at, self._rows_since_shaping = now, 0
        self._path = self.outflow.path(now)
        self._maker.shape = choose_shape(self._config, self._path, self._rows_per_second)
        if self._next_row_at > now:
            self._next_row_at = now + (self._next_row_at - now) * shape.pace / self._maker.shape.pace
        if not is_reply(self.flow):
            self.outflow.announce(now)

    def _shed(self, now: float) -> None:
        packer, latency = self._packer, self._config.latency
        if not packer.fills(2 * self._maker.row_bytes):
            self._calm_at = now
        wait = self._maker.shape.patience * max(1 / (1 + (now - self._calm_at) / latency), OVERLOAD_PATIENCE)
        if shed := packer.shed(before=now - wait * latency, split_before=now - SPLIT_WAIT * latency):
            self._count_shed(Drop.QUEUE_FULL, shed)
            text = f"tunnel {self.tunnel.name}: more is offered than the path carries; shedding datagrams"
            self._context.notice(("shed", self.tunnel.name), now, text)

    def _count_shed(self, reason: Drop, count: int = 1) -> None:
        self.tunnel.counters.shed += count
        self._context.drops[reason] += count

    def _when_next_row(self, now: float) -> float:
        if not self._packer:
            return math.inf
        pacer = self.outflow.link.pacer
        excess = self.outflow.backlog - LINK_BACKLOG - LINK_BACKLOG_SLOTS * pacer.slot
        if excess > 0 or self._context.free_bytes < 0:
            return max(pacer.free_at, now + max(min(excess, LINK_BACKLOG / 2), pacer.slot / 2))
        if self._packer.fills(self._maker.row_bytes):
            return self._next_row_at
        linger = MAX_LINGER_SHARE * self._config.latency
        if self._maker.shape.code_rate == 1:  # otherwise a short row costs as much redundancy as a full one
            linger = min(linger, max(LINGER, LINGER_SLOTS * pacer.slot))
        return max(self._next_row_at, self._last_row_at + linger)

    def _cut_row(self, now: float) -> None:
        maker, packer = self._maker, self._packer
        shape = maker.shape
        alone = now - self._last_row_at > shape.open_seconds / 2
        self._last_row_at = now
        self._rows_since_shaping += 1

        born = now if self._config.bulk else packer.oldest
        row = packer.cut_row(maker.row_bytes)
        rows_before = maker.rows_made
        maker.add(row, born, now, last=alone and not packer)

        row_bytes = shape.row_bytes if shape.crowded else maker.longest_row
        cost = (maker.rows_made - rows_before) * (row_bytes + shape.batch_size + PACKET_OVERHEAD)
        self._next_row_at = (
            max(self._next_row_at, now - PACE_CREDIT * self._config.latency) + cost / shape.pace
        )
