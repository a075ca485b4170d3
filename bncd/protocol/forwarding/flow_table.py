"""The table of flows that arrive at a node. It admits each by its OPEN, and asks a router where it goes."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakValueDictionary

from bncd.coding.serial import unwrap
from bncd.protocol import wire
from bncd.protocol.budget import Account, Budget
from bncd.protocol.config import MAX_HOPS, STATUS_TUNNEL, TunnelConfig
from bncd.protocol.flow.branches import Branch
from bncd.protocol.flow.outflow_table import OutflowTable
from bncd.protocol.flow.signalling import KEPT_SECONDS
from bncd.protocol.flow.tunnel import Tunnel
from bncd.protocol.forwarding.inflow import Inflow
from bncd.protocol.forwarding.stream_table import Routers, StreamTable
from bncd.protocol.link.link import Link
from bncd.protocol.routers.router import Onward
from bncd.protocol.sealing.sessions import Sessions
from bncd.protocol.status import Drop, TunnelStatus
from bncd.protocol.stream.arrival import Arrival
from bncd.protocol.stream.subflow import Subflow

MEMORY_BUDGET = 128 << 20  # bytes; one tunnel's share is six seconds of 100 Mbit/s with nothing confirmed
MAX_FLOWS = 16_384  # more than one core could serve at once, and those that are silent make room
REPLACE_AFTER = 5.0  # seconds of silence, after which a flow gives up its place in a full table


class _Role(NamedTuple):
    """What a flow is to this node."""

    onward: Onward
    tunnel: Tunnel | None = None  # if the settings name it, and the flow follows them
    settings: TunnelConfig | None = None  # for its next link, if they are not the tunnel's
    refusal: Drop = Drop.REFUSED_FLOW  # if it has no way onward


class FlowTable:
    def __init__(self, outflows: OutflowTable, routers: Routers, sessions: Sessions) -> None:
        self.memory = Budget(MEMORY_BUDGET)
        self.streams = StreamTable(outflows, routers, sessions, self.memory)
        self.inflows: dict[tuple[Link, bytes], Inflow] = {}  # by the link and its label
        self._outflows, self._routers, self._context = outflows, routers, outflows.context
        self._tunnels: dict[str, Tunnel] = {}
        self._configured: dict[str, Tunnel] = {}  # those that the settings name
        self._in_transit: WeakValueDictionary[str, Tunnel] = WeakValueDictionary()
        self._transit_config = TunnelConfig()
        self._table = Budget(MAX_FLOWS)
        self._entries: dict[Inflow, Account] = {}  # whose share of the table each one takes
        self._swept_at = -math.inf

    def reconfigure(self, configs: dict[str, TunnelConfig], transit: TunnelConfig, now: float) -> None:
        self._transit_config = transit
        for tunnel in self._in_transit.values():
            tunnel.reconfigure(transit, now)
        earlier, self._tunnels = self._tunnels, {}
        for name, config in configs.items():
            tunnel = self._tunnels[name] = earlier.get(name) or Tunnel(name, config, now)
            tunnel.reconfigure(config, now)
        self._configured = {name: each for name, each in self._tunnels.items() if name != STATUS_TUNNEL}
        self.streams.reconfigure(self._tunnels, now)
        self.reroute_all(now)

    def reroute_all(self, now: float) -> None:
        self._reroute_each(list(self.inflows.values()), now)
        self.streams.reroute(now)

    def retry_refused(self, now: float) -> None:
        self._reroute_each([each for each in self.inflows.values() if each.refusal], now)

    def on_open(self, arrival: Arrival, now: float) -> None:
        """Admits a flow, or gives a known one its new route."""
        known = self.inflows.get((arrival.link, arrival.label))
        if known and not _is_same_flow(known.arrival.opening, arrival.opening):
            self.forget(known, now)
            known = None
        if known is None:
            self._route(arrival, None, now)
        elif unwrap(arrival.version, known.arrival.version, wire.SERIAL_BITS) > known.arrival.version:
            self._route(arrival, known, now)

    def reroute(self, inflow: Inflow, now: float) -> Inflow | None:
        """Asks again where a flow goes. Returns the flow, or the one that has replaced it."""
        return self._route(inflow.arrival, inflow, now)

    def forget(self, inflow: Inflow, now: float) -> None:
        inflow.close(now)
        del self.inflows[inflow.link, inflow.label]
        self._entries.pop(inflow).charge(-1)
        if inflow.sink:
            self.streams.let_go(inflow.sink, inflow.arrival, now)

    @property
    def drained(self) -> bool:
        return all(each.drained for each in self.inflows.values()) and all(
            each.drained for each in self.streams.sources.values()
        )

    def hop_seconds(self, now: float) -> float:
        """The least time that any busy flow has for a hop."""
        busy = [inflow for inflow in self.inflows.values() if inflow.blocks]
        starting = min(
            [source.hop_seconds(now) for source in self.streams.sources.values()], default=math.inf
        )
        return min([starting, *[inflow.hop_seconds for inflow in busy]])

    def status(self, now: float, part: slice) -> list[TunnelStatus]:
        return [self._tunnel_status(tunnel, now) for tunnel in list(self._configured.values())[part]]

    def _tunnel_status(self, tunnel: Tunnel, now: float) -> TunnelStatus:
        inflows = [each for each in self.inflows.values() if each.tunnel is tunnel]
        live = {each.arrival.flow for each in inflows if now - each.heard_at < KEPT_SECONDS}
        sources, config = self.streams.starting_here(tunnel.name), tunnel.config
        started = self.streams.started(tunnel.name)
        return TunnelStatus(
            name=tunnel.name,
            role="source" if config.starts else "relay" if config.next else "destination",
            next=",".join(config.next or config.to) or None,
            flows=len(live) + sum(len(source.subflows) for source in sources if not source.is_resting),
            blocks=sum(len(inflow.blocks) for inflow in inflows) + sum(source.blocks for source in sources),
            queue_bytes=sum(source.queue_bytes for source in sources),
            path=started.status() if started else None,
            counters=tunnel.counters,
            paths=tuple(started.paths(now)) if started else (),
            answers=started.answer_status(now) if started else None,
            refusals=tunnel.refusals(now),
        )

    def _reroute_each(self, inflows: list[Inflow], now: float) -> None:
        for inflow in inflows:
            if inflow in self._entries:  # or it has made room for an earlier one
                self.reroute(inflow, now)

    def _route(self, arrival: Arrival, inflow: Inflow | None, now: float) -> Inflow | None:
        """Gives a flow its sink and its branches. One that is refused stays, so that it can say so."""
        opening, role = arrival.opening, self._role(arrival, inflow, now)
        if (
            role.onward.ends_here
            and role.tunnel
            and (objection := self.streams.objection(arrival, role.tunnel))
        ):
            role = _Role(Onward(False, role.onward.branches, objection), refusal=Drop.TUNNEL_AUTHENTICATION)
        onward, tunnel = role.onward, role.tunnel or self._transit(opening.tunnel, now)
        if inflow and (inflow.tunnel is not tunnel or bool(inflow.sink) != onward.ends_here):
            self.forget(inflow, now)
            inflow = None
        inflow = inflow or self._admit(arrival, tunnel, onward.ends_here, now)
        if inflow is None:
            return None
        former = [outflow.link for outflow in inflow.branches.outflows]
        inflow.branches.use(onward.branches, opening, role.settings or tunnel.config, now)
        refusal = None if onward.ends_here or onward.branches else role.refusal
        if refusal and refusal is not inflow.refusal:
            self._context.drop(refusal)
        if onward.problem:
            sender = opening.origin or arrival.link.log.title
            text = f"tunnel {opening.tunnel} from {sender} stops here: {onward.problem}"
            # A route that has outlived its map is the source's to replace, and nobody's to mend here.
            is_outdated = isinstance(opening.route, wire.Tree) and role.refusal is Drop.REFUSED_FLOW
            topic = role.refusal, opening.tunnel, arrival.link.name
            self._context.notice(topic, now, text, "info" if is_outdated else "warning")
        elif len(tunnel.config.next) > 1 and former and (link := onward.branches[0].link) not in former:
            text = f"tunnel {tunnel.name} now goes by {link.log.title} in place of {former[0].log.title}"
            self._context.notice(("failover", tunnel.name, link.name), now, text, "info")
        inflow.apply_opening(arrival, refusal, now)
        return inflow

    def _role(self, arrival: Arrival, inflow: Inflow | None, now: float) -> _Role:
        opening, routers = arrival.opening, self._routers
        route, tunnel = opening.route, self._tunnels.get(opening.tunnel)
        if self._context.node_id in opening.trail or arrival.hops > MAX_HOPS:
            return _Role(
                Onward(problem="its next hops form a loop, or just changed; follow them from node to node"),
                refusal=Drop.LOOP,
            )
        if isinstance(route, wire.Retrace):
            return self._role_of_reply(arrival, route, inflow)
        if route is None:
            if tunnel and tunnel.name in self._configured:
                return _Role(
                    routers.next_hops.follow(tunnel, inflow.branches if inflow else None, now), tunnel
                )
            names = ", ".join(self._configured) or "none"
            problem = f"it is not set up here: check its name (this node has: {names})"
            return _Role(Onward(problem=problem), refusal=Drop.UNKNOWN_TUNNEL)
        onward = (
            routers.map.follow(route) if isinstance(route, wire.Tree) else routers.kernel.follow(route, now)
        )
        if not onward.ends_here:
            return _Role(onward)
        if tunnel and not tunnel.config.next:
            return _Role(onward, tunnel)
        problem = "it is sent to this node, where it does not end; set it up here, or change --to"
        return _Role(Onward(False, onward.branches, problem), refusal=Drop.UNKNOWN_TUNNEL)

    def _role_of_reply(self, arrival: Arrival, route: wire.Retrace, inflow: Inflow | None) -> _Role:
        """Replies go back the way that the answered flow came. If that is gone, they keep their branches."""
        answered = self._outflows.find(arrival.link, route.label)
        owner = (
            answered.owner
            if answered and not isinstance(answered.signalling.opening.route, wire.Retrace)
            else None
        )
        if isinstance(owner, Subflow):
            return _Role(Onward(ends_here=True), owner.tunnel)
        if isinstance(owner, Inflow):
            settings = replace(owner.tunnel.config, hops=arrival.hops + owner.arrival.hops)
            return _Role(
                Onward(branches=(Branch(owner.link, wire.Retrace(owner.label)),)), owner.tunnel, settings
            )
        if (
            inflow
            and not inflow.refusal
            and (inflow.tunnel.is_transit or inflow.tunnel in self._tunnels.values())
        ):
            outflows = inflow.branches.outflows
            branches = tuple(Branch(each.link, each.signalling.opening.route) for each in outflows)
            return _Role(
                Onward(bool(inflow.sink), branches), inflow.tunnel, outflows[0].settings if outflows else None
            )
        return _Role(Onward())

    def _transit(self, name: str, now: float) -> Tunnel:
        return self._in_transit.get(name) or self._in_transit.setdefault(
            name, Tunnel(name, self._transit_config, now, is_transit=True)
        )

    def _admit(self, arrival: Arrival, tunnel: Tunnel, ends_here: bool, now: float) -> Inflow | None:
        link = arrival.link
        entry = self._table.account(link.name, tunnel.name)
        if entry.room <= 0 and not self._make_room(entry, link, now):
            return None
        sink = self.streams.end(arrival, tunnel, now) if ends_here else None
        memory = self.memory.account(link.name, tunnel.name)
        inflow = self.inflows[link, arrival.label] = Inflow(
            self._outflows, self, arrival, tunnel, sink, memory, now
        )
        self._entries[inflow] = entry
        entry.charge(1)
        return inflow

    def _make_room(self, entry: Account, link: Link, now: float) -> bool:
        if now - self._swept_at >= REPLACE_AFTER / 5:
            self._swept_at = now
            for inflow in list(self.inflows.values()):
                if now - inflow.heard_at > REPLACE_AFTER and not inflow.blocks:
                    self.forget(inflow, now)
        if entry.room <= 0:
            self._context.drop(Drop.TABLE_FULL)
            text = (
                f"refusing new flows from {link.log.title}: it has its share of the {MAX_FLOWS} that may be "
                "live; does a node behind it keep restarting?"
            )
            self._context.notice(("flows", link.name), now, text)
        return entry.room > 0


def _is_same_flow(known: wire.Open, opening: wire.Open) -> bool:
    return known.stream_id == opening.stream_id and type(known.route) is type(opening.route)
