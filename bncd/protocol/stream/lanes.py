"""The queue of a source, with a lane for each connection, much as in fq_codel (RFC 8290).

A lane with little to send is *sparse*, and goes ahead of all others. Those take turns within their priority,
by deficit round robin, and a higher priority goes first but for a small floor.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections import Counter
from itertools import accumulate, chain

from bncd.protocol.config import Priority
from bncd.protocol.lane import Lane, Transport
from bncd.protocol.link.scheduler import FLOOR

MAX_LANES = 1021  # of each transport; a prime, so that every bit of a lane's number counts
# A lane is sparse up to a web page at once, and a call's bytes a second. On a slow path it gets less: so many
# seconds of the capacity at once, and such a share of it.
SPARSE_BURST, SPARSE_RATE = 128_000, 32_000
SPARSE_SECONDS, SPARSE_SHARE = 0.125, 1 / 8
# Together they get this share and one burst. Another is kept for those that use this little of their own.
ALL_SPARSE_SHARE, LIGHT = 1 / 4, 1 / 16
# An acknowledgement waits for company, until so many have come. The wait outlasts the gap between a call's
# datagrams. It grows with the time for which its lane has been busy, from none for a short flow.
ACK_WAIT, MOST_ACKS = 0.025, 16
SHORT_FLOW, ACK_WAIT_GROWTH, IDLE_SECONDS = 0.2, 1 / 24, 0.5
# On a lossy path it waits from the second flight on. Given many samples, TCP would take a repair for a queue,
# and leave slow start with a small window.
FIRST_FLIGHT_ACKS = 10


class _Bucket:
    """A leaky bucket of bytes."""

    __slots__ = ("at", "level")

    def __init__(self) -> None:
        self.level, self.at = 0.0, -math.inf

    def leak(self, rate: float, now: float) -> None:
        self.level, self.at = max(self.level - max(now - self.at, 0.0) * rate, 0.0), now

    def add(self, size: int, most: float) -> None:
        self.level = min(self.level + size, most)


class CoDel:
    """Says when to tell a sender that its queue has stayed too long (RFC 8289).

    Slow start doubles a queue in each round trip, so one of twice the target gets its first signal at once.
    """

    __slots__ = ("_count", "_due")

    def __init__(self) -> None:
        self._count, self._due = 0, math.inf

    def is_due(self, waited: float, target: float, interval: float, now: float) -> bool:
        if waited < target:
            self._count, self._due = 0, math.inf
        elif now < self._due and (self._count or waited < 2 * target):
            self._due = now + interval if self._due == math.inf else self._due
        else:
            self._count += 1
            self._due = now + (interval + waited) / math.sqrt(self._count)
            return True
        return False


class Queue:
    """What waits in one lane."""

    def __init__(self, transport: Transport | None) -> None:
        self.transport, self.codel = transport, CoDel()
        self.times: list[float] = []  # at which each message arrived
        self.messages: list[bytes] = []
        self.bytes = 0
        self.load = _Bucket()
        self._busy_since = self._taken_at = -math.inf
        self._acks = 0  # that have come since it was last served
        self._spell_acks = 0  # and since those that made it busy

    def push(self, messages: list[bytes], arrived: float) -> None:
        self.times += [arrived] * len(messages)
        self.messages += messages
        self.bytes += sum(map(len, messages))

    def push_acks(self, transport: Transport, acks: list[bytes], least_wait: float, arrived: float) -> float:
        """Each replaces the one before it, if it can. Returns when they are to leave."""
        for ack in acks:
            if self.messages and transport.supersedes(ack, self.messages[-1]):
                self.bytes += len(ack) - len(self.messages[-1])
                self.messages[-1] = ack
            else:
                self.push([ack], arrived)
        self._acks += len(acks)
        self._spell_acks += len(acks)
        if arrived - self.load.at > IDLE_SECONDS or self._acks >= MOST_ACKS:
            return arrived
        wait = ACK_WAIT_GROWTH * (arrived - self._busy_since - SHORT_FLOW)
        if self._spell_acks >= FIRST_FLIGHT_ACKS:
            wait = max(wait, least_wait)
        return self._taken_at + min(wait, ACK_WAIT)

    def charge(self, size: int, burst: float, rate: float, now: float) -> None:
        """Counts bytes that have come. A lane that stays over the rate stays over its burst too."""
        if now - self.load.at > IDLE_SECONDS:
            self._busy_since, self._spell_acks = now, 0
        self.load.leak(rate, now)
        self.load.add(size, 2 * burst)

    def take(self, count: int, now: float) -> tuple[list[float], list[bytes]]:
        times, messages = self.times[:count], self.messages[:count]
        del self.times[:count], self.messages[:count]
        self.bytes -= sum(map(len, messages))
        self._taken_at, self._acks = now, 0
        return times, messages

    def fitting(self, size: float) -> int:
        """How many of the first messages fit in these bytes; at least one."""
        if self.bytes <= size:
            return len(self.messages)
        candidates = self.messages[: 1 + int(size * len(self.messages) / self.bytes)]
        return max(1, bisect_right(list(accumulate(map(len, candidates))), size))


Turn = tuple[Queue, list[float], list[bytes]]  # messages that leave a lane, after the times of their arrival


class Lanes:
    def __init__(self) -> None:
        self.count = self.bytes = 0
        self.bytes_by_transport: Counter[Transport | None] = Counter()
        self.sparse_at = math.inf  # when the sparse lanes are to be served
        self._queues: dict[tuple[int, Transport | None], Queue] = {}
        self._sparse: dict[Queue, Priority] = {}
        # For each priority, the other lanes that wait, in turn, with the bytes that are left of their turn.
        self._rounds: list[dict[Queue, float]] = [{} for _ in Priority]
        self._used_at = [-math.inf for _ in Priority]
        self._owed = 0.0  # bytes, to the lower priorities
        self._sparse_load = _Bucket()
        self.configure(SPARSE_BURST / SPARSE_SECONDS)

    def configure(self, capacity: float, least_ack_wait: float = 0.0) -> None:
        self._least_ack_wait = least_ack_wait
        self._burst = min(SPARSE_BURST, SPARSE_SECONDS * capacity)
        self._rate = min(SPARSE_RATE, SPARSE_SHARE * capacity)
        self._shared_rate = ALL_SPARSE_SHARE * capacity

    @property
    def has_turns(self) -> bool:
        """Whether any lane waits that is not sparse."""
        return any(self._rounds)

    @property
    def oldest(self) -> float:
        """When the datagram that has waited longest arrived."""
        times = [queue.times[0] for each in self._rounds for queue in each if not queue.transport]
        return min(times, default=math.inf)

    @property
    def sparse_priority(self) -> Priority:
        return min(self._sparse.values())

    def priority(self, now: float) -> Priority | None:
        """The highest of the lanes that have lately taken turns."""
        for priority in Priority:
            if self._rounds[priority] or now - self._used_at[priority] < IDLE_SECONDS:
                return priority
        return None

    def waiting_bytes(self, lane: Lane) -> int:
        queue = self._queues.get((lane.number % MAX_LANES, lane.transport))
        return queue.bytes if queue else 0

    def push(self, messages: list[bytes], arrived: float, lane: Lane, priority: Priority) -> int:
        """Returns how many acknowledgements that has made needless."""
        key, transport = (lane.number % MAX_LANES, lane.transport), lane.transport
        queue = self._queues.get(key) or self._queues.setdefault(key, Queue(transport))
        count, size, due = len(queue.messages), queue.bytes, arrived
        may_pass = not count or queue in self._sparse
        if transport and all(map(transport.is_ack, messages)):
            due = queue.push_acks(transport, messages, self._least_ack_wait, arrived)
        else:
            queue.push(messages, arrived)
            may_pass &= priority is not Priority.BULK
        added, size = len(queue.messages) - count, queue.bytes - size
        self.count += added
        self.bytes += size
        self.bytes_by_transport[transport] += size

        queue.charge(size, self._burst, self._rate, arrived)
        if may_pass and self._admits_as_sparse(queue, size, arrived):
            self._sparse[queue], self.sparse_at = priority, min(self.sparse_at, due)
        elif queue not in self._rounds[priority]:
            self._leave(queue)
            self._rounds[priority][queue] = 0.0
        return len(messages) - added

    def take_sparse(self, now: float) -> list[Turn]:
        return [self._take(queue, len(queue.messages), now) for queue in list(self._sparse)]

    def take_turn(self, wanted_bytes: int, quantum: float, now: float) -> Turn:
        """Serves the next lane that is not sparse. A transport gets a whole quantum, to join its messages."""
        first, *lower = [priority for priority, each in enumerate(self._rounds) if each]
        priority = lower[0] if lower and self._owed > 0 else first
        lanes, self._used_at[priority] = self._rounds[priority], now
        while lanes[queue := next(iter(lanes))] <= 0:
            lanes[queue] = lanes.pop(queue) + quantum
        is_alone = len(lanes) == 1 and not lower
        size = quantum if queue.transport else wanted_bytes if is_alone else min(wanted_bytes, quantum)
        before, turn = queue.bytes, self._take(queue, queue.fitting(size), now)
        if not is_alone and queue in lanes:
            lanes[queue] -= before - queue.bytes
        if lower:
            self._owed += (before - queue.bytes) * (FLOOR / (1 - FLOOR) if priority == first else -1)
        return turn

    def shed(self, datagrams_before: float, others_before: float) -> int:
        """Drops the messages that arrived by a time. Those of a transport have a time of their own."""
        count = self.count
        for queue in [*self._sparse, *chain(*self._rounds)]:
            before = others_before if queue.transport else datagrams_before
            if late := bisect_right(queue.times, before):
                self._take(queue, late, before)
        return count - self.count

    def shed_older_half(self, now: float) -> int:
        oldest = min([queue.times[0] for each in self._rounds for queue in each], default=-math.inf)
        return self.shed((oldest + now) / 2, (oldest + now) / 2)

    def forget(self) -> None:
        """Frees all lanes. Call it only when nothing waits."""
        self._queues.clear()

    def _admits_as_sparse(self, queue: Queue, size: int, now: float) -> bool:
        own, shared, burst = queue.load.level, self._sparse_load, self._burst
        shared.leak(self._shared_rate, now)
        most = 2 * burst if own <= LIGHT * burst else burst
        if own > burst or shared.level + size > most:
            return False
        shared.add(size, most)
        return True

    def _take(self, queue: Queue, count: int, now: float) -> Turn:
        size = queue.bytes
        times, messages = queue.take(count, now)
        self.count -= count
        self.bytes -= size - queue.bytes
        self.bytes_by_transport[queue.transport] -= size - queue.bytes
        if not queue.messages:
            self._leave(queue)
        return queue, times, messages

    def _leave(self, queue: Queue) -> None:
        self._sparse.pop(queue, None)
        for lanes in self._rounds:
            lanes.pop(queue, None)
        if not self._sparse:
            self.sparse_at = math.inf
