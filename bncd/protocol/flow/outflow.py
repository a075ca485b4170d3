"""Sends one flow over one link: new rows go on at once, and repair makes up for what the link loses."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from functools import partial
from typing import Protocol

from bncd.protocol import wire
from bncd.protocol.config import Priority, TunnelConfig
from bncd.protocol.context import Context
from bncd.protocol.flow import _native
from bncd.protocol.flow._native import Progress
from bncd.protocol.flow.block import Block, BlockProgress
from bncd.protocol.flow.hold_down import HoldDown
from bncd.protocol.flow.mix import Mix
from bncd.protocol.flow.path_estimate import PathEstimate
from bncd.protocol.flow.redundancy import SLIGHT_LOSS
from bncd.protocol.flow.repair import OnePlan, TopUps, is_worth_probing
from bncd.protocol.flow.send_queue import SendQueue
from bncd.protocol.flow.signalling import Signalling
from bncd.protocol.flow.tunnel import Tunnel
from bncd.protocol.link.interfaces import LinkEstimate, Run
from bncd.protocol.link.link import Link
from bncd.protocol.link.state import State
from bncd.protocol.status import Drop
from bncd.protocol.wire import End

FEWEST_PROBE_PACKETS, MOST_PROBE_PACKETS = 2, 4  # it may be only the report that was lost
MIN_HORIZON_SLOTS = 2  # so that a slow link, too, has room for a packet that is not strictly needed
ROW_FADING = 0.95  # a combination is as long as the longest of its rows, so one short row says little
HOLD_DOWN = 2.0  # seconds before a flow goes back to a way that has failed


class BlockSource(Protocol):
    """What an outflow gets its blocks from: a flow that arrives, or one path of a source."""

    tunnel: Tunnel

    def on_status(self, outflow: Outflow, status: wire.Backward, now: float) -> None: ...


class Sharer(Protocol):
    """What sends the flow as group frames, to this next hop among others."""

    report_wait: float

    @property
    def queue_seconds(self) -> float: ...

    def capacity(self, outflow: Outflow) -> float: ...


class Outflow:
    """Queues a flow's packets for one link. It is the link's `LeavingFlow` for as long as it has blocks."""

    def __init__(
        self,
        context: Context,
        label: bytes,
        owner: BlockSource,
        link: Link,
        opening: wire.Open,
        settings: TunnelConfig,
        now: float,
    ) -> None:
        self.label, self.owner, self.link, self.settings = label, owner, link, settings
        self.hops = len(opening.trail) - 1  # that the flow has crossed to get here
        self.mix = Mix(opening.priority)
        self.priority = opening.priority  # and later that of its blocks
        self.signalling = Signalling(link, self.label, opening, now)
        self.estimate = PathEstimate(settings, link.estimate, self.hops, now)
        self.sound_at = now  # when a status last found nothing broken
        self.block_at = -math.inf  # when it took the latest block
        self.is_refused = False  # by the next node, so its blocks are held back
        self._context = context
        self._group: Sharer | None = None  # while its new blocks go as group frames
        self._blocks: dict[int, BlockProgress] = {}  # that the next hop may still need
        self._top_ups = TopUps(self._context, self._ready_at)
        self._one_plan = OnePlan(self._context, settings)
        self._activate = partial(link.scheduler.activate, self)
        self._queue = SendQueue(context, self._activate)
        self._skipped: set[Block] = set()
        self._hold_down = HoldDown(HOLD_DOWN)
        self._row_bytes = 0.0
        self._is_scheduled = False
        self.on_estimate(link.estimate, 1.0, now)

    @property
    def queued(self) -> int:
        queue = self._queue
        return len(queue.rows) + len(queue.top_ups) + len(queue.sparse)

    @property
    def has_work(self) -> bool:
        queue, top_ups = self._queue, self._top_ups
        is_queued = queue.rows or queue.top_ups or queue.sparse
        return bool(is_queued or top_ups.urgent or top_ups.optional or top_ups.sparse)

    @property
    def sparse_queued(self) -> int:
        return len(self._queue.sparse)

    @property
    def urgency(self) -> Priority:
        has_sparse = self._queue.sparse or self._top_ups.sparse
        return min(self.priority, self.mix.sparse_priority) if has_sparse else self.priority

    @property
    def hop_seconds(self) -> float:
        return self.estimate.hop_seconds

    @property
    def stall_timeout(self) -> float:
        return self.estimate.budget.source_wait

    @property
    def drained(self) -> bool:
        awaits_report = self.estimate.tops_up and any(each.is_lacking for each in self._blocks.values())
        return not self.has_work and not awaits_report

    @property
    def packet_seconds(self) -> float:
        """How long each of its packets takes, given the other flows on the link."""
        link = self._link
        seconds = link.packet_time + (wire.DATA_HEADER.size + self._row_bytes) * link.byte_time
        return seconds / (self._share * link.duty)

    @property
    def backlog(self) -> float:
        """The seconds of queued packets beyond the policy's horizon. It is negative while there is room."""
        backlog = self.queued * self.packet_seconds - self.estimate.policy.horizon
        return backlog + self._group.queue_seconds if self._group else backlog

    @property
    def group_wait(self) -> float:
        return self._group.report_wait if self._group else math.inf

    # The path ahead

    def end(self, now: float, destination: str | None = None) -> End:
        link, beyond = self.link, self.signalling.beyond(destination)
        if not link.estimate.has_feedback:
            return End.ONE_WAY
        if link.state in (State.LATE, State.DOWN) or link.is_closed or self.signalling.is_unanswered(now):
            return End.BROKEN
        return beyond.end if beyond else End.PENDING

    def path(self, now: float, destination: str | None = None) -> wire.Path:
        """The path from here to one destination, or to the best."""
        if not self._is_scheduled:
            self.on_estimate(self.link.estimate, 1.0, now)
        beyond, end = self.signalling.beyond(destination), self.end(now, destination)
        capacity = self._group.capacity(self) if self._group else self.estimate.capacity
        return self.estimate.extend(beyond, capacity, self.backlog, end, self.label, now)

    def is_shaky(self, now: float) -> bool:
        """Whether its path has failed so recently that it is still held down."""
        return now < self._hold_down.until

    def on_status(self, status: wire.Backward, now: float) -> None:
        if self.signalling.on_status(status, now):
            beyond, was_refused = self.signalling.beyond(), self.is_refused
            self.estimate.on_path(beyond, now)
            self.is_refused = beyond is not None and beyond.end is End.BROKEN and not beyond.hops
            if self.is_refused != was_refused:
                self._pass_blocks(self, now)
            if status.path.end is not End.BROKEN:
                self.sound_at = now
            self.owner.on_status(self, status, now)

    # What the node decides

    def reconfigure(self, opening: wire.Open, settings: TunnelConfig, now: float) -> None:
        """Applies a new route or new settings. Under another scheme, all held blocks are sent again."""
        if self.is_shaky(now) and self.end(now) is End.BROKEN:
            self._hold_down.extend(now)
        if opening != self.signalling.opening:
            self.signalling.open(opening, now)
            self.hops, self.priority = len(opening.trail) - 1, opening.priority
        if settings != self.settings:
            earlier, self.settings = self.settings, settings
            self.on_estimate(self.link.estimate, self._share, now)
            if earlier.planning != settings.planning:
                self._one_plan = OnePlan(self._context, settings)
                self._pass_blocks(self, now)

    def hand_over(self, successor: Outflow | None, now: float) -> None:
        """Stops carrying the flow's data. What the next hop has not confirmed goes to the successor."""
        if self.end(now) is End.BROKEN:
            self._hold_down.begin(now)
        self._pass_blocks(successor, now)
        self.rest()

    def rest(self) -> None:
        """Leaves the link's scheduler until the next block. Call it when the flow holds no block."""
        if self._is_scheduled:
            self._is_scheduled = False
            self._clear_queues()
            self.link.scheduler.remove(self)

    def close(self) -> None:
        for progress in list(self._blocks.values()):
            self.forget(progress.block)
        self.rest()
        self.signalling.close()

    # What the node holds

    def offer(self, block: Block, raised: bytes, now: float) -> bool:
        """Queues a packet for each new row. Returns True if `ready` has yet to be called for the block.

        `raised` has the batch index of each new row, and may be empty.
        """
        progress = self._blocks.get(block.number)
        if progress is None or progress.block is not block:
            if block.is_released or self._skips(block, len(raised), now):
                return False
            progress = self._admit(block, now)
        if raised:
            if block.longest_row > self._row_bytes:
                self._row_bytes = block.longest_row
            if progress.is_shared:
                return not progress.is_ready
            if progress.is_ready:
                self._on_late_rows(progress, raised)
            if not self._stores_blocks:
                self._queue.add(
                    self._queue.sparse if block.is_sparse else self._queue.rows, progress.batches, raised
                )
        return not progress.is_ready

    def ready(self, block: Block, now: float) -> None:
        """Plans the block's repair. Call it when no more of the block's rows are expected soon."""
        progress = self._blocks.get(block.number)
        if progress is None or progress.block is not block:
            return
        progress.mark_ready(now + max(self.backlog, 0.0))
        estimate = self.estimate
        if progress.is_shared:
            return
        if not estimate.tops_up:
            spare = self._spare_packets(0.0)
            plan = self._one_plan.plan(progress.batches, estimate.policy, spare, self.packet_seconds, now)
            self._queue.add(self._queue.sparse if block.is_sparse else self._queue.rows, *plan)
        elif self._top_ups.worthwhile(progress.batches[0], estimate.policy, now) > 0 or block.block_size > 1:
            self._top_ups.review_later(progress.batches)
            self._activate()

    def forget(self, block: Block) -> None:
        self._skipped.discard(block)
        progress = self._blocks.get(block.number)
        if progress and progress.block is block:
            self._blocks.pop(block.number).close()
            if self.is_refused:
                self._context.drop(Drop.REFUSED_FLOW, block.rank)

    # What a group decides

    def join(self, group: Sharer | None) -> None:
        self._group = group

    def share(self, block: Block, now: float) -> BlockProgress | None:
        """Leaves a new block's sending to the group, and only follows the next hop's ranks."""
        if block.number in self._blocks or not self.offer(block, b"", now):
            return None
        self._blocks[block.number].mark_shared(True)
        return self._blocks[block.number]

    def top_up(self, progress: BlockProgress) -> None:
        """Sends by the link what the next hop still lacks of a shared block."""
        for batch in progress.batches:
            if batch.lacking:
                batch.mark_forwarded()
                self._top_ups.review_now([batch])
                self._activate()

    # What the link tells and asks

    def on_estimate(self, link: LinkEstimate, share: float, now: float) -> None:
        estimate, topped_up = self.estimate, self.estimate.tops_up
        self._link, self._share, self._stores_blocks = link, share, self.settings.stores_blocks
        estimate.refresh(self.settings, link, share, self.hops, now)
        self.tolerated_seconds, self.has_sparse = estimate.hop_seconds, self.mix.has_sparse(now)
        if link.loss >= SLIGHT_LOSS:
            self.tolerated_seconds = self.mix.tolerated_seconds(estimate.hop_seconds, now)
        flags = wire.TOPS_UP if estimate.is_closed_loop else 0
        stamping = link.clock_offset is not None, link.clock_offset or 0.0
        self._packing = self.label, flags, link.frame_bytes, link.packet_time, link.byte_time, *stamping
        if topped_up and not estimate.tops_up:  # what waited for a report gets one plan instead
            self._top_ups.clear()
            for progress in list(self._blocks.values()):
                if progress.is_ready:
                    self.ready(progress.block, now)
        if not estimate.may_top_up and not self.is_refused:
            self._forget_sent_blocks()
        if link.is_held:
            self._queue.drop_expired(now)

    def on_ranks(self, ranks: Iterable[tuple[int, int, int]]) -> None:
        if self._stores_blocks:
            return
        blocks = self._blocks
        for number, index, rank in ranks:
            if (progress := blocks.get(number)) and index < len(progress.batches):
                progress.batches[index].confirm(rank)
                if progress.block.is_whole and not progress.is_lacking:
                    blocks.pop(number).close()

    def settle(self, batches: list[Hashable]) -> None:
        if (lacking := _native.settle(batches)) and self.estimate.may_top_up:
            self._top_ups.review_now(lacking)
            self._activate()

    def probe(self, now: float) -> bool:
        policy = self.estimate.policy
        batches = [batch for each in self._blocks.values() for batch in each.batches if batch.lacking]
        batches = [batch for batch in batches if is_worth_probing(batch, policy)]
        if not batches or not self.estimate.tops_up or self.is_refused:
            return False
        neediest = min(batches, key=lambda batch: batch.pending - batch.lacking)
        packets = self._top_ups.worthwhile(neediest, policy, now)
        self._queue.add(
            self._queue.top_ups,
            [neediest],
            bytes(min(max(packets, FEWEST_PROBE_PACKETS), MOST_PROBE_PACKETS)),
        )
        return True

    def next_run(self, seconds: float, now: float) -> Run:
        top_ups = self._top_ups
        if self.is_refused:
            top_ups.clear()
        elif top_ups.sparse:
            for plan in top_ups.plan_sparse(self.estimate.policy, now):
                self._queue.add(self._queue.sparse, *plan)
        if (top_ups.urgent or top_ups.optional) and not (self._queue.top_ups or self._queue.sparse):
            spare = self._spare_packets(seconds)
            if top_ups.urgent or spare > 0:
                self._queue.add(self._queue.top_ups, *top_ups.plan(self.estimate.policy, spare, now))
        arrival = now + self._link.delay + self._link.queue
        return self._queue.pack(self._packing, seconds, arrival, now + self.estimate.least_delay)

    def _skips(self, block: Block, rows: int, now: float) -> bool:
        """Whether to skip this block. A slow branch of a tree drops whole blocks, or all would be late."""
        if self.signalling.opening.destinations == 1:
            return False
        # Time that earlier hops have saved lets a burst pass, such as the one after another branch has moved.
        # A file's source keeps a queue even on the best branch, so one hop may use the later ones' time.
        hops = 1 if self.priority is Priority.BULK else self.estimate.policy.hops
        seconds = max(self.hop_seconds, (block.deadline - now) / hops)
        if block not in self._skipped and self.backlog < seconds * self._link.surviving / 2:
            return False
        self._skipped.add(block)
        self._context.drop(Drop.QUEUE_FULL, rows)
        return True

    def _admit(self, block: Block, now: float) -> BlockProgress:
        self.mix.note(block, self.signalling.opening.priority, now)
        self.priority, self.block_at = self.mix.priority, now
        if not self._is_scheduled:
            self._join_scheduler(now)
        if namesake := self._blocks.get(block.number):
            namesake.close()
        progress = self._blocks[block.number] = BlockProgress(block)
        self._row_bytes *= ROW_FADING
        self.estimate.on_block(block.description)
        return progress

    def _clear_queues(self) -> None:
        self._queue = SendQueue(self._context, self._activate, is_shut=self.is_refused)
        self._top_ups.clear()

    def _join_scheduler(self, now: float) -> None:
        self._is_scheduled = True
        self.signalling.refresh(now)
        self.link.scheduler.add(self)
        if self.priority is Priority.BULK:
            self.link.start_gently()
        self.on_estimate(self.link.estimate, 1.0, now)

    def _ready_at(self, batch: Progress) -> float:
        return self._blocks[batch.block.number].ready_at

    def _on_late_rows(self, progress: BlockProgress, raised: bytes) -> None:
        if self.estimate.tops_up:
            self._top_ups.review_later([progress.batches[index] for index in raised])
        elif not self.settings.block_packets:
            progress.reopen(raised)

    def _pass_blocks(self, taker: Outflow | None, now: float) -> None:
        """Forgets what the next hop has of each block, and has the taker send them from the start."""
        earlier, self._blocks = self._blocks, {}
        self._clear_queues()
        for progress in sorted(earlier.values(), key=lambda each: each.block.born):
            block = progress.block
            rows = b"".join(bytes([index]) * rank for index, rank in enumerate(block.ranks()))
            if taker and taker.offer(block, rows, now) and progress.is_ready:
                taker.ready(block, now)
            progress.close()

    def _forget_sent_blocks(self) -> None:
        """Forgets the blocks that are whole and sent, on a link where no report will ask for more."""
        queued = {batch.block for batch in self._queue.rows + self._queue.sparse}
        for progress in list(self._blocks.values()):
            if progress.is_ready and progress.block.is_whole and progress.block not in queued:
                self.forget(progress.block)

    def _spare_packets(self, sending_seconds: float) -> int:
        """How many more packets fit before the queue reaches the horizon, once this much of it has left."""
        horizon = math.floor((self.estimate.policy.horizon + sending_seconds) / self.packet_seconds)
        return max(horizon, MIN_HORIZON_SLOTS) - self.queued
