"""The datagrams that wait at a source: which are let in, and which are shed when the paths have no room."""

from __future__ import annotations

import math

from bncd.coding.framing import Packer
from bncd.protocol.config import MAX_MESSAGE_BYTES
from bncd.protocol.context import Context
from bncd.protocol.flow.tunnel import Tunnel
from bncd.protocol.latency import LatencyBudget
from bncd.protocol.status import Drop
from bncd.protocol.tunnel_key.sealer import Sealer

MAX_QUEUE_BYTES, MAX_QUEUE_MESSAGES = 16 << 20, 65_536
# Once shedding has gone on for some latencies, the queue will not empty and only adds delay. It then shrinks
# to this share of a burst's.
OVERLOAD_WAIT, OVERLOAD_LATENCIES = 1 / 6, 2


class Intake:
    def __init__(self, context: Context, tunnel: Tunnel, sealer: Sealer, now: float) -> None:
        self.packer = Packer(context.first.message)
        self.offered_bytes = 0
        self._context = context
        self._tunnel, self._sealer = tunnel, sealer
        self._reviewed_at, self._is_down = now, False
        self._safe_at = now  # when all that waited last had time enough for repair
        self._shed_at, self._overload = -math.inf, 0.0  # the second is the share of the time spent shedding

    def is_shedding(self, now: float) -> bool:
        return now - self._shed_at < self._tunnel.config.latency / 2

    def take(self, messages: list[bytes], arrived: float, lane: int, *, has_memory: bool) -> None:
        counters, packer, sizes = self._tunnel.counters, self.packer, list(map(len, messages))
        size = sum(sizes)
        if not packer.count:
            self._safe_at = arrived
        counters.accepted += len(messages)
        counters.accepted_bytes += size
        self.offered_bytes += size
        if 0 in sizes or max(sizes, default=0) > MAX_MESSAGE_BYTES:
            messages = [message for message in messages if 0 < len(message) <= MAX_MESSAGE_BYTES]
            self._count_shed(Drop.TOO_BIG, len(sizes) - len(messages))
        if packer.waiting_bytes > MAX_QUEUE_BYTES or packer.count >= MAX_QUEUE_MESSAGES or not has_memory:
            self._count_shed(Drop.QUEUE_FULL, len(messages))
        elif messages:
            packer.push(
                self._sealer.seal(messages, arrived) if self._sealer.is_on else messages, arrived, lane
            )

    def review(self, moved_at: float, now: float, *, is_down: bool) -> None:
        """Updates the measure of overload. `moved_at` is when a row last left: a stall is no overload."""
        is_overloaded = self.is_shedding(now) and moved_at >= self._reviewed_at
        gain = min((now - self._reviewed_at) / (OVERLOAD_LATENCIES * self._tunnel.config.latency), 1.0)
        self._overload += gain * (is_overloaded - self._overload)
        self._reviewed_at, self._is_down = now, is_down

    def shed_late(self, budget: LatencyBudget, now: float) -> None:
        if self._tunnel.config.bulk or not self.packer.count:
            return
        oldest = self.packer.oldest
        if oldest >= now - budget.overload_wait:
            self._safe_at = now
        # A burst may gamble on needing little repair. A queue that stays so long would expire on the way.
        is_burst = not self.is_shedding(now) and now - self._safe_at < self._tunnel.config.latency
        wait = budget.source_wait if is_burst else budget.overload_wait
        wait = min(wait, budget.source_wait * (1 - (1 - OVERLOAD_WAIT) * max(0.0, 2 * self._overload - 1)))
        if oldest < now - wait and (shed := self.packer.shed(now - wait, now - budget.split_wait)):
            self._count_shed(Drop.QUEUE_FULL, shed)
            self._shed_at, name = now, self._tunnel.name
            text = f"tunnel {name}: more is offered than the path carries; shedding datagrams"
            if not self._is_down:  # or the application would be blamed for an outage
                self._context.notice(("shed", name), now, text)

    def give_back_memory(self, now: float) -> None:
        """Sheds the older half of the queue. Refusing new data is not enough, as coding adds repair rows."""
        if self.packer.count and not self._tunnel.config.bulk:
            halfway = (self.packer.oldest + now) / 2
            self._count_shed(Drop.QUEUE_FULL, self.packer.shed(halfway, -math.inf))
        text = f"tunnel {self._tunnel.name} has used its share of this node's memory; shedding datagrams"
        self._context.notice(("memory", self._tunnel.name), now, text)

    def shed_all(self) -> None:
        self._count_shed(Drop.QUEUE_FULL, self.packer.shed(math.inf, math.inf))

    def _count_shed(self, reason: Drop, count: int) -> None:
        self._tunnel.counters.shed += count
        self._context.drop(reason, count)
