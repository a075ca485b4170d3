"""What all parts of one node share: randomness, timers, the counts of drops, the log and the output."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from random import Random
from typing import Literal, Protocol

from bncd.protocol.config import Invitation, Route
from bncd.protocol.identity.checks import Checks
from bncd.protocol.identity.trust import Trust
from bncd.protocol.radio import Radio
from bncd.protocol.state import State
from bncd.protocol.status import Delivery, Drop, Notice, Output, Timing
from bncd.protocol.ticker import Ticker
from bncd.protocol.timers import Timers
from bncd.protocol.wire.statements import SERIAL_BYTES

NOTICE_INTERVAL = 60.0  # between two lines on one topic, as docs/watching.md promises
MAX_NOTICE_TOPICS = 256

Entropy = Callable[[int], bytes]
# Takes a link's name, and a byte for each packet that was sent on it: 1 if it came, 0 if it was lost.
OutcomeListener = Callable[[str, bytes], None]


class Polled(Protocol):
    """A link's sender, or a segment's broadcaster."""

    is_punctual: bool  # it cannot wait for the node's next tick

    def poll(self, now: float, tick: float) -> None: ...


@dataclass(frozen=True)
class FirstNumbers:
    """Where the counters that wrap begin. Tests start them just below their wrap."""

    packet: int = 0
    block: int = 0
    row: int = 0
    message: int = 0


class Context:
    def __init__(
        self,
        entropy: Entropy,
        stopwatch: Callable[[], float] = float,
        first: FirstNumbers | None = None,
        state: State | None = None,
        invitation: Invitation | None = None,
    ) -> None:
        self.entropy = entropy
        self.rng = Random(entropy(16))  # for coefficients, which need not be secret
        self.stopwatch = stopwatch
        self.first = first or FirstNumbers()
        self.node_id = entropy(8)
        self.state = state or State(self.node_id)
        self.timers = Timers()
        self.trust = Trust(invitation, self.state, self.timers, entropy)
        self.checks = Checks(self.timers, self.drop)
        if certificate := self.trust.certificate:  # so that no member can take another's id
            self.node_id = self.node_id[:-SERIAL_BYTES] + certificate.serial.to_bytes(SERIAL_BYTES)
        self.ticker = Ticker()
        self.radio = Radio()
        self.awake: dict[Polled, float] = {}  # the links that have something to do soon, and when
        self.on_outcomes: OutcomeListener | None = None
        self.radio_of: Callable[[Route], int] = lambda _: 0  # as in `Node.ask_for_radios`
        self.drops = dict.fromkeys(Drop, 0)
        self.planning = Timing()
        self.refused_plans = self.group_frames = 0
        self._output: Output = [], [], []
        self._quiet_until: dict[Hashable, float] = {}

    def send(self, packets: list[bytes], route: Route, together: bool = False) -> None:
        self._output[0].append((packets, route, together))

    def send_group_frames(self, packets: list[bytes], route: Route) -> None:
        self.send(packets, route)
        self.group_frames += len(packets)

    def deliver(self, delivery: Delivery) -> None:
        self._output[1].append(delivery)

    def drop(self, reason: Drop, count: int = 1) -> None:
        self.drops[reason] += count

    def refuse_plan(self, scheme: str, now: float, reason: str) -> None:
        self.refused_plans += 1
        self.notice(("scheme", scheme), now, reason)

    def notice(
        self, topic: Hashable, now: float, text: str, level: Literal["info", "warning"] = "warning"
    ) -> None:
        """Queues a line for the log, unless this topic had one within the last minute."""
        if now < self._quiet_until.get(topic, now):
            return
        if len(self._quiet_until) >= MAX_NOTICE_TOPICS:
            self._quiet_until = {old: until for old, until in self._quiet_until.items() if until > now}
        if len(self._quiet_until) < MAX_NOTICE_TOPICS:
            self._quiet_until[topic] = now + NOTICE_INTERVAL
            self._output[2].append(Notice(level, text))

    def take_output(self) -> Output:
        output, self._output = self._output, ([], [], [])
        return output
