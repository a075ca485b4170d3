"""One flow's way out over one link: early forwarding, plans and top-ups."""

from __future__ import annotations

import math
from collections import deque
from typing import TYPE_CHECKING

from bncd.protocol import wire
from bncd.protocol.block import Block, HeldBatch
from bncd.protocol.config import TunnelConfig
from bncd.protocol.context import Context
from bncd.protocol.outlook import Outlook
from bncd.protocol.redundancy import most_packets
from bncd.protocol.status import Drop
from bncd.schedule import plan_ar_ibi, plan_br_bi

if TYPE_CHECKING:
    from bncd.protocol.link import Link

BEACON_INTERVAL, BEACON_RETRY = 1.0, 0.2
MAX_QUEUE = 32_768  # packets
TOP_UP_BATCHES, TOP_UP_PACKETS = 16, 128  # in one plan, so that it neither stalls the pacer nor goes stale
MAX_PLAN = 4096
MIN_HORIZON_SLOTS = 2
PATIENCE = 2  # times what any plan would spend: a hop that takes nothing is refusing, not losing

_pack_header = wire.DATA_HEADER.pack
_HEADER_REST = wire.DATA_HEADER.size - wire.FRAME_HEADER.size


class Outflow:
    def __init__(
        self, context: Context, flow: bytes, hops: int, tunnel: TunnelConfig, link: Link, now: float
    ) -> None:
        self.flow = flow
        self.hops = hops  # that the flow has crossed to get here
        self.link = link
        self.outlook = Outlook(tunnel, link, hops, now)
        self.served = 0.0  # the link's time that this flow has had, for sharing it fairly
        self._context = context
        self._tunnel = tunnel
        self._stores = tunnel.scheme == "br-bi" or tunnel.block_packets is not None
        self._queue: deque[HeldBatch] = deque()  # new rows, and plans with no second round
        self._top_ups: deque[HeldBatch] = deque()
        self._unconfirmed: dict[int, HeldBatch] = {}
        self._short: set[HeldBatch] = set()  # to be looked at before the next packet
        self._wishful: set[HeldBatch] = set()  # to be looked at when the link has time
        self._row_bytes = 0
        self._announced_at = -math.inf
        link.sharing.add(self)

    @property
    def queued(self) -> int:
        return len(self._queue) + len(self._top_ups)

    @property
    def has_work(self) -> bool:
        return bool(self._queue or self._top_ups or self._short or self._wishful)

    @property
    def drained(self) -> bool:
        return not self.has_work and not (self.outlook.tops_up and self._unconfirmed)

    @property
    def backlog(self) -> float:
        """Seconds that the queue holds beyond what the policy means it to."""
        return self.queued * self._packet_seconds() - self.outlook.policy.horizon

    def path(self, now: float) -> wire.Path:
        return self.outlook.path(self.backlog, now)

    def refresh(self, now: float) -> None:
        """Follow what the link has learnt."""
        topped_up = self.outlook.tops_up
        self.outlook.refresh(now)
        if topped_up and not self.outlook.tops_up:
            self._short.clear()
            self._wishful.clear()
            for block in dict.fromkeys(batch.block for batch in self._unconfirmed.values()):
                if block.ready:
                    self._plan_once(block)

    def announce(self, now: float) -> None:
        """Keep the flow known along the path, so that replies and path reports find their way back."""
        unanswered = self.outlook.reported_at <= self._announced_at and self.link.feedback.is_alive(now)
        if now - self._announced_at >= (BEACON_RETRY if unanswered else BEACON_INTERVAL):
            self._announced_at = now
            self.link.send_once(wire.pack_routed(wire.BEACON, self.flow, self.hops))

    def close(self) -> None:
        self.link.sharing.remove(self)

    # What the node holds

    def offer(self, batch: HeldBatch) -> None:
        """The batch has gained a row."""
        self._row_bytes = len(batch.rows[-1])
        if batch.planned:
            if self._tunnel.block_packets:
                return
            # The earlier plan's surplus cannot carry this row, so the row needs a plan of its own.
            batch.planned = batch.block.ready = False
            batch.passed, batch.pending = batch.rank - 1, 0
        if self._stores:
            return
        if len(self._queue) >= MAX_QUEUE:
            self._context.drop(Drop.QUEUE_FULL)
            return
        self._unconfirmed[batch.label] = batch
        self._queue.append(batch)
        batch.pending += 1
        if batch.block.ready:
            self._wishful.add(batch)
        self.link.deadline = 0.0

    def ready(self, block: Block) -> None:
        """No more of the block is expected soon."""
        block.ready = True
        self.outlook.note_block(block.description)
        if not self.outlook.tops_up:
            self._plan_once(block)
        elif self.outlook.policy.channel.loss:
            self._wishful.update(block.batches)
        self.link.deadline = 0.0

    def forget(self, block: Block) -> None:
        for batch in block.batches:
            self._unconfirmed.pop(batch.label, None)

    # What the next hop reports

    def confirm(self, ranks: list[tuple[int, int]]) -> None:
        for label, rank in ranks:
            batch = self._unconfirmed.get(label)
            if batch is None:
                continue
            batch.passed, batch.planned = rank, False
            if rank >= batch.rank:
                del self._unconfirmed[label]
                block = batch.block
                if block.whole and all(each.passed >= each.rank for each in block.batches):
                    block.release_rows()

    def settle(self, batch: HeldBatch) -> None:
        """One of the batch's packets is no longer in flight: it has arrived, or never will."""
        if batch.pending:
            batch.pending -= 1
        if batch.passed < batch.rank and not self._stores:
            self._short.add(batch)

    def probe(self) -> bool:
        """Reports are overdue, so the last packets may be lost: queue one more, if any is unconfirmed."""
        batches = [batch for batch in self._unconfirmed.values() if self._worth_sending(batch)]
        if not batches or not self.outlook.tops_up:
            return False
        batch = min(batches, key=lambda each: each.pending - (each.rank - each.passed))
        self._enqueue(self._top_ups, [batch])
        return True

    # Sending

    def next_frame(self, now: float) -> tuple[bytes, HeldBatch] | None:
        outlook = self.outlook
        while True:
            if not self._top_ups and (self._short or (self._wishful and self._spare_packets() > 0)):
                self._plan_top_ups()
            queue = self._top_ups or self._queue
            if not queue:
                return None
            batch = queue.popleft()
            block = batch.block
            if now + outlook.delay > block.deadline:
                self._abandon(batch, Drop.EXPIRED)
            elif not batch.rows or 0 < batch.rank <= batch.passed:
                batch.pending -= 1  # confirmed while it waited
            elif frame := self._frame(batch, queue, now):
                return frame, batch

    def _frame(self, batch: HeldBatch, queue: deque[HeldBatch], now: float) -> bytes | None:
        link, block = self.link, batch.block
        if batch.emitted < batch.rank:
            link.counters.forwarded += 1
        else:
            link.counters.recoded += 1
        row = batch.emit(self._context.rng)
        if wire.DATA_HEADER.size + len(row) > link.frame_bytes:
            self._abandon(batch, Drop.TOO_BIG)
            return None
        batch.sent += 1
        flags = self.hops | wire.TOPS_UP if self.outlook.mends else self.hops
        if block.ready and queue is self._queue and batch.planned and not (queue and queue[0].block is block):
            flags |= wire.LAST_OF_PLAN
        age_ms = min(int((now - block.born + link.delay) * 1000), 0xFFFF)
        length = _HEADER_REST + len(row)
        return (
            _pack_header(wire.DATA, length, self.flow, block.number, block.packed, batch.index, flags, age_ms)
            + row
        )

    def _abandon(self, batch: HeldBatch, reason: Drop) -> None:
        self._context.drop(reason)
        self._unconfirmed.pop(batch.label, None)
        batch.pending -= 1

    # Planning

    def _packet_seconds(self) -> float:
        link = self.link
        size = link.overhead + wire.DATA_HEADER.size + self._row_bytes
        return link.pacer.cost(size) / self.outlook.link_share

    def _spare_packets(self) -> int:
        """How many more would fit before the queue reaches the policy's horizon."""
        horizon = math.floor(self.outlook.policy.horizon / self._packet_seconds())
        return max(horizon, MIN_HORIZON_SLOTS) - self.queued

    def _worth_sending(self, batch: HeldBatch) -> bool:
        if batch.passed >= batch.rank or batch.label not in self._unconfirmed:
            return False
        return batch.sent < PATIENCE * most_packets(self.outlook.policy.channel, batch.rank)

    def _plan_top_ups(self) -> None:
        """Plan on what the next hop still lacks, less what is in flight, oldest block first."""
        policy, spare = self.outlook.policy, self._spare_packets()
        candidates = self._short | self._wishful if spare > 0 else self._short
        self._short = set()
        batches: list[HeldBatch] = []
        needed = wished = 0
        for batch in sorted(candidates, key=lambda each: (each.block.born, each.label)):
            lacking = max(0, batch.rank - batch.passed)
            need = max(0, policy.needed[lacking] - batch.pending)
            wish = max(need, policy.wished[lacking] - batch.pending) if batch.block.ready else need
            self._wishful.discard(batch)
            if not wish or not self._worth_sending(batch):
                continue
            if len(batches) == TOP_UP_BATCHES or needed >= TOP_UP_PACKETS:
                self._short.add(batch)
                continue
            if need or spare > 0:
                batches.append(batch)
                needed += need
                wished += wish
            if wish > need:
                self._wishful.add(batch)
        self._enqueue(
            self._top_ups, self._interleave(batches, max(needed, min(wished, spare, TOP_UP_PACKETS)))
        )

    def _plan_once(self, block: Block) -> None:
        """Give the block all that it will get: there will be no report to plan on."""
        batches = [batch for batch in block.batches if batch.rows and not batch.planned]
        if not batches:
            return
        packets = self._tunnel.block_packets or self._affordable(batches)
        if self._tunnel.scheme == "br-bi":
            sequence = self._baseline(block, batches, packets)
        else:
            sequence = self._interleave(batches, packets)
        for batch in block.batches:
            batch.planned = True
        if len(self._queue) + len(sequence) > MAX_QUEUE:
            self._context.drop(Drop.QUEUE_FULL)
        else:
            self._enqueue(self._queue, sequence)

    def _affordable(self, batches: list[HeldBatch]) -> int:
        """As many packets as the policy wishes, or as the link has time for, but at least one a rank."""
        lacking = [max(0, batch.rank - batch.passed) for batch in batches]
        if self._tunnel.scheme == "br-bi":
            lacking = [max(lacking)] * len(batches)
        pending = sum(batch.pending for batch in batches)
        wished = sum(self.outlook.policy.wished[rank] for rank in lacking) - pending
        return max(0, sum(lacking) - pending, min(wished, self._spare_packets(), MAX_PLAN))

    def _baseline(self, block: Block, batches: list[HeldBatch], packets: int) -> list[HeldBatch]:
        if self._tunnel.block_packets:
            batches = block.batches  # the paper's baseline spends its slots on a lost batch too
        return [batches[k] for k in plan_br_bi([batch.rank for batch in batches], packets).sequence]

    def _interleave(self, batches: list[HeldBatch], packets: int) -> list[HeldBatch]:
        if not packets:
            return []
        context = self._context
        started = context.stopwatch()
        lacking = [max(0, batch.rank - batch.passed) for batch in batches]
        pending = [max(0, batch.pending) for batch in batches]
        plan = plan_ar_ibi(
            lacking, packets, self.outlook.policy.channel, sent=pending, iterations=1, tune=False
        )
        context.planning.count += 1
        context.planning.seconds += context.stopwatch() - started
        return [batches[k] for k in plan.sequence]

    @staticmethod
    def _enqueue(queue: deque[HeldBatch], sequence: list[HeldBatch]) -> None:
        for batch in sequence:
            batch.pending += 1
        queue.extend(sequence)
