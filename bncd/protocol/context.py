"""What all parts of one node share: randomness, counters, the log and the memory budget."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from random import Random
from typing import Literal

from bncd.protocol.config import Route
from bncd.protocol.sealing import Entropy
from bncd.protocol.status import Delivery, Drop, Notice, Timing

MEMORY_BUDGET = 128 << 20  # bytes in blocks: ten seconds of 100 Mbit/s with nothing acknowledged
NOTICE_INTERVAL = 60.0
MAX_NOTICE_TOPICS = 256


@dataclass(frozen=True)
class FirstNumbers:
    """Where the counters that wrap begin. Tests start them just below their wrap."""

    packet: int = 0
    block: int = 0
    row: int = 0
    message: int = 0


class Context:
    def __init__(self, entropy: Entropy, stopwatch: Callable[[], float], first: FirstNumbers) -> None:
        self.entropy = entropy
        self.rng = Random(entropy(16))  # for coefficients, which need not be secret
        self.stopwatch = stopwatch
        self.first = first
        self.node_id = entropy(8)
        self.free_bytes = MEMORY_BUDGET
        self.drops = dict.fromkeys(Drop, 0)
        self.planning = Timing()
        self.outgoing: list[tuple[bytes, Route]] = []
        self.deliveries: list[Delivery] = []
        self.notices: list[Notice] = []
        self._quiet_until: dict[Hashable, float] = {}

    def drop(self, reason: Drop) -> None:
        self.drops[reason] += 1

    def notice(
        self, topic: Hashable, now: float, text: str, level: Literal["info", "warning"] = "warning"
    ) -> None:
        """Say something, unless this topic was raised within the last minute."""
        if now < self._quiet_until.get(topic, now):
            return
        if len(self._quiet_until) >= MAX_NOTICE_TOPICS:
            self._quiet_until = {old: until for old, until in self._quiet_until.items() if until > now}
        if len(self._quiet_until) < MAX_NOTICE_TOPICS:
            self._quiet_until[topic] = now + NOTICE_INTERVAL
            self.notices.append(Notice(level, text))
