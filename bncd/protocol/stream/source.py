"""A stream that starts here: datagrams wait their turn, and leave as rows over one path or several."""

from __future__ import annotations

import math

from bncd.coding.outer import Encoder
from bncd.protocol import wire
from bncd.protocol.budget import Account, Charge
from bncd.protocol.context import Context
from bncd.protocol.flow.tunnel import Tunnel
from bncd.protocol.status import AnswerStatus, PathState, PathStatus, SubflowStatus
from bncd.protocol.stream.answers import Answers
from bncd.protocol.stream.intake import Intake
from bncd.protocol.stream.path_scheduler import Load, PathScheduler
from bncd.protocol.stream.subflow import LINK_BACKLOG, FirstHop, Subflow
from bncd.protocol.stream.unconfirmed import SentRows, Unconfirmed
from bncd.protocol.tunnel_key.sealer import Sealer
from bncd.protocol.wire import sealed

RESHAPE_INTERVAL = 0.05  # as often as path reports come
BULK_QUEUE_SECONDS, MIN_BULK_QUEUE = 0.05, 32_768  # what a file keeps waiting, to cover a read from its disk
EASY_SECONDS = 0.03  # that one message may take up the path, however long the latency
GAP_FADING = 0.9  # at each review


class Source:
    def __init__(
        self, context: Context, tunnel: Tunnel, stream: bytes, sealer: Sealer, memory: Account, now: float
    ) -> None:
        """Call `use()` first, to give the source its paths."""
        self.stream = stream
        self.tunnel = tunnel
        self.deadline = now  # of its next step
        self.subflows: dict[int, Subflow] = {}  # by slot, in the order of the first hops
        self.sealer = sealer
        self.answers = Answers(context, tunnel, sealer, now)
        self._context = context
        self._memory = Charge(memory)
        self._intake = Intake(context, tunnel, sealer, now)
        self._packer = self._intake.packer
        self._encoder = Encoder(context.first.row)
        self._scheduler = PathScheduler()
        self._unconfirmed = Unconfirmed()
        self._policy: wire.PathPolicy | None = None
        self._is_split = False
        self._listed: list[Subflow] = []
        self._block_numbers: dict[int, int] = {}  # where each closed slot left off
        self._filling: SentRows | None = None  # the latest, which grows while its block is open
        self._turn_left = 0  # rows
        self._shaped_at = self._calm_at = now
        self._look_at = math.inf  # when a path in use would be late
        self._last_row_at = -math.inf
        self._weighed_bytes = 0
        self._entry_seconds = self._entry_places = 0.0  # fading sums over rows, each within its block

    @property
    def best(self) -> Subflow:
        return self._scheduler.in_use[0]

    @property
    def in_use(self) -> list[Subflow]:
        return self._scheduler.in_use

    @property
    def queue_bytes(self) -> int:
        return self._packer.waiting_bytes

    @property
    def blocks(self) -> int:
        return sum([each.maker.blocks for each in self._listed])

    @property
    def hop_seconds(self) -> float:
        return self.best.outflow.estimate.hop_seconds

    @property
    def capacity(self) -> float:
        """The bytes of datagrams a second that the usable paths carry."""
        return sum([each.capacity for each in self._scheduler.usable])

    @property
    def drained(self) -> bool:
        is_sent = all(each.maker.due == math.inf and each.branches.drained for each in self._scheduler.usable)
        return not self._packer.count and is_sent and (self._unconfirmed.is_empty or not self._is_split)

    @property
    def room(self) -> int:
        pace = sum([each.maker.shape.pace for each in self._scheduler.in_use])
        seconds = BULK_QUEUE_SECONDS + (2 * self.best.maker.shape.budget.block_fill if self._is_split else 0)
        return max(0, max(int(pace * seconds), MIN_BULK_QUEUE) - self.queue_bytes)

    @property
    def easy_bytes(self) -> float:
        size = self.best.capacity * min(EASY_SECONDS, self.best.maker.shape.budget.one_message)
        return size - self.sealer.is_on * sealed.RECORD_OVERHEAD

    def use(
        self, first_hops: dict[int, FirstHop], policy: wire.PathPolicy | None, now: float, *, is_split: bool
    ) -> None:
        """Set the paths, by slot. `policy` is None for replies to a stream whose first probe has yet to come.

        Unless it `is_split`, all data takes the first, and the others are only probed.
        """
        earlier, self.subflows = self.subflows, {}
        for slot, first_hop in first_hops.items():
            subflow = earlier.pop(slot) if slot in earlier else self._new_subflow(slot, first_hop, now)
            self.subflows[slot] = subflow
            subflow.turn_to(first_hop, now)
            subflow.branches.prioritise(policy.priority if policy else self.tunnel.config.priority)
        for slot, subflow in earlier.items():
            self._block_numbers[slot] = subflow.maker.next_number
            subflow.close(now)
        self._listed, self._policy = list(self.subflows.values()), policy
        self._is_split = is_split and len(first_hops) > 1
        self._rank(now)

    def submit(self, messages: list[bytes], arrived: float, lane: int) -> None:
        if not self._packer.count or arrived < self._calm_at:
            self._calm_at = arrived
        self._intake.take(messages, arrived, lane, has_memory=self._memory.has_room)
        self.deadline = arrived

    def on_ack(self, content: bytes, slot: int, now: float) -> None:
        """Takes an ACK frame's content that came by the path in `slot`. Raises MalformedError."""
        challenges, opened = self.sealer.challenges, self.sealer.open_answer(content, now)
        if opened is None:
            if self.sealer.challenges > challenges:
                self._probe(now)
            return
        ack = wire.Ack.unpack(opened)
        if self.answers.on_ack(ack, slot, self.subflows, now):
            self._unconfirmed.on_ack(ack, self._encoder.next_row)
            if not self._is_split or len(self._scheduler.usable) < len(self._listed):
                self._rank(now)

    def step(self, now: float) -> None:
        packer, next_row_at = self._packer, now
        if now >= self._shaped_at + RESHAPE_INTERVAL:
            self._reshape(now)
        elif now >= self._look_at:
            self._rank(now)
        for subflow in self._listed:
            if now >= subflow.maker.due:
                subflow.maker.step(now, more_waits=packer.count > 0 and subflow in self._scheduler.in_use)
        if now - self._calm_at > LINK_BACKLOG:
            budgets = [each.maker.shape.budget for each in self._scheduler.in_use]
            self._intake.shed_late(min(budgets, key=lambda budget: budget.overload_wait), now)
        while next_row_at <= now:
            if self._unconfirmed.overdue:
                next_row_at = self._resend(now)
            else:
                next_row_at = self._cut_rows(now) if packer.count else math.inf
        if not packer.fills(2 * self.best.maker.shape.row_bytes):
            self._calm_at = now
        if self._is_split:
            self._look_at = min([each.health.late_at for each in self._scheduler.in_use])
            self._look_at = self._look_at if self._look_at > now else math.inf
        self.deadline = min(next_row_at, self._look_at, *[each.maker.due for each in self._listed])

    def review(self, now: float) -> None:
        """Retires old data, charges the memory and sends probes. Called about ten times a second."""
        self._unconfirmed.expire(now)
        for subflow in self._listed:
            subflow.maker.retire_expired(now)
            subflow.estimate_delay()
            if not wire.is_reply(self.stream):
                subflow.branches.announce(now)
        self._intake.review(self._last_row_at, now, is_down=self.answers.is_up(self._listed, now) is False)
        self._charge_memory()
        if not self._memory.has_room:
            self._unconfirmed.clear()
            self._intake.give_back_memory(now)
            self._charge_memory()
        self._entry_seconds *= GAP_FADING
        self._entry_places *= GAP_FADING
        self._probe(now)
        self.deadline = now

    def close(self, now: float) -> None:
        self._intake.shed_all()
        self._memory.set(0)
        for subflow in self._listed:
            subflow.close(now)

    def status(self) -> PathStatus:
        return self.best.shape_status(self.capacity)

    def answer_status(self, now: float) -> AnswerStatus:
        return self.answers.status(self._listed, now)

    def paths(self, now: float) -> list[SubflowStatus]:
        rows = sum([each.rows_per_second for each in self._listed])
        return [each.status(self._state(each, now), rows) for each in self._listed]

    def _state(self, subflow: Subflow, now: float) -> PathState:
        if self.answers.is_up(self._listed, now) is None:
            is_alive = subflow.first_hop.link.is_up(now)
        else:
            is_alive = self.answers.has_answered and not subflow.health.is_down(now)
        return "down" if not is_alive else "active" if subflow in self._scheduler.in_use else "standby"

    def _new_subflow(self, slot: int, first_hop: FirstHop, now: float) -> Subflow:
        first_block = self._block_numbers.get(slot, self._context.first.block)
        flow = wire.flow_in(self.stream, slot)
        return Subflow(self._context, self.tunnel, first_hop, flow, self._encoder, first_block, now)

    def _charge_memory(self) -> None:
        blocks = sum([each.maker.held_bytes for each in self._listed])
        self._memory.set(self.queue_bytes + blocks + self._unconfirmed.held_bytes)

    def _probe(self, now: float) -> None:
        is_busy = now - self._last_row_at < self.tunnel.config.latency or self._packer.count > 0
        # The other end's own probes keep an idle stream of replies known to work.
        is_needed = not wire.is_reply(self.stream) or now - self._last_row_at < 3 * self.tunnel.config.latency
        if self._policy and is_needed:
            self.answers.review(self._listed, now)
            row_gap = self._entry_seconds / self._entry_places if self._entry_places > 1 else 0.0
            end = None if is_busy else (self._encoder.next_row, self._packer.next_number)
            counters = wire.SourceCounters(row_gap, self.answers.accounted, end)
            self.answers.probe(self._listed, self._scheduler.in_use, self._policy, counters, now)

    # Choosing paths

    def _reshape(self, now: float) -> None:
        self._shaped_at, in_use = now, self._scheduler.in_use
        for subflow in self._listed:
            subflow.reshape(self.queue_bytes if subflow in in_use else 0, now)
        if self._is_split:
            offered = self._intake.offered_bytes - self._weighed_bytes
            self._weighed_bytes = self._intake.offered_bytes
            load = Load(offered, self.queue_bytes, self._encoder.next_row, self._is_pressed(now))
            self._scheduler.weigh(load, self.tunnel.config.latency, now)
            self._rank(now)

    def _is_pressed(self, now: float) -> bool:
        is_bulk_waiting = self.tunnel.config.bulk and self.queue_bytes > MIN_BULK_QUEUE / 2
        return is_bulk_waiting or self._intake.is_shedding(now)

    def _rank(self, now: float) -> None:
        self._look_at = math.inf
        if self._is_split and self._policy:
            self._scheduler.rank(self._listed, self._policy, self.tunnel.config.latency, now)
        else:
            self._scheduler.keep_to(self._listed[0])
        filling = self._filling
        if filling and filling.carrier.maker.is_open and filling.carrier not in self._scheduler.in_use:
            filling.carrier.maker.end(now)
        if self.answers.has_answered:
            has_room = self.queue_bytes < self.best.capacity * self.best.maker.shape.budget.block_fill * 2
            self._unconfirmed.review(self._listed, self._scheduler.usable, now, has_room=has_room)
        if self._unconfirmed.overdue or self._packer.count:
            self.deadline = now

    # Sending

    def _resend(self, now: float) -> float:
        """Send a block of overdue rows again, ahead of new ones. Returns when more may follow."""
        unconfirmed = self._unconfirmed
        paths = unconfirmed.retransmission_paths(unconfirmed.overdue[0], self._scheduler.usable, now)
        wanted = [each for each in paths if each in self._scheduler.in_use] or paths[:1]
        if not wanted:
            unconfirmed.overdue.popleft()
            return now
        due, subflow = min(((each.allowance(now)[1], each) for each in wanted), key=lambda pair: pair[0])
        if due <= now:
            self.tunnel.counters.resent_rows += unconfirmed.resend_oldest(subflow, now)
        return due

    def _cut_rows(self, now: float) -> float:
        """Cut the rows that a path and its open block allow. Returns when more may follow."""
        subflow, most_rows, due = self._next_turn(now)
        if subflow is None:
            return due
        maker, packer = subflow.maker, self._packer
        is_full = packer.fills(self._row_bytes(subflow, now))
        if not is_full and (due := self._last_row_at + subflow.linger) > now:
            return due

        entered = now if self.tunnel.config.bulk else packer.oldest
        sent = self._filling if maker.is_open and self._filling else self._begin(subflow, entered, now)
        rows = packer.cut(self._row_bytes(subflow, now), min(most_rows, maker.room), flush=not is_full)
        count = len(rows)
        self._entry_seconds += count * (entered - sent.block.born)
        self._entry_places += count * (sent.block.rank + (count - 1) / 2)
        self._turn_left -= count
        is_alone = now - self._last_row_at > maker.shape.budget.block_fill / 2 and not packer.count
        subflow.add(rows, now, last=is_alone or (self._turn_left <= 0 and len(self._scheduler.in_use) > 1))
        sent.extend(rows, now)
        self._last_row_at = now
        return now

    def _next_turn(self, now: float) -> tuple[Subflow | None, int, float]:
        """A path, and how many rows it takes; or none, and when one may.

        A block's rows are consecutive, so paths that share the load must each take a whole block at once.
        """
        in_use, filling = self._scheduler.in_use, self._filling
        if len(in_use) == 1:
            rows, due = in_use[0].allowance(now)
            return in_use[0] if rows else None, rows, due
        if filling and filling.carrier.maker.is_open:
            return filling.carrier, max(self._turn_left, 1), now
        subflow, due = self._scheduler.next_turn(self.queue_bytes, now)
        return subflow, subflow.turn if subflow else 0, due

    def _begin(self, subflow: Subflow, born: float, now: float) -> SentRows:
        block, self._turn_left = subflow.maker.begin(born, now), subflow.turn
        self._filling = SentRows(self._encoder.next_row, [], block, subflow, now)
        if self.answers.can_confirm and subflow.path.end is not wire.End.ONE_WAY:
            self._unconfirmed.add(self._filling)
        return self._filling

    def _row_bytes(self, subflow: Subflow, now: float) -> int:
        """Returns the length to cut rows to.

        A row that fits every path can be sent again on any. While all paths are full, each uses its own
        longest.
        """
        if not self._is_split or self._is_pressed(now):
            return subflow.maker.row_bytes
        return min([subflow.maker.row_bytes, *[each.longest_resend for each in self._listed]])
