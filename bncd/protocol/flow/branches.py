"""The outflows by which one flow leaves a node: one as a rule, one for each branch of a tree, or none.

Each branch has its own queue and top-ups, and those that share a segment may also get group frames. The
source is paced by the best branch, so that a slow or dead one does not slow the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from bncd.protocol import wire
from bncd.protocol.config import TunnelConfig
from bncd.protocol.flow.block import Block
from bncd.protocol.flow.group import Group
from bncd.protocol.flow.outflow import BlockSource, Outflow
from bncd.protocol.flow.outflow_table import OutflowTable
from bncd.protocol.flow.records import outgoing_hop
from bncd.protocol.flow.signalling import best_path
from bncd.protocol.link.broadcaster import Broadcaster
from bncd.protocol.link.link import Link


class Branch(NamedTuple):
    link: Link
    route: wire.FlowRoute = None  # what the next node is told
    is_standby: bool = False  # it gets no data, and only tells when its way has mended


class Branches:
    def __init__(self, table: OutflowTable, owner: BlockSource) -> None:
        self.outflows: list[Outflow] = []  # that get the data
        self.by_link: dict[Link, Outflow] = {}  # those on standby too
        self._groups: dict[Broadcaster, Group] = {}
        self._table, self._owner = table, owner

    @property
    def backlog(self) -> float:
        return min([outflow.backlog for outflow in self.outflows])

    @property
    def drained(self) -> bool:
        return all(outflow.drained for outflow in self.outflows)

    def use(self, branches: Sequence[Branch], opening: wire.Open, settings: TunnelConfig, now: float) -> None:
        """Sets the branches. One that now gets the data takes over the blocks of one that no longer does."""
        opening = opening._replace(trail=(*opening.trail, self._table.context.node_id))
        earlier, former, self.by_link = self.by_link, self.outflows, {}
        for link, route, _ in {branch.link: branch for branch in branches}.values():
            onward = opening._replace(route=route)
            outflow = earlier.pop(link, None) or self._table.open(self._owner, link, onward, settings, now)
            outflow.reconfigure(onward, settings, now)
            self.by_link[link] = outflow
        self.outflows = list({self.by_link[each.link]: None for each in branches if not each.is_standby})

        self._regroup(now)
        successors = [outflow for outflow in self.outflows if outflow not in former]
        for outflow in [outflow for outflow in former if outflow not in self.outflows]:
            outflow.hand_over(successors.pop() if successors else None, now)
        for outflow in earlier.values():
            self._table.close(outflow)
        if self.outflows and self.outflows != former:
            self.best = self.outflows[0]

    def announce(self, status: wire.Forward, now: float) -> None:
        """Sends a status down each branch, with that hop's record added."""
        self._regroup(now)
        for outflow in self.by_link.values():
            record = wire.pack_hop(outgoing_hop(outflow, self._table.facts, now))
            own = status if outflow in self.outflows else status._replace(is_spare=True, probe=b"")
            outflow.signalling.announce(own._replace(records=own.records + record), now)

    def path(self, now: float) -> wire.Path:
        if len(self.outflows) == 1:
            return self.best.path(now)
        paths = {outflow: outflow.path(now) for outflow in self.outflows}
        self.best = max(paths, key=lambda each: (paths[each].end is wire.End.REACHED, paths[each].capacity))
        return best_path(list(paths.values()))

    def offer(self, block: Block, raised: bytes, now: float) -> bool:
        """Offers new rows to every branch, as `Outflow.offer` does to one."""
        for group in self._groups.values():
            group.offer(block, raised, now)
        is_unready = False
        for outflow in self.outflows:
            is_unready |= outflow.offer(block, raised, now)
        return is_unready

    def ready(self, block: Block, now: float) -> None:
        for outflow in self.outflows:
            outflow.ready(block, now)
        for group in self._groups.values():
            group.ready(block, now)

    def forget(self, block: Block) -> None:
        for outflow in self.outflows:
            outflow.forget(block)
        for group in self._groups.values():
            group.forget(block)

    def refresh(self, now: float) -> None:
        """Keeps the flow open at the next nodes. Call it often while there is data."""
        for outflow in self.outflows:
            outflow.signalling.refresh(now)
        self._regroup(now)

    def rest(self) -> None:
        """Takes the outflows off their links' schedulers. Call it when the flow holds no block."""
        for outflow in self.outflows:
            outflow.rest()

    def close(self) -> None:
        while self._groups:
            self._groups.popitem()[1].close()
        for outflow in self.by_link.values():
            self._table.close(outflow)
        self.outflows, self.by_link = [], {}

    def _regroup(self, now: float) -> None:
        """Keeps a group for each segment on which several next hops could hear group frames."""
        if len(self.outflows) < 2 and not self._groups:
            return
        by_segment: dict[Broadcaster, list[Outflow]] = {}
        for outflow in self.outflows:
            link, has_top_ups = outflow.link, outflow.estimate.may_top_up and not outflow.is_refused
            if link.group.broadcaster and link.path.is_on_air and has_top_ups and not link.config.metered:
                by_segment.setdefault(link.group.broadcaster, []).append(outflow)
        earlier, self._groups = self._groups, {}
        for broadcaster, outflows in by_segment.items():
            if len(outflows) > 1:
                group = earlier.pop(broadcaster, None) or Group(self._table.context, broadcaster, now)
                group.use(outflows, now)
                self._groups[broadcaster] = group
        for group in earlier.values():
            group.close()
