"""A stream that starts here: datagrams wait their turn, and leave as rows over one path or several."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

from bncd.coding.outer import Encoder
from bncd.protocol import wire
from bncd.protocol.budget import Account, Charge
from bncd.protocol.flow.outflow_table import OutflowTable
from bncd.protocol.flow.shaping import reliable_lifetime
from bncd.protocol.flow.tunnel import Tunnel
from bncd.protocol.lane import RELIABLE, Lane
from bncd.protocol.latency import divide_latency
from bncd.protocol.sealing.sealer import Sealer
from bncd.protocol.status import AnswerStatus, PathState, PathStatus, SubflowStatus
from bncd.protocol.stream.answers import Answers
from bncd.protocol.stream.cutter import Cutter
from bncd.protocol.stream.intake import Intake
from bncd.protocol.stream.path_scheduler import Demand, PathScheduler
from bncd.protocol.stream.subflow import LINK_BACKLOG, FirstHop, Subflow
from bncd.protocol.stream.unconfirmed import SentRows, Unconfirmed
from bncd.protocol.timers import next_beat
from bncd.protocol.wire.sealed import ROW_OVERHEAD

RESHAPE_INTERVAL = 0.05  # twice as often as statuses come
BULK_QUEUE_SECONDS, MIN_BULK_QUEUE = 0.05, 32_768  # what a file keeps waiting, to cover a read from its disk
LEAST_ROOM = 4096  # bytes, that a lane may hold however much the others do
EASY_SECONDS = 0.03  # that one message may take up the path, however long the latency
BUSY_INTERVAL, IDLE_INTERVAL = 0.1, 0.5  # between two looks at the paths
RESTING_MARGIN = 2.5  # seconds beyond two latencies, in which a last probe tells where the stream stands
PATH_NUMBERS = 256


class Paths(NamedTuple):
    """What a stream's router has chosen for it."""

    opening: wire.Open  # for all of its flows
    first_hops: dict[Hashable, FirstHop]  # the best first; with none, data waits for as long as it may
    policy: wire.PathPolicy | None  # None for replies to a stream whose first probe has yet to come
    is_reply: bool = False
    is_light: bool = False  # it spares the air: no path stands by, and it rests as soon as all is confirmed


class Source:
    def __init__(
        self,
        table: OutflowTable,
        tunnel: Tunnel,
        paths: Callable[[float], Paths],
        sealer: Sealer | None,
        memory: Account,
        now: float,
    ) -> None:
        context = table.context
        self.tunnel = tunnel
        self.subflows: dict[Hashable, Subflow] = {}  # as the first hops are keyed and ordered
        self.sealer, self._seal_bytes = sealer, ROW_OVERHEAD if sealer else 0
        self.answers = Answers(context, tunnel, sealer, now)
        self._table, self._ticker, self._find_paths = table, context.ticker, paths
        self._memory = Charge(memory)
        self._intake = Intake(context, tunnel, now)
        self._encoder = Encoder(context.first.row)
        self._scheduler = PathScheduler()
        self._unconfirmed = Unconfirmed()
        self._is_split = False
        self._listed: list[Subflow] = []
        self._path_number = -1  # the latest
        self._cutter = Cutter(
            tunnel, self._intake, self._encoder, self._scheduler, sealer, self._row_bytes, self._on_block
        )
        self._shaped_at = self._calm_at = self._tidied_at = self._submitted_at = now
        self._look_at = math.inf  # when a path in use would be late
        self._weighed_bytes = 0
        self._is_busy = False
        self._sending, self._tidying = context.timers.new(self._send), context.timers.new(self._tidy)
        self._tidying.set(now)
        self._use(paths(now), now)

    @property
    def opening(self) -> wire.Open:
        return self._paths.opening

    @property
    def is_reply(self) -> bool:
        return self._paths.is_reply

    @property
    def is_resting(self) -> bool:
        """Whether it sends nothing, not even probes, until it has data again."""
        return self._tidying.due == math.inf

    @property
    def best(self) -> Subflow:
        return self._scheduler.in_use[0]

    @property
    def in_use(self) -> list[Subflow]:
        return self._scheduler.in_use

    @property
    def queue_bytes(self) -> int:
        return self._intake.waiting_bytes

    @property
    def reliable_bytes(self) -> int:
        """The part of `queue_bytes` whose senders keep to the `room` by themselves."""
        return self._intake.lanes.bytes_by_transport[RELIABLE]

    @property
    def lifetime(self) -> float:
        """How long a reliable message has to arrive, once it has left the queue."""
        return max(self.tunnel.config.latency, self._reliable_for)

    @property
    def _reliable_for(self) -> float:
        return max([reliable_lifetime(each.path) for each in self._scheduler.in_use], default=0.0)

    @property
    def blocks(self) -> int:
        return sum([each.maker.blocks for each in self._listed])

    def hop_seconds(self, now: float) -> float:
        """The time that a hop has for this stream's data. It is infinite while there is none."""
        if not (self._is_busy and self._listed):
            return math.inf
        return self.best.outflow.mix.tolerated_seconds(self.best.outflow.hop_seconds, now)

    @property
    def capacity(self) -> float:
        """The bytes of datagrams a second that the usable paths carry."""
        return sum([each.capacity for each in self._scheduler.usable])

    @property
    def drained(self) -> bool:
        is_sent = all(each.maker.due == math.inf and each.branches.drained for each in self._scheduler.usable)
        return not self._intake.count and is_sent and (self._unconfirmed.is_empty or not self._is_split)

    def leads_to(self, member: str) -> bool:
        return any(route[-1] == member for each in self._listed for route in each.first_hop.routes)

    def room(self, lane: Lane) -> int:
        """The bytes that a lane may add. The lanes share the room, but each has a little of its own."""
        shapes = [each.maker.shape for each in self._scheduler.in_use]
        seconds = BULK_QUEUE_SECONDS + (2 * shapes[0].budget.block_fill if self._is_split else 0)
        whole = max(int(sum([each.pace for each in shapes]) * seconds), MIN_BULK_QUEUE)
        own = self._intake.lanes.waiting_bytes(lane)
        return max(0, whole - self.queue_bytes, LEAST_ROOM - own)

    @property
    def easy_bytes(self) -> float:
        if not self._listed or self.is_resting:
            return math.inf
        return self.best.capacity * min(EASY_SECONDS, self.best.maker.shape.budget.one_message)

    def submit(self, messages: list[bytes], arrived: float, lane: Lane) -> None:
        if not self._intake.count or arrived < self._calm_at:
            self._calm_at = arrived
        if not self._is_busy:
            self._wake(arrived)
        self._submitted_at = arrived
        if lane.transport and not self._intake.is_reliable:  # its first block needs the longer lifetime too
            self._shaped_at = -math.inf
        self._intake.take(messages, arrived, lane, self.opening.priority, has_memory=self._memory.has_room)
        self._sending.by(arrived)

    def choose_paths(self, now: float) -> None:
        paths = self._find_paths(now)
        if paths != self._paths or list(paths.first_hops) != list(self.subflows):
            self._use(paths, now)

    def close(self, now: float) -> None:
        self._intake.shed_all()
        self._memory.set(0)
        self._sending.stop()
        self._tidying.stop()
        if self.sealer:
            self.sealer.close()
        for subflow in self._listed:
            subflow.close(now)

    def status(self) -> PathStatus | None:
        return self.best.shape_status(self.capacity) if self._listed else None

    def answer_status(self, now: float) -> AnswerStatus:
        return self.answers.status(self._listed, now)

    def paths(self, now: float) -> list[SubflowStatus]:
        rows = sum([each.rows_per_second for each in self._listed])
        return [each.status(self._state(each, now), rows) for each in self._listed]

    def _state(self, subflow: Subflow, now: float) -> PathState:
        if self.answers.is_up(self._listed, now) is None:
            is_alive = subflow.first_hop.link.is_up
        else:
            is_alive = self.answers.has_answered and not subflow.health.is_down(now)
        return "down" if not is_alive else "active" if subflow in self._scheduler.in_use else "standby"

    # Housekeeping

    def _wake(self, now: float) -> None:
        if self.is_resting:
            for subflow in self._listed:
                subflow.health.resume()
        self._is_busy = True
        self._tidying.by(now)

    def _tidy(self, now: float) -> None:
        """Follows the router, retires old data, charges the memory and sends probes."""
        self.choose_paths(now)
        self._unconfirmed.expire(now)
        for subflow in self._listed:
            subflow.tidy(now)
        self._intake.review(self._cutter.last_row_at, now)
        self._charge_memory()
        if not self._memory.has_room:
            self._unconfirmed.clear()
            self._intake.give_back_memory(now)
            self._charge_memory()
        self._cutter.review(now - self._tidied_at)
        self._tidied_at = now
        self._sending.by(now)

        latency, idle = self.tunnel.config.latency, now - max(self._cutter.last_row_at, self._submitted_at)
        self._is_busy = self._intake.count > 0 or self.blocks > 0 or now - self._cutter.last_row_at < latency
        # The other end's own probes keep the paths of replies known to work.
        may_rest = self.is_reply or self.opening.is_on_demand
        is_done = idle > 2 * latency + RESTING_MARGIN or (self._paths.is_light and self._unconfirmed.is_empty)
        if may_rest and not self._is_busy and is_done:
            self._encoder.forget()
            self._intake.rest()
        else:
            self._probe(now)
            self._tidying.set(next_beat(now, BUSY_INTERVAL if self._is_busy else IDLE_INTERVAL))

    def _charge_memory(self) -> None:
        blocks = sum([each.maker.held_bytes for each in self._listed])
        self._memory.set(self.queue_bytes + blocks + self._unconfirmed.held_bytes)

    def _probe(self, now: float) -> None:
        if policy := self._paths.policy:
            self.answers.review(self._listed, now)
            end = None if self._is_busy else (self._encoder.next_row, self._intake.packer.next_number)
            counters = wire.SourceCounters(self._cutter.row_gap, self.answers.accounted, end)
            self.answers.probe(self._listed, self._scheduler.in_use, policy, counters, now)

    # Choosing paths

    def _use(self, paths: Paths, now: float) -> None:
        """Takes the router's paths. One that replaces the only path takes over its blocks too."""
        earlier, self.subflows, self._paths = self.subflows, {}, paths
        if len(earlier) == len(paths.first_hops) == 1 and earlier.keys() != paths.first_hops.keys():
            earlier = dict(zip(paths.first_hops, earlier.values(), strict=True))
        for key, first_hop in paths.first_hops.items():
            if subflow := earlier.pop(key, None):
                subflow.turn_to(first_hop, paths.opening._replace(path=subflow.opening.path), now)
            self.subflows[key] = subflow or self._new_subflow(first_hop, now)
        for subflow in earlier.values():
            subflow.close(now)
        self._listed = list(self.subflows.values())
        self._is_split = paths.policy is not None and len(self._listed) > 1
        self.answers.expect(paths.opening.destinations)
        self._rank(now)

    def _new_subflow(self, first_hop: FirstHop, now: float) -> Subflow:
        taken = {each.opening.path for each in self._listed}
        self._path_number = (self._path_number + 1) % PATH_NUMBERS
        while self._path_number in taken:
            self._path_number = (self._path_number + 1) % PATH_NUMBERS
        opening = self.opening._replace(path=self._path_number)
        return Subflow(self._table, self.tunnel, opening, first_hop, self._encoder, self._on_status, now)

    def _on_status(self, carrier: Subflow, status: wire.Backward, now: float) -> None:
        """Takes the answer in a status that came by this path. Raises MalformedError."""
        opened: bytes | None = status.answer
        if opened and (sealer := self.sealer):
            news = sealer.news
            opened = sealer.open_answer(status.destination, opened, carrier.first_hop.link.name, now)
            if sealer.news != news:
                self._probe(now)
        if not opened:
            return
        ack = wire.Ack.unpack(opened)
        if self.answers.on_ack(ack, status.destination, carrier, self._listed, now):
            if self.answers.can_confirm:
                self._unconfirmed.on_ack(ack, self._encoder.next_row)
            else:
                self._unconfirmed.on_feed_ack(status.destination, ack, self._encoder.next_row, now)
            turned_at = carrier.turned_at.get(status.destination, -math.inf)
            has_turned = now - turned_at < self.tunnel.config.latency
            if has_turned or len(self._scheduler.usable) < len(self._listed):
                self._rank(now)

    def _reshape(self, now: float) -> None:
        self._shaped_at, in_use = now, self._scheduler.in_use
        self._intake.configure(self.capacity, self.best, now)
        reliable_for = self._reliable_for if self._intake.is_reliable else None
        for subflow in self._listed:
            subflow.reshape(self.queue_bytes if subflow in in_use else 0, reliable_for, now)
        if self._is_split:
            offered = self._intake.offered_bytes - self._weighed_bytes
            self._weighed_bytes = self._intake.offered_bytes
            load = Demand(offered, self.queue_bytes, self._encoder.next_row, self._is_pressed(now))
            self._scheduler.weigh(load, self.tunnel.config.latency, now)
            self._rank(now)

    def _is_pressed(self, now: float) -> bool:
        is_bulk_waiting = self.tunnel.config.bulk and self.queue_bytes > MIN_BULK_QUEUE / 2
        return is_bulk_waiting or self._intake.is_shedding(now) or self._intake.is_congested(now)

    def _rank(self, now: float) -> None:
        self._look_at = math.inf
        if self._is_split and self._paths.policy:
            self._scheduler.rank(self._listed, self._paths.policy, self.tunnel.config.latency, now)
        else:
            self._scheduler.keep_to(self._listed[:1])
        self._cutter.leave_unused_path(now)
        if self._listed:
            has_room = self.queue_bytes < self.best.capacity * self.best.maker.shape.budget.block_fill * 2
            self._unconfirmed.review(self._listed, self._scheduler, now, has_room=has_room)
        if self._unconfirmed.overdue or self._intake.count:
            self._sending.by(now)

    # Sending

    def _send(self, now: float) -> None:
        intake, cutter, next_row_at = self._intake, self._cutter, now
        if not self._listed:
            self._intake.shed_late(divide_latency(self.tunnel.config.latency, 0.0, 1), now)
            return
        if now >= self._shaped_at + RESHAPE_INTERVAL:
            self._reshape(now)
        elif now >= self._look_at:
            self._rank(now)
        for subflow in self._listed:
            if now >= subflow.maker.due:
                subflow.maker.step(now, more_waits=intake.count > 0 and subflow in self._scheduler.in_use)
        if now - self._calm_at > LINK_BACKLOG + self._ticker.tick:
            budgets = [each.maker.shape.budget for each in self._scheduler.in_use]
            self._intake.shed_late(min(budgets, key=lambda budget: budget.overload_wait), now)
        while next_row_at <= now:
            if cutter.sparse_due <= now:
                cutter.cut_sparse(now)
            next_row_at = (
                self._resend(now) if self._unconfirmed.overdue else cutter.cut(self._ticker.tick, now)
            )
        next_row_at = min(next_row_at, cutter.sparse_due)
        if not intake.fills(2 * self.best.maker.shape.row_bytes):
            self._calm_at = now
        if self._is_split:
            self._look_at = min([each.health.late_at for each in self._scheduler.in_use])
            self._look_at = self._look_at if self._look_at > now else math.inf
        self._sending.set(min(next_row_at, self._look_at, *[each.maker.due for each in self._listed]))

    def _resend(self, now: float) -> float:
        """Sends a block of overdue rows again, ahead of new ones. Returns when more may follow."""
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

    def _on_block(self, sent: SentRows) -> None:
        if sent.carrier.path.end is not wire.End.ONE_WAY:
            self._unconfirmed.add(sent)

    def _row_bytes(self, subflow: Subflow, now: float) -> int:
        """Returns the length to cut rows to.

        A row that fits every path can be sent again on any. While all paths are full, each uses its own
        longest.
        """
        if not self._is_split or self._is_pressed(now):
            return subflow.maker.row_bytes - self._seal_bytes
        return (
            min([subflow.maker.row_bytes, *[each.longest_resend for each in self._listed]]) - self._seal_bytes
        )
