"""Sends a flow once to those of its next hops that share a segment, wherever that takes less air.

One rule makes every choice: a group frame is sent if the unicast frames that it saves would take more air
than it does. New rows go as group frames while that holds for the neighbours that hear them in time. When all
have reported on a block, so do as many combinations as enough of them lack, since one repairs a different
loss at each. What few lack is left to their own outflows, which know their ranks all along.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from statistics import fmean
from typing import NamedTuple

from bncd.protocol import wire
from bncd.protocol.config import Priority
from bncd.protocol.context import Context
from bncd.protocol.flow import _native
from bncd.protocol.flow.block import Block, BlockProgress
from bncd.protocol.flow.outflow import Outflow
from bncd.protocol.flow.send_queue import SendQueue
from bncd.protocol.link.audience import Audience
from bncd.protocol.link.broadcaster import Broadcaster
from bncd.protocol.link.hearing import Hearing
from bncd.protocol.link.interfaces import Run
from bncd.protocol.link.link import Link
from bncd.protocol.link.measurements import RADIO_MARGIN
from bncd.protocol.link.pacer import Throughput
from bncd.protocol.link.rate import IN_USE, LEAST_RATE
from bncd.protocol.radio import RadioLoad
from bncd.protocol.timers import next_beat

REVIEW_INTERVAL = 0.05
LOAD_SECONDS, IDLE_LOAD = 0.5, 1000  # over which the flow's traffic is averaged, and in bytes a second
# Group frames need more reports, and their repair takes longer. So they must save this share of the channel's
# time, or half of it once they are in use, even if they took this many times the air that was measured.
LEAST_SAVING, DOUBT = 0.06, 1.1
WAIT_PER_NEIGHBOUR, WAITS_PER_HOP = 0.006, 8  # for reports, which then take about 4% of the air
ROUNDS_LEFT = 4  # that a hop's time must still hold, for one of them to go to the group
FIRST_PAUSE, PAUSE_IN_USE, LONGEST_PAUSE = 0.04, 5.0, 30.0  # between trials
# A standing feed makes a few with no data, so that its data can start as group frames. They wait until a new
# link has measured itself, since each would disturb the other.
IDLE_TRIALS, SETTLING_SECONDS = 5, 1.5


class _Shared(NamedTuple):
    """A block that goes as group frames."""

    sent: BlockProgress  # the group's own, which only counts its frames
    held: dict[Outflow, BlockProgress]  # what each next hop has of it


class Group:
    def __init__(self, context: Context, broadcaster: Broadcaster, now: float) -> None:
        self.label = context.entropy(wire.LABEL_BYTES)  # for its turns; each receiver puts in its own
        self.priority = self.urgency = Priority.NORMAL
        self.report_wait = 0.0
        self._context, self._broadcaster = context, broadcaster
        self._audience = Audience(context, broadcaster, self._settle)
        self._outflows: dict[Link, Outflow] = {}
        self._served: dict[Outflow, Hearing] = {}  # none while group frames are not in use
        self._blocks: dict[_native.Batches, _Shared] = {}
        self._queue = SendQueue(context, partial(broadcaster.scheduler.activate, self))
        self._throughput = Throughput()
        self._sent_bytes = 0
        self._load = 0.0  # the bytes of new rows a second
        self._pace = self._carried = math.inf  # the second is what it sends for as long as data waits
        self._trials, self._reviewed_at = TrialSchedule(), now
        self._reviewing = context.timers.new(self._review)
        broadcaster.scheduler.add(self)

    @property
    def has_work(self) -> bool:
        return len(self._queue) > 0

    @property
    def rate(self) -> float:
        return min(self._pace, self._carried)

    @property
    def queue_seconds(self) -> float:
        return len(self._queue) * self._full_bytes / self.rate

    def capacity(self, outflow: Outflow) -> float:
        """The IP bytes of new rows a second that reach a next hop, whose link must make up for its losses."""
        reach = fmean([hearing.reach for hearing in self._served.values()])
        shortfall = reach - self._served[outflow].reach  # which it lacks beyond what the group repairs
        return min(self.rate * reach, outflow.link.estimate.rate / shortfall if shortfall > 0 else math.inf)

    # What the flow's branches call

    def use(self, outflows: Sequence[Outflow], now: float) -> None:
        self._outflows = {outflow.link: outflow for outflow in outflows}
        if self._audience.admit({outflow.link: outflow.label for outflow in outflows}):
            self._trials.on_newcomer(now, is_feed=outflows[0].signalling.opening.is_feed)
            self._reviewing.by(next_beat(now, REVIEW_INTERVAL))
        self._choose(now)

    def offer(self, block: Block, raised: bytes, now: float) -> None:
        """Queues the new rows of a block that is the group's. Call it before the outflows get them."""
        self._load += block.longest_row * len(raised) / LOAD_SECONDS
        self._reviewing.by(next_beat(now, REVIEW_INTERVAL))
        if block.rank == len(raised):
            self._begin(block, now)
        if shared := self._blocks.get(block):
            self._enqueue(self._queue.sparse if block.is_sparse else self._queue.rows, shared, raised, now)

    def ready(self, block: Block, now: float) -> None:
        if shared := self._blocks.get(block):
            shared.sent.mark_ready(now)
            self._repair(block, now)

    def forget(self, block: _native.Batches) -> None:
        if shared := self._blocks.pop(block, None):
            shared.sent.close()

    def close(self) -> None:
        self._serve({})
        self._audience.close()
        self._reviewing.stop()
        self._broadcaster.scheduler.remove(self)

    # Sending and repairing

    def next_run(self, seconds: float, now: float) -> Run:
        arrival = now + self._delay
        run = self._queue.pack(self._packing, seconds, arrival, arrival)
        frames, batches, size, *_ = run
        if frames:
            self._audience.send(frames, batches, now)
            size += self._broadcaster.overhead * len(frames)
            self._sent_bytes += size
            air_each = size * self._broadcaster.byte_time / max(len(self._served), 1)
            for outflow in self._served:
                outflow.link.group.count_out(len(frames), air_each, now)
        self._throughput.note(now, is_waiting=self.has_work)
        return run

    def _begin(self, block: Block, now: float) -> None:
        if not self._served:  # a feed that starts may fill the air before the next review
            self._choose(now)
        if held := {each: progress for each in self._served if (progress := each.share(block, now))}:
            self._blocks[block] = _Shared(BlockProgress(block), held)

    def _enqueue(self, queue: list[_native.Progress], shared: _Shared, order: bytes, now: float) -> None:
        self._queue.add(queue, shared.sent.batches, order)
        self._throughput.note(now, is_waiting=self.has_work)

    def _settle(self, now: float) -> None:
        for block in dict.fromkeys(batch.block for batch in _native.settle(self._audience.settle())):
            self._repair(block, now)

    def _repair(self, block: _native.Batches, now: float) -> None:
        """Once none of a block's frames is in flight, tops it up for all, or leaves that to the outflows."""
        shared = self._blocks.get(block)
        if shared is None or not shared.sent.is_ready or any(batch.pending for batch in shared.sent.batches):
            return
        if now - shared.sent.ready_at < self._repair_seconds:
            counts = [self._worthwhile(shared, index) for index in range(block.block_size)]
            if order := b"".join(bytes([index]) * count for index, count in enumerate(counts)):
                self._enqueue(self._queue.top_ups, shared, order, now)
                return
        for outflow, progress in shared.held.items():
            outflow.top_up(progress)
        if shared.sent.block.is_whole:
            self.forget(block)

    def _worthwhile(self, shared: _Shared, index: int) -> int:
        """How many combinations of a batch each save more air than they take. The last serves the fewest."""
        needs = [
            (progress.batches[index].lacking - progress.batches[index].pending, self._served[outflow].saving)
            for outflow, progress in shared.held.items()
        ]
        saving = 0.0
        for lacking, more in sorted(needs, reverse=True):
            saving += more
            if saving > self._broadcaster.byte_time:
                return max(lacking, 0)
        return 0

    # Choosing between group frames and unicast

    def _review(self, now: float) -> None:
        elapsed, self._reviewed_at = max(now - self._reviewed_at, REVIEW_INTERVAL / 2), now
        self._load *= math.exp(-min(elapsed, REVIEW_INTERVAL) / LOAD_SECONDS)
        self._throughput.note(now, is_waiting=self.has_work)
        self._throughput.review(self._sent_bytes, elapsed)
        self._carried = max(self._throughput.rate, LEAST_RATE)
        self._audience.review(now)
        self._choose(now)
        self._settle(now)
        self._try_if_due(now)
        if self._served or self._trials.idle_trials or self._load > IDLE_LOAD:
            self._reviewing.set(next_beat(now, REVIEW_INTERVAL))

    def _choose(self, now: float) -> None:
        hearings, byte_time = self._audience.hearings, self._broadcaster.byte_time
        served = {self._outflows[link]: hearing for link, hearing in hearings.items() if hearing.is_prompt}
        saving = self._load * (sum([hearing.saving for hearing in served.values()]) - DOUBT * byte_time)
        pays = byte_time and saving > (LEAST_SAVING / 2 if self._served else LEAST_SAVING)
        self._trials.note_prompt(len(served))
        if pays and not self._served:
            self._audience.invite(now)
        self._serve(served if pays else {})
        if self._served:
            self._estimate(now)

    def _serve(self, served: dict[Outflow, Hearing]) -> None:
        """An outflow that is no longer served takes its blocks back."""
        for outflow in [each for each in self._served if each not in served]:
            for shared in self._blocks.values():
                if progress := shared.held.pop(outflow, None):
                    progress.mark_shared(False)
                    outflow.top_up(progress)
            outflow.join(None)
        self._served = served
        for outflow in served:
            outflow.join(self)
        if not served:
            for block in list(self._blocks):
                self.forget(block)

    def _estimate(self, now: float) -> None:
        """Fits the reports, the pace and the frames to the neighbours that are served."""
        outflows, links = list(self._served), [outflow.link for outflow in self._served]
        self.priority = self.urgency = outflows[0].priority
        hop_seconds = min([outflow.hop_seconds for outflow in outflows])
        self.report_wait = min(WAIT_PER_NEIGHBOUR * len(links), hop_seconds / WAITS_PER_HOP)
        self._repair_seconds = hop_seconds - ROUNDS_LEFT * (self.report_wait + RADIO_MARGIN)
        self._delay = max([link.estimate.delay + link.estimate.queue for link in links])

        longest, overhead = min([link.estimate.frame_bytes for link in links]), self._broadcaster.overhead
        self._full_bytes = longest + overhead
        self._broadcaster.configure(self.report_wait, self._full_bytes)
        air_left = min([link.group.air_left[self.priority] for link in links])
        caps = [link.config.cap(self._full_bytes) or math.inf for link in links]
        self._pace = min(air_left / self._broadcaster.byte_time, *caps)
        flags = wire.TOPS_UP if all(each.estimate.is_closed_loop for each in outflows) else 0
        # Frames give their block's age, and no stamp, since each neighbour has a clock of its own.
        self._packing = self.label, flags, longest, overhead / self._pace, 1 / self._pace, False, 0.0

        is_backlogged = self._throughput.waiting_share > IN_USE
        self._context.radio.on_load(self, RadioLoad(self.priority, self._load, 0.0, now, is_backlogged))

    def _try_if_due(self, now: float) -> None:
        unicast = sum([1 / link.group.unicast_rate for link in self._audience.hearings])  # seconds for a byte
        is_busy, is_hopeless = self._load * unicast > LEAST_SAVING, self._broadcaster.is_slower_than(unicast)
        if self._trials.take_turn(
            now, is_busy=is_busy, is_in_use=bool(self._served), is_hopeless=is_hopeless
        ):
            self._audience.make_trial(now)


class TrialSchedule:
    """Says when to try group frames. A trial costs air, so each one doubles the pause before the next."""

    def __init__(self) -> None:
        self.idle_trials = 0  # that are yet to be made
        self._pause, self._prompt = FIRST_PAUSE, 0
        self._tried_at = self._settled_at = -math.inf

    def on_newcomer(self, now: float, *, is_feed: bool) -> None:
        self._pause, self._settled_at = FIRST_PAUSE, now + SETTLING_SECONDS
        self.idle_trials = IDLE_TRIALS if is_feed else 0

    def note_prompt(self, neighbours: int) -> None:
        """Takes the number that hear in time. One that has stopped doing so may soon be back."""
        if neighbours < self._prompt:
            self._pause = FIRST_PAUSE
        self._prompt = neighbours

    def take_turn(self, now: float, *, is_busy: bool, is_in_use: bool, is_hopeless: bool) -> bool:
        """Returns whether to make a trial now. `is_hopeless` says that group frames have proven too slow."""
        pause = min(self._pause, PAUSE_IN_USE if is_in_use else LONGEST_PAUSE)
        if is_hopeless:
            pause, self.idle_trials = LONGEST_PAUSE, 0
        if now < self._tried_at + pause or not (is_busy or (self.idle_trials and now >= self._settled_at)):
            return False
        self._tried_at, self._pause, self.idle_trials = now, 2 * pause, max(self.idle_trials - 1, 0)
        return True
