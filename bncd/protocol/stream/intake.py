"""The datagrams that wait at a source: which are let in, which leave next, and which are shed."""

from __future__ import annotations

import math

from bncd.coding.framing import BACK_BYTES, CHUNK_HEADER_BYTES, NUMBER_BYTES, Packer
from bncd.protocol.config import MAX_MESSAGE_BYTES, Priority
from bncd.protocol.context import Context
from bncd.protocol.flow.redundancy import SLIGHT_LOSS
from bncd.protocol.flow.tunnel import Tunnel
from bncd.protocol.lane import Lane, Transport
from bncd.protocol.latency import LatencyBudget
from bncd.protocol.status import Drop
from bncd.protocol.stream.lanes import Lanes, Queue
from bncd.protocol.stream.subflow import Subflow

MAX_QUEUE_BYTES, MAX_QUEUE_MESSAGES = 16 << 20, 65_536
# Once shedding has gone on for some latencies, the queue will not empty and only adds delay. It then shrinks
# to this share of a burst's.
OVERLOAD_WAIT, OVERLOAD_LATENCIES = 1 / 6, 2
TURN_SECONDS, SHORTEST_TURN, LONGEST_TURN = 0.015, 1500, 16_000  # of a lane; the last two are bytes
# CoDel's target and interval, in times the path's delay with its repair. A lane's queue delays no other lane,
# so it may hold what cubic needs to keep the path full after a cut, and after a stall.
TARGET_DELAYS, INTERVAL_DELAYS, LEAST_TARGET = 0.5, 2, 0.02
STALL_MEMORY = 4.0  # seconds in which the longest queue on the path is forgotten
ACKS_PER_DELAY = 12  # of one lane, on a lossy path; that makes about four in a round trip
STALE_LIFETIMES = 3  # after which a transport's messages are shed, as when the path is down


class Intake:
    """Messages wait in their lanes, and are loaded into the packer just before they are cut into rows."""

    def __init__(self, context: Context, tunnel: Tunnel, now: float) -> None:
        self.lanes, self.packer = Lanes(), Packer(context.first.message)
        self.is_reliable = False  # a transport has lately sent
        self._reliable_at = self._congested_at = -math.inf  # when one last did, and had a long queue
        self.offered_bytes = 0
        self._context = context
        self._tunnel = tunnel
        self._reviewed_at = now
        self._safe_at = now  # when all that waited last had time enough for repair
        self._shed_at, self._overload = -math.inf, 0.0  # the second is the share of the time spent shedding
        self._turn_bytes: float = SHORTEST_TURN
        self._target = self._interval = LEAST_TARGET
        self._stall, self._configured_at = 0.0, now

    @property
    def count(self) -> int:
        return self.lanes.count + self.packer.count

    @property
    def waiting_bytes(self) -> int:
        return self.lanes.bytes + self.packer.waiting_bytes

    @property
    def oldest(self) -> float:
        """When the oldest datagram arrived. A transport's messages do not count, so it may lie ahead."""
        return min(self.lanes.oldest, self.packer.oldest)

    def fills(self, row_bytes: int) -> bool:
        headers = NUMBER_BYTES + CHUNK_HEADER_BYTES * (self.count + 1) + BACK_BYTES * self.lanes.count
        return headers + self.waiting_bytes >= row_bytes

    def configure(self, capacity: float, best: Subflow, now: float) -> None:
        """Fits the turns and the queue's target to the paths. `capacity` is that of them all."""
        self.is_reliable = now - self._reliable_at < best.maker.shape.lifetime
        self.lanes.configure(
            capacity, best.delay / ACKS_PER_DELAY if best.path.worst.loss >= SLIGHT_LOSS else 0.0
        )
        self._turn_bytes = min(max(TURN_SECONDS * capacity, SHORTEST_TURN), LONGEST_TURN)
        fading = math.exp((self._configured_at - now) / STALL_MEMORY)
        self._stall, self._configured_at = max(fading * self._stall, best.path.queue), now
        self._target = max(TARGET_DELAYS * best.delay + self._stall, LEAST_TARGET)
        self._interval = self._target * INTERVAL_DELAYS / TARGET_DELAYS

    def is_congested(self, now: float) -> bool:
        return now - self._congested_at < self._target

    def is_shedding(self, now: float) -> bool:
        return now - self._shed_at < self._tunnel.config.latency / 2

    def take(
        self, messages: list[bytes], arrived: float, lane: Lane, usual: Priority, *, has_memory: bool
    ) -> None:
        """Queues messages. A lane may be at most one step above `usual`, which is the stream's priority."""
        counters, sizes = self._tunnel.counters, list(map(len, messages))
        size = sum(sizes)
        if not self.count:
            self._safe_at = arrived
        counters.accepted += len(messages)
        counters.accepted_bytes += size
        self.offered_bytes += size
        if 0 in sizes or max(sizes, default=0) > MAX_MESSAGE_BYTES:
            messages = [message for message in messages if 0 < len(message) <= MAX_MESSAGE_BYTES]
            self._count_shed(Drop.TOO_BIG, len(sizes) - len(messages))
        if self.waiting_bytes > MAX_QUEUE_BYTES or self.count >= MAX_QUEUE_MESSAGES or not has_memory:
            self._count_shed(Drop.QUEUE_FULL, len(messages))
        elif messages:
            priority = usual if lane.priority is None else Priority(max(lane.priority, usual - 1))
            counters.merged += self.lanes.push(messages, arrived, lane, priority)
            if lane.transport:
                self.is_reliable, self._reliable_at = True, arrived

    def load(self, size: int, now: float) -> None:
        """Gives the lanes turns until the packer holds these bytes."""
        lanes, packer = self.lanes, self.packer
        while packer.waiting_bytes < size and lanes.has_turns:
            queue, times, messages = lanes.take_turn(size - packer.waiting_bytes, self._turn_bytes, now)
            if queue.transport:
                messages = self._prepare(queue, queue.transport, now - times[-1], messages, now)
            self._pack(queue, times, messages, now)

    def load_sparse(self, now: float) -> None:
        for queue, times, messages in self.lanes.take_sparse(now):
            self._pack(queue, times, messages, now)

    def rest(self) -> None:
        """Frees the lanes. Call it only when all messages have left and expired."""
        self.lanes.forget()
        self.packer.forget_lanes()

    def review(self, moved_at: float, now: float) -> None:
        """Updates the measure of overload. `moved_at` is when a row last left: a stall is no overload."""
        is_overloaded = self.is_shedding(now) and moved_at >= self._reviewed_at
        gain = min((now - self._reviewed_at) / (OVERLOAD_LATENCIES * self._tunnel.config.latency), 1.0)
        self._overload += gain * (is_overloaded - self._overload)
        self._reviewed_at = now

    def shed_late(self, budget: LatencyBudget, now: float) -> None:
        if self._tunnel.config.bulk or not self.count:
            return
        oldest = self.oldest
        if oldest >= now - budget.overload_wait:
            self._safe_at = now
        # A burst may gamble on needing little repair. A queue that stays so long would expire on the way.
        is_burst = not self.is_shedding(now) and now - self._safe_at < self._tunnel.config.latency
        wait = budget.source_wait if is_burst else budget.overload_wait
        wait = min(wait, budget.source_wait * (1 - (1 - OVERLOAD_WAIT) * max(0.0, 2 * self._overload - 1)))
        shed = self.lanes.shed(now - wait, now - STALE_LIFETIMES * budget.whole)
        if oldest < now - wait:
            shed += self.packer.shed(now - wait, now - budget.split_wait)
        if shed:
            self._count_shed(Drop.QUEUE_FULL, shed)
            self._shed_at = now

    def give_back_memory(self, now: float) -> None:
        """Sheds the older half of the queue. Refusing new data is not enough, as coding adds repair rows."""
        if not self._tunnel.config.bulk:
            self._count_shed(Drop.QUEUE_FULL, self.lanes.shed_older_half(now))
        text = (
            f"tunnel {self._tunnel.name} has used its share of this node's memory, so datagrams are shed; "
            "send less, or lower --latency"
        )
        self._context.notice(("memory", self._tunnel.name), now, text)

    def shed_all(self) -> None:
        for queue in self.lanes, self.packer:
            self._count_shed(Drop.QUEUE_FULL, queue.shed(math.inf, math.inf))

    def _prepare(
        self, queue: Queue, transport: Transport, waited: float, messages: list[bytes], now: float
    ) -> list[bytes]:
        """Tells a transport's sender of a standing queue, and joins its messages."""
        if waited > self._target:
            self._congested_at = now
        if queue.codel.is_due(waited, self._target, self._interval, now):
            marked = transport.signal_congestion(messages[0])
            messages[:1] = [marked] if marked else []
            self._context.drop(Drop.CONGESTION, not marked)
        joined = transport.join(messages)
        self._tunnel.counters.merged += len(messages) - len(joined)
        return joined

    def _pack(self, queue: Queue, times: list[float], messages: list[bytes], now: float) -> None:
        if queue.transport:  # they begin to age only if the paths stall for long
            times = [now + STALE_LIFETIMES * self._tunnel.config.latency] * len(messages)
        if messages:
            self.packer.push(messages, times, queue)

    def _count_shed(self, reason: Drop, count: int) -> None:
        self._tunnel.counters.shed += count
        self._context.drop(reason, count)
