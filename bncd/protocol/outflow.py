"""One flow's way out over one link: new rows go on at once, and plans add what the link loses."""

from __future__ import annotations

import math
from collections import deque
from typing import TYPE_CHECKING

from bncd.protocol import wire
from bncd.protocol.block import Block, HeldBatch
from bncd.protocol.config import TunnelConfig
from bncd.protocol.context import Context
from bncd.protocol.outlook import Outlook
from bncd.protocol.planning import Planner, is_worth_sending
from bncd.protocol.status import Drop

if TYPE_CHECKING:
    from bncd.protocol.link import Link

BEACON_INTERVAL, BEACON_RETRY = 1.0, 0.2
MAX_QUEUE = 32_768  # packets
MAX_RUN = 128  # packets in one turn on the link
MIN_HORIZON_SLOTS = 2
ROW_FADING = 0.95  # a combination is as long as the longest of its rows, so one short row says little

Run = tuple[list[bytes], list[HeldBatch]]  # data frames, and the batch of each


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
        self._planner = Planner(context, tunnel)
        self._queue: deque[HeldBatch] = deque()  # new rows, and plans with no second round
        self._top_ups: deque[HeldBatch] = deque()
        self._unconfirmed: dict[int, HeldBatch] = {}
        self._row_bytes = 0.0
        self._announced_at = -math.inf
        link.sharing.add(self)

    @property
    def queued(self) -> int:
        return len(self._queue) + len(self._top_ups)

    @property
    def has_work(self) -> bool:
        return bool(self._queue or self._top_ups or self._planner.short or self._planner.wishful)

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
        """Follow what the link has learnt. If the way back has died, what waited for it gets one plan."""
        topped_up = self.outlook.tops_up
        self.outlook.refresh(now)
        if topped_up and not self.outlook.tops_up:
            self._planner = Planner(self._context, self._tunnel)
            for block in dict.fromkeys(batch.block for batch in self._unconfirmed.values()):
                if block.ready:
                    self.ready(block)

    def announce(self, now: float) -> None:
        """Keep the flow known along the path, so that replies and path reports find their way back."""
        link = self.link
        unanswered = self.outlook.reported_at <= self._announced_at
        could_answer = link.expects_reports and link.feedback.is_alive(now)
        if now - self._announced_at >= (BEACON_RETRY if unanswered and could_answer else BEACON_INTERVAL):
            self._announced_at = now
            link.control.send_once(wire.pack_routed(wire.BEACON, self.flow, self.hops))

    def close(self) -> None:
        self.link.sharing.remove(self)

    # What the node holds

    def offer(self, block: Block, batches: list[HeldBatch]) -> None:
        """Each of these batches has gained a row."""
        self._row_bytes = max(len(batches[-1].rows[-1]), ROW_FADING * self._row_bytes)
        if block.ready and not self._tunnel.block_packets:
            self._reopen(block, batches)
        if self.outlook.stores:
            return
        for batch in batches:
            self._unconfirmed[batch.label] = batch
        self._enqueue(self._queue, batches)

    def _reopen(self, block: Block, late: list[HeldBatch]) -> None:
        if self.outlook.tops_up:
            self._planner.wishful.update(late)
            return
        # The first plan's surplus cannot carry rows that came after it, so they need a plan of their own.
        block.ready, block.reopened = False, True
        for batch in late:
            if batch.planned:
                batch.passed, batch.pending, batch.planned = batch.rank - late.count(batch), 0, False

    def ready(self, block: Block) -> None:
        """No more of the block is expected soon."""
        outlook = self.outlook
        block.ready = True
        outlook.note_block(block.description)
        if not outlook.tops_up:
            plan = self._planner.once(block, outlook.policy, self._spare_packets(), self._packet_seconds())
            self._enqueue(self._queue, plan)
        elif outlook.policy.channel.loss:
            self._planner.wishful.update(block.batches)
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
                if block.whole and not any(each.lacking for each in block.batches):
                    block.release_rows()

    def settle(self, batches: list[HeldBatch]) -> None:
        """These packets are no longer in flight: each has arrived, or never will."""
        for batch in batches:
            if batch.pending > 0:
                batch.pending -= 1
        if not self.outlook.stores:
            self._planner.short.update(batches)

    def probe(self) -> bool:
        """Reports are overdue, so the last packets may be lost: queue one more, if any is unconfirmed."""
        batches = [each for each in self._unconfirmed.values() if is_worth_sending(each, self.outlook.policy)]
        if not batches or not self.outlook.tops_up:
            return False
        self._enqueue(self._top_ups, [min(batches, key=lambda each: each.pending - each.lacking)])
        return True

    # Sending

    def next_run(self, seconds: float, now: float) -> Run:
        """The packets that would start to leave within this time, top-ups first."""
        planner = self._planner
        if not self._top_ups and (planner.short or planner.wishful):
            spare = self._spare_packets()
            if planner.short or spare > 0:
                self._enqueue(self._top_ups, planner.top_ups(self.outlook.policy, spare))
        run: Run = [], []
        if self._top_ups:
            seconds = self._take(self._top_ups, run, seconds, now)
        if self._queue:
            self._take(self._queue, run, seconds, now)
        return run

    def take_as_sent(self) -> list[HeldBatch]:
        """Empty the queue of new rows that have already left by a shortcut."""
        batches = list(self._queue)
        self._queue.clear()
        for batch in set(batches):
            batch.sent += batch.rank - batch.emitted
            batch.emitted = batch.rank
        self.link.counters.forwarded += len(batches)
        return batches

    def _take(self, queue: deque[HeldBatch], run: Run, seconds: float, now: float) -> float:
        """Move packets from a queue to the run, and return the time that is left."""
        link, rng = self.link, self._context.rng
        frames, batches = run
        byte_time, empty_time = link.pacer.byte_time, link.pacer.cost(link.overhead)
        flags = self.hops | wire.TOPS_UP if self.outlook.mends else self.hops
        too_late, arrival = now + max(self.outlook.least_delay, link.delay), now + link.delay
        while queue and seconds >= 0 and len(frames) < MAX_RUN:
            batch = queue.popleft()
            block = batch.block
            if block.deadline < too_late:
                self._abandon(batch, Drop.EXPIRED)
                continue
            if batch.passed >= batch.rank or not batch.rows:
                batch.pending -= 1  # confirmed while it waited
                continue
            if batch.emitted == batch.rank:
                link.counters.recoded += 1
            else:
                link.counters.forwarded += 1
            ends_plan = batch.planned and not (queue and queue[0].block is block)
            frame = wire.pack_data(
                self.flow,
                block.number,
                block.packed,
                batch.index,
                flags | wire.LAST_OF_PLAN if ends_plan else flags,
                arrival - block.born,
                batch.emit(rng),
            )
            if len(frame) > link.frame_bytes:
                self._abandon(batch, Drop.TOO_BIG)
                text = f"{link.name}: rows are too long for this link's MTU until their source hears of it"
                self._context.notice((Drop.TOO_BIG, link.name), now, text)
                continue
            batch.sent += 1
            if ends_plan and block.whole and not link.expects_reports and not block.reopened:
                block.release_rows()  # no row is still to come, and no report will ask for more
            frames.append(frame)
            batches.append(batch)
            seconds -= empty_time + len(frame) * byte_time
        return seconds

    def _abandon(self, batch: HeldBatch, reason: Drop) -> None:
        self._context.drop(reason)
        self._unconfirmed.pop(batch.label, None)
        batch.rows = []

    def _enqueue(self, queue: deque[HeldBatch], sequence: list[HeldBatch]) -> None:
        if len(queue) + len(sequence) > MAX_QUEUE:
            self._context.drops[Drop.QUEUE_FULL] += len(sequence)
            return
        for batch in sequence:
            batch.pending += 1
        queue.extend(sequence)
        self.link.deadline = 0.0

    def _packet_seconds(self) -> float:
        size = self.link.overhead + wire.DATA_HEADER.size + self._row_bytes
        return self.link.pacer.cost(size) / self.outlook.link_share

    def _spare_packets(self) -> int:
        horizon = math.floor(self.outlook.policy.horizon / self._packet_seconds())
        return max(horizon, MIN_HORIZON_SLOTS) - self.queued
