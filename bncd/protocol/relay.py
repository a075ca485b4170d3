"""A flow that passes through: recoded within each batch, never decoded."""

from __future__ import annotations

from bncd.coding.serial import unwrap
from bncd.protocol import wire
from bncd.protocol.block import Block, HeldBatch
from bncd.protocol.config import TunnelConfig
from bncd.protocol.context import Context
from bncd.protocol.inflow import Inflow
from bncd.protocol.link import Link
from bncd.protocol.outflow import Outflow
from bncd.protocol.redundancy import NEGLIGIBLE_LOSS
from bncd.protocol.tunnel import Tunnel, is_reply

# Shares of this hop's time with no packet, after which a block is planned as it is.
QUIET_WHEN_ENDED, QUIET_OTHERWISE = 0.25, 0.6
ANNOUNCE_FOR = 15.0  # seconds after the previous hop last spoke of the flow


class Relay(Inflow):
    def __init__(
        self,
        context: Context,
        flow: bytes,
        tunnel: Tunnel,
        link: Link,
        hops: int,
        now: float,
        onward: Link,
        config: TunnelConfig,
    ) -> None:
        super().__init__(context, flow, tunnel, link, hops, now)
        self.outflow = Outflow(context, flow, hops, config, onward, now)
        self._unready: dict[Block, None] = {}
        self._topped_up = False  # by the previous hop

    def step(self, now: float) -> None:
        super().step(now)
        for block in list(self._unready):
            if now >= (due := self._ready_at(block)):
                self._make_ready(block)
            else:
                self.deadline = min(self.deadline, due)
        if not is_reply(self.flow) and now - self.heard_at < ANNOUNCE_FOR:
            self.outflow.announce(now)

    def arrive_by(self, link: Link, hops: int) -> None:
        super().arrive_by(link, hops)
        self.outflow.hops = hops  # so that in a loop the count grows until the flow is refused

    def close(self) -> None:
        super().close()
        self.outflow.close()

    @property
    def is_lossless(self) -> bool:
        """On its way in, and on its way out."""
        return max(self.link.reporter.estimator.loss, self.outflow.link.feedback.loss) < NEGLIGIBLE_LOSS

    @property
    def drained(self) -> bool:
        return not self._unready and self.outflow.drained

    @property
    def _waits_for_top_ups(self) -> bool:
        """A hop with one plan for each block should make it when the block is whole."""
        return self._topped_up and not self.outflow.outlook.tops_up

    def _ready_at(self, block: Block) -> float:
        ended = block.size and not self._waits_for_top_ups
        share = QUIET_WHEN_ENDED if ended else QUIET_OTHERWISE
        return block.heard_at + share * self.outflow.outlook.policy.hop_seconds

    def _make_ready(self, block: Block) -> None:
        self._unready.pop(block, None)
        self.outflow.ready(block)

    def _usable(self, lifetime: float) -> float:
        return lifetime

    def _check(self, description: wire.Description) -> None:
        """The window is the ends' business, so that old relays can carry new codes."""

    def _on_block(self, block: Block, now: float) -> None:
        self.outflow.outlook.note_block(block.description)
        if not self._waits_for_top_ups:
            for earlier in list(self._unready):
                if unwrap(earlier.number, block.number) < block.number:
                    self._make_ready(earlier)

    def _on_rows(
        self, block: Block, batches: list[HeldBatch], rows: list[bytes], flags: int, now: float
    ) -> None:
        if batches:
            self.outflow.offer(block, batches)
        if block.ready:
            return
        self._topped_up = bool(flags & wire.TOPS_UP)
        if block.whole or flags & wire.LAST_OF_PLAN:
            self._make_ready(block)
        elif block not in self._unready:
            self._unready[block] = None
            self.deadline = min(self.deadline, self._ready_at(block))

    def _on_retired(self, block: Block) -> None:
        self._unready.pop(block, None)
        self.outflow.forget(block)

    def _path(self, now: float) -> wire.Path:
        return self.outflow.path(now)
