"""The outflows by which one flow leaves a node: one as a rule, and one for each branch of a tree.

Each branch has its own queue and top-ups. The source is paced by the best of them, so that a slow or dead
branch does not slow the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from bncd.protocol import wire
from bncd.protocol.config import Priority, TunnelConfig
from bncd.protocol.context import Context
from bncd.protocol.flow.block import Block
from bncd.protocol.flow.outflow import Outflow
from bncd.protocol.link.link import Link


class Branch(NamedTuple):
    link: Link
    pin: wire.Pin | None = None  # in a mesh, what the next hop is told


class Branches:
    def __init__(
        self,
        context: Context,
        flow: bytes,
        hops: int,
        settings: TunnelConfig,
        branches: Sequence[Branch],
        now: float,
    ) -> None:
        self.flow = flow
        self.outflows: list[Outflow] = []
        self._context = context
        self._priority = Priority.NORMAL
        self.use(branches, settings, hops, now)

    @property
    def backlog(self) -> float:
        return min([outflow.backlog for outflow in self.outflows])

    @property
    def drained(self) -> bool:
        return all(outflow.drained for outflow in self.outflows)

    def use(self, branches: Sequence[Branch], settings: TunnelConfig, hops: int, now: float) -> None:
        """Sets the branches, which must not be empty. A new one takes over a removed one's blocks."""
        wanted = dict(branches)
        kept = {outflow.link: outflow for outflow in self.outflows if outflow.link in wanted}
        spare = [outflow for outflow in self.outflows if outflow.link not in wanted]
        earlier, self.outflows = self.outflows, []
        for link, pin in wanted.items():
            outflow = kept.get(link) or (spare.pop() if spare else None)
            if outflow is None:
                outflow = Outflow(self._context, self.flow, hops, settings, link, now)
                outflow.prioritise(self._priority)
            elif (settings, link, hops) != (outflow.settings, outflow.link, outflow.hops):
                outflow.reconfigure(settings, link, hops, now)
            outflow.pin_to(pin, now)
            self.outflows.append(outflow)
        for outflow in spare:
            outflow.close()
        if self.outflows != earlier:
            self.best = self.outflows[0]

    def prioritise(self, priority: Priority) -> None:
        self._priority = priority
        for outflow in self.outflows:
            outflow.prioritise(priority)

    def announce(self, now: float, *, is_early: bool = False) -> None:
        for outflow in self.outflows:
            outflow.announce(now, is_early=is_early)

    def path(self, now: float) -> wire.Path:
        """Returns the best branch's path report, with the smallest frame size of all branches."""
        if len(self.outflows) == 1:
            return self.best.path(now)
        paths = {outflow: outflow.path(now) for outflow in self.outflows}
        self.best = max(paths, key=lambda each: (paths[each].end is wire.End.REACHED, paths[each].capacity))
        return paths[self.best]._replace(frame_bytes=min([path.frame_bytes for path in paths.values()]))

    def offer(self, block: Block, raised: bytes) -> bool:
        """Offers new rows to every branch, as `Outflow.offer` does to one."""
        is_unready = False
        for outflow in self.outflows:
            is_unready |= outflow.offer(block, raised)
        return is_unready

    def ready(self, block: Block, now: float) -> None:
        for outflow in self.outflows:
            outflow.ready(block, now)

    def forget(self, block: Block) -> None:
        for outflow in self.outflows:
            outflow.forget(block)

    def close(self) -> None:
        for outflow in self.outflows:
            outflow.close()
