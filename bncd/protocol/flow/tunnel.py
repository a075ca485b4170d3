"""A tunnel's settings and counters at one node. The object stays the same across reloads."""

from __future__ import annotations

from bncd.protocol.config import TunnelConfig
from bncd.protocol.context import Context
from bncd.protocol.limits import put_latest
from bncd.protocol.status import RefusalStatus, TunnelCounters
from bncd.protocol.wire.rules import Refusal, Service

MOST_REFUSALS, REFUSAL_SECONDS = 8, 30.0  # that the status shows


class Tunnel:
    def __init__(self, name: str, config: TunnelConfig, now: float, *, is_transit: bool = False) -> None:
        self.is_transit = is_transit  # it only passes through a member, whose settings do not name it
        self.name = name
        self.config = config
        self.counters = TunnelCounters()
        self.ends_here_since = now  # what is older may have been delivered already, before a restart
        self._refusals: dict[tuple[str, bool, Service], RefusalStatus] = {}  # the latest last

    def reconfigure(self, config: TunnelConfig, now: float) -> None:
        if self.config.next and not config.next:
            self.ends_here_since = now
        self.config = config

    def note_refusal(
        self, context: Context, other: str, refusal: Refusal, now: float, *, is_sent: bool
    ) -> None:
        """Explains in the log and the status what the rules have stopped, here or at the other end."""
        text = refusal.describe("this node", other) if is_sent else refusal.describe(other, "this node")
        topic = other, is_sent, refusal.target if isinstance(refusal.target, Service) else Service.HOST
        put_latest(self._refusals, topic, RefusalStatus(text, is_sent, now), MOST_REFUSALS)
        if not (is_sent and self.config.bulk):  # `bncd send` stops with these words
            context.notice(("rules", self.name, topic), now, f"tunnel {self.name}: {text}")

    def refusals(self, now: float) -> tuple[RefusalStatus, ...]:
        return tuple(each for each in reversed(self._refusals.values()) if now - each.at < REFUSAL_SECONDS)
