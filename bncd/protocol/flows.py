"""The flows at a node: which role each has here, and which links it uses."""

from __future__ import annotations

from dataclasses import replace

from bncd.protocol.config import MAX_HOPS, MAX_LATENCY, TunnelConfig
from bncd.protocol.context import Context
from bncd.protocol.destination import Destination
from bncd.protocol.inflow import Inflow
from bncd.protocol.link import Link
from bncd.protocol.peers import Peers
from bncd.protocol.relay import Relay
from bncd.protocol.source import Source
from bncd.protocol.status import Drop, TunnelCounters, TunnelStatus
from bncd.protocol.tunnel import EPOCH_BIT, Tunnel, epoch_of, is_reply, new_flow, parent_of, tunnel_tag

MAX_FLOWS = 512
FORGET_AFTER = 2 * MAX_LATENCY  # by then nothing of it can be delivered again
REPLACE_AFTER = 5.0  # when the table is full
REROUTE_AFTER = 1.0  # a flow that also comes by a longer way while the first is live has looped


class Flows:
    def __init__(self, context: Context, peers: Peers) -> None:
        self.inflows: dict[bytes, Inflow] = {}
        self.sources: dict[bytes, Source] = {}  # by parent: a tunnel's tag, or the epoch that it answers
        self._context = context
        self._peers = peers
        self._tunnels: dict[bytes, Tunnel] = {}  # by tag
        self._by_epoch: dict[bytes, Inflow] = {}

    def reconfigure(self, configs: dict[str, TunnelConfig], now: float) -> None:
        earlier, self._tunnels = self._tunnels, {}
        for name, config in configs.items():
            tag = tunnel_tag(name)
            old = earlier.get(tag)
            if old and old.config.next is None and config.next is None:
                self._retune_ending(old, config)
            counters = old.counters if old else TunnelCounters()
            self._tunnels[tag] = old if old and old.config == config else Tunnel(name, config, counters, now)
        self.prune(now)
        for tag, tunnel in self._tunnels.items():
            if tunnel.config.starts and tunnel.config.next and tag not in self.sources:
                self._start(tag, tunnel, tunnel.config, self._peers[tunnel.config.next], now)

    def _retune_ending(self, tunnel: Tunnel, config: TunnelConfig) -> None:
        """Its flows stay, since they alone know what has been delivered. Only the replies start afresh."""
        if tunnel.config != config:
            tunnel.config = config
            for destination in self.ending_here(tunnel.name):
                destination.set_order(config.ordered)
                self._close_replies(epoch_of(destination.flow))

    def prune(self, now: float) -> None:
        """Close the flows that have fallen silent, or whose tunnel or link is gone."""
        tunnels = set(self._tunnels.values())
        for inflow in list(self.inflows.values()):
            stranded = isinstance(inflow, Relay) and not self._peers.holds(inflow.outflow.link)
            if stranded or inflow.tunnel not in tunnels or now - inflow.heard_at > FORGET_AFTER:
                self._close(inflow)
        for parent, source in list(self.sources.items()):
            if source.tunnel not in tunnels or not self._peers.holds(source.outflow.link):
                self.sources.pop(parent).close()

    def every(self) -> list[Inflow | Source]:
        return [*self.inflows.values(), *self.sources.values()]

    def relays(self) -> list[Relay]:
        return [inflow for inflow in self.inflows.values() if isinstance(inflow, Relay)]

    def inflow(self, flow: bytes, link: Link, hops: int, now: float) -> Inflow | None:
        """The flow that a frame belongs to, if it is welcome. `hops` includes this link."""
        inflow = self.inflows.get(flow)
        if inflow is None:
            return self._admit(flow, link, hops, now)
        if hops > inflow.hops and (now - inflow.heard_at < REROUTE_AFTER or hops > MAX_HOPS):
            self._refuse_loop(inflow.tunnel, now)
            return None
        if link is not inflow.link:
            self._close_replies(epoch_of(flow))
        if link is not inflow.link or hops != inflow.hops:
            inflow.arrive_by(link, hops)
        return inflow

    def replier(self, flow_id: int, now: float) -> Source | None:
        epoch = flow_id.to_bytes(4)
        if source := self.sources.get(epoch):
            return source
        inflow = self._by_epoch.get(epoch)
        if not isinstance(inflow, Destination) or not self._peers.holds(inflow.link):
            return None
        config = replace(inflow.tunnel.config, hops=inflow.hops)
        return self._start(epoch, inflow.tunnel, config, inflow.link, now)

    def ending_here(self, tunnel: str) -> list[Destination]:
        return [
            inflow
            for inflow in self.inflows.values()
            if isinstance(inflow, Destination) and inflow.tunnel.name == tunnel and not is_reply(inflow.flow)
        ]

    def status(self) -> list[TunnelStatus]:
        return [self._tunnel_status(tag, tunnel) for tag, tunnel in self._tunnels.items()]

    def _tunnel_status(self, tag: bytes, tunnel: Tunnel) -> TunnelStatus:
        inflows = [inflow for inflow in self.inflows.values() if inflow.tunnel is tunnel]
        sources = [source for source in self.sources.values() if source.tunnel is tunnel]
        config = tunnel.config
        return TunnelStatus(
            name=tunnel.name,
            role="source" if config.starts else "relay" if config.next else "destination",
            next=config.next,
            flows=len(inflows) + len(sources),
            blocks=sum(len(inflow.blocks) for inflow in inflows) + sum(source.blocks for source in sources),
            queue_bytes=sum(source.queue_bytes for source in sources),
            path=self.sources[tag].status() if tag in self.sources else None,
            counters=tunnel.counters,
        )

    def _start(self, parent: bytes, tunnel: Tunnel, config: TunnelConfig, link: Link, now: float) -> Source:
        flow = new_flow(parent, self._context.entropy)
        source = self.sources[parent] = Source(self._context, flow, tunnel, config, link, now)
        return source

    def _admit(self, flow: bytes, link: Link, hops: int, now: float) -> Inflow | None:
        if not epoch_of(flow)[0] & EPOCH_BIT or epoch_of(flow) in self._by_epoch or hops > MAX_HOPS:
            self._context.drop(Drop.LOOP if hops > MAX_HOPS else Drop.MALFORMED)
            return None
        if len(self.inflows) >= MAX_FLOWS and not self._make_room(now):
            return None
        inflow = (self._new_reply if is_reply(flow) else self._new_forward)(flow, link, hops, now)
        if inflow:
            self.inflows[flow] = self._by_epoch[epoch_of(flow)] = inflow
        return inflow

    def _new_forward(self, flow: bytes, link: Link, hops: int, now: float) -> Inflow | None:
        context, tunnel = self._context, self._tunnels.get(parent_of(flow))
        if tunnel is None:
            context.drop(Drop.UNKNOWN_TUNNEL)
            names = ", ".join(each.name for each in self._tunnels.values()) or "none"
            text = (
                f"{link.name} sends a tunnel that is not set up here: check its name (this node has: {names})"
            )
            context.notice((Drop.UNKNOWN_TUNNEL, link.name), now, text)
            return None
        source = self.sources.get(parent_of(flow))
        if source and source.flow == flow:
            self._refuse_loop(tunnel, now)
            return None
        if tunnel.config.next is None:
            return Destination(context, flow, tunnel, link, hops, now)
        return Relay(context, flow, tunnel, link, hops, now, self._peers[tunnel.config.next], tunnel.config)

    def _new_reply(self, flow: bytes, link: Link, hops: int, now: float) -> Inflow | None:
        """Replies retrace the way of the flow that they answer."""
        context, answered = self._context, link.sharing.flows.get(parent_of(flow))
        if answered and not is_reply(answered.flow):
            relay = self.inflows.get(answered.flow)
            if relay is None:
                return Destination(context, flow, self._tunnels[parent_of(answered.flow)], link, hops, now)
            if self._peers.holds(relay.link):
                config = replace(relay.tunnel.config, hops=hops + relay.hops)
                return Relay(context, flow, relay.tunnel, link, hops, now, relay.link, config)
        context.drop(Drop.UNKNOWN_FLOW)
        return None

    def _make_room(self, now: float) -> bool:
        quietest = min(self.inflows.values(), key=lambda inflow: inflow.heard_at)
        if now - quietest.heard_at > max(REPLACE_AFTER, quietest.lifetime):
            self._close(quietest)
            return True
        self._context.drop(Drop.TABLE_FULL)
        self._context.notice("flows", now, f"refusing new flows: {MAX_FLOWS} are already live")
        return False

    def _refuse_loop(self, tunnel: Tunnel, now: float) -> None:
        self._context.drop(Drop.LOOP)
        text = f"tunnel {tunnel.name} comes back to this node: the next hops form a loop"
        self._context.notice((Drop.LOOP, tunnel.name), now, text)

    def _close(self, inflow: Inflow) -> None:
        if self.inflows.pop(inflow.flow, None):
            del self._by_epoch[epoch_of(inflow.flow)]
            inflow.close()
            self._close_replies(epoch_of(inflow.flow))

    def _close_replies(self, epoch: bytes) -> None:
        """They are made anew, for the right link, with the next reply."""
        if source := self.sources.pop(epoch, None):
            source.close()
        for inflow in list(self.inflows.values()):
            if parent_of(inflow.flow) == epoch and isinstance(inflow, Relay):
                self._close(inflow)
