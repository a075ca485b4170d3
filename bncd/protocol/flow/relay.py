"""A flow that passes through: recoded within each batch, never decoded."""

from __future__ import annotations

import math

from bncd.coding.serial import unwrap
from bncd.protocol import wire
from bncd.protocol.budget import Account
from bncd.protocol.context import Context
from bncd.protocol.flow.block import Block
from bncd.protocol.flow.branches import Branches
from bncd.protocol.flow.failover import Failover
from bncd.protocol.flow.inflow import Inflow
from bncd.protocol.flow.outflow import Outflow
from bncd.protocol.flow.tunnel import Tunnel
from bncd.protocol.link.link import Link

# Shares of this hop's time with no packet, after which a block is planned as it is.
QUIET_WHEN_ENDED, QUIET_OTHERWISE = 0.25, 0.6
# Seconds, and two keepalives, after the previous hop last spoke of the flow. It outlasts that one's restart.
# A mesh has other ways, and needs the keepalives alone.
ANNOUNCE_FOR = 13.0
# How long before the last good report a way may have lost data: what a dead next hop had yet to repair, and
# the time that a hop further on takes to notice a silence.
UNNOTICED_HERE, UNNOTICED_AHEAD = 0.1, 0.35


class Relay(Inflow):
    def __init__(
        self, context: Context, tunnel: Tunnel, link: Link, branches: Branches, memory: Account, now: float
    ) -> None:
        super().__init__(context, branches.flow, tunnel, link, branches.best.hops, memory, now)
        self.branches = branches
        self.failover = Failover(context)
        self._unready: dict[Block, None] = {}
        self._is_topped_up = False  # by the previous hop

    @property
    def outflow(self) -> Outflow:
        """The flow's only outflow, or that of a tree's best branch."""
        return self.branches.best

    @property
    def hop_seconds(self) -> float:
        return self.outflow.estimate.hop_seconds

    @property
    def drained(self) -> bool:
        return not self._unready and self.branches.drained

    def step(self, now: float) -> None:
        self.deadline = math.inf
        for block in list(self._unready):
            if now >= (due := self._ready_at(block)):
                self._make_ready(block, now)
            else:
                self.deadline = min(self.deadline, due)

    def review(self, now: float) -> None:
        super().review(now)
        lingering = (0.0 if self.pin else ANNOUNCE_FOR) + 2 * self.link.liveness.keepalive
        if not wire.is_reply(self.flow) and now - self.heard_at < lingering:
            self.branches.announce(now)

    def recall(self, now: float) -> None:
        """The flow is about to leave a way that has failed. What went down that last may not have arrived."""
        estimate = self.outflow.estimate
        unnoticed = UNNOTICED_HERE if self.outflow.link.estimate.is_overdue else UNNOTICED_AHEAD
        for block in self.blocks.values():
            if block.heard_at > estimate.sound_at - unnoticed - 2 * estimate.delay:
                self.outflow.recall(block, now)

    def close(self, now: float) -> None:
        super().close(now)
        self.failover.close()
        self.branches.close()

    @property
    def _waits_for_top_ups(self) -> bool:
        """Whether to put off planning: this hop plans a block once, and the previous one may send more."""
        return self._is_topped_up and not self.outflow.estimate.tops_up

    def _ready_at(self, block: Block) -> float:
        has_ended = block.size and not self._waits_for_top_ups
        return block.heard_at + (QUIET_WHEN_ENDED if has_ended else QUIET_OTHERWISE) * self.hop_seconds

    def _make_ready(self, block: Block, now: float) -> None:
        self._unready.pop(block, None)
        self.branches.ready(block, now)

    def _usable(self, lifetime: float) -> float:
        return lifetime

    def _check(self, description: wire.Description) -> None:
        """A relay passes the outer code's window on unread, so it has nothing to check."""

    def _on_probe(self, probe: wire.Probe, now: float) -> None:
        self.branches.prioritise(probe.policy.priority)
        if not wire.is_reply(self.flow):
            self.branches.announce(now, is_early=True)  # so that the two share a packet

    def _on_block(self, block: Block, now: float) -> None:
        if len(self.tunnel.config.next) > 1:
            block.hold()  # until it expires, in case it must be recalled
        if self._unready and not self._waits_for_top_ups:
            for earlier in list(self._unready):
                if unwrap(earlier.number, block.number) < block.number:
                    self._make_ready(earlier, now)

    def _on_rows(self, block: Block, raised: bytes, rows: list[bytes], flags: int, now: float) -> None:
        if not self.branches.offer(block, raised):
            return
        self._is_topped_up = flags & wire.TOPS_UP > 0
        if 0 < block.size <= block.rank or flags & wire.LAST_OF_PLAN:
            self._make_ready(block, now)
        elif block not in self._unready:
            self._unready[block] = None
            self.deadline = min(self.deadline, self._ready_at(block))

    def _on_retired(self, block: Block, now: float) -> None:
        self._unready.pop(block, None)
        self.branches.forget(block)

    def _path(self, now: float) -> wire.Path:
        return self.branches.path(now)
