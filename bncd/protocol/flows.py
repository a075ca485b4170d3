"""The flows at a node: which role each has here, and which links it uses."""

from __future__ import annotations

from dataclasses import replace

from bncd.protocol.budget import Account, Budget
from bncd.protocol.config import MAX_HOPS, MAX_LATENCY, TunnelConfig
from bncd.protocol.context import Context
from bncd.protocol.flow.destination import Destination
from bncd.protocol.flow.inflow import Inflow
from bncd.protocol.flow.outflow import Outflow
from bncd.protocol.flow.relay import Relay
from bncd.protocol.flow.source import Source
from bncd.protocol.flow.tunnel import Tunnel
from bncd.protocol.link.link import Link
from bncd.protocol.peers import Peers
from bncd.protocol.status import Drop, TunnelStatus
from bncd.protocol.wire import (
    EPOCH_BYTES,
    epoch_of,
    has_sound_epoch,
    is_reply,
    new_flow,
    parent_of,
    tunnel_tag,
)

MEMORY_BUDGET = 128 << 20  # bytes; one tunnel's share is six seconds of 100 Mbit/s with nothing confirmed
MAX_FLOWS = 512
FORGET_AFTER = 2 * MAX_LATENCY  # by then nothing of it can be delivered again
REPLACE_AFTER = 5.0  # when the table is full
REROUTE_AFTER = 1.0  # a flow that also comes by a longer way while the first is live has looped
APPLICATION = ""  # in place of a link's name, for what enters the tunnel here

Onward = tuple[TunnelConfig, Link]  # how a flow leaves


class Flows:
    def __init__(self, context: Context, peers: Peers) -> None:
        self.every: list[Inflow | Source] = []
        self.memory = Budget(MEMORY_BUDGET)
        self._context = context
        self._peers = peers
        self._tunnels: dict[bytes, Tunnel] = {}  # by tag
        self._tags: dict[str, bytes] = {}  # by name
        self._sources: dict[bytes, Source] = {}  # by parent: a tunnel's tag, or the epoch that it answers
        self.inflows: dict[bytes, Inflow] = {}
        self._by_epoch: dict[bytes, Inflow] = {}
        self._table = Budget(MAX_FLOWS)
        self._entries: dict[Inflow, Account] = {}  # whose share of the table each one takes
        self._last_numbers: dict[bytes, int] = {}  # of forgotten flows, so that a long outage is counted too

    def reconfigure(self, configs: dict[str, TunnelConfig], now: float) -> None:
        earlier, self._tunnels = self._tunnels, {}
        self._tags = {name: tunnel_tag(name) for name in configs}
        for name, tag in self._tags.items():
            tunnel = self._tunnels[tag] = earlier.get(tag) or Tunnel(name, configs[name], now)
            tunnel.reconfigure(configs[name], now)
        self.reroute(now, everything=True)
        for tag, tunnel in self._tunnels.items():
            if tag not in self._sources:
                self._start(tag, tunnel, now)

    def reroute(self, now: float, *, everything: bool = False) -> None:
        """Move each flow to the link that it should now leave by, and close those that have no place left."""
        for flow in self.every:
            is_known = self._tunnels.get(self._tags.get(flow.tunnel.name, b"")) is flow.tunnel
            if isinstance(flow, Relay | Source):
                hops = flow.hops if isinstance(flow, Relay) else 0  # in a loop it grows until it is refused
                onward = self._onward(flow.flow, flow.tunnel, hops) if is_known else None
                if onward is None:
                    self._close(flow)
                elif everything or onward[1] is not flow.outflow.link or hops != flow.outflow.hops:
                    flow.outflow.reconfigure(*onward, hops, now)
            elif not is_known or (flow.tunnel.config.next and not is_reply(flow.flow)):
                self._close(flow)

    def review(self, now: float) -> None:
        for flow in self.every:
            if isinstance(flow, Inflow) and now - flow.heard_at > FORGET_AFTER:
                self._close(flow)
            else:
                flow.review(now)

    def source(self, tunnel: str) -> Source:
        return self._sources[self._tags[tunnel]]

    def replier(self, flow_id: int, now: float) -> Source | None:
        epoch = flow_id.to_bytes(EPOCH_BYTES)
        if source := self._sources.get(epoch):
            return source
        answered = self._by_epoch.get(epoch)
        return self._start(epoch, answered.tunnel, now) if answered else None

    def inflow(
        self, flow: bytes, link: Link, hops: int, packets: int, now: float, block: int | None = None
    ) -> Inflow | None:
        """The flow that some packets belong to, if it is welcome. `hops` includes this link."""
        inflow = self.inflows.get(flow)
        if inflow and link is inflow.link and hops == inflow.hops:
            return inflow
        found = (
            self._redirect(inflow, link, hops, block, now) if inflow else self._admit(flow, link, hops, now)
        )
        if isinstance(found, Drop):
            self._context.drop(found, packets)
            return None
        return found

    def ending_here(self, tunnel: str) -> list[Destination]:
        flows = [flow for flow in self.every if flow.tunnel.name == tunnel and not is_reply(flow.flow)]
        return [flow for flow in flows if isinstance(flow, Destination)]

    def starting_here(self, tunnel: str) -> list[Source]:
        return [source for source in self._sources.values() if source.tunnel.name == tunnel]

    def status(self) -> list[TunnelStatus]:
        return [self._tunnel_status(tag, tunnel) for tag, tunnel in self._tunnels.items()]

    def _tunnel_status(self, tag: bytes, tunnel: Tunnel) -> TunnelStatus:
        inflows = [inflow for inflow in self.inflows.values() if inflow.tunnel is tunnel]
        sources, config = self.starting_here(tunnel.name), tunnel.config
        return TunnelStatus(
            name=tunnel.name,
            role="source" if config.starts else "relay" if config.next else "destination",
            next=",".join(config.next) or None,
            flows=len(inflows) + len(sources),
            blocks=sum(len(inflow.blocks) for inflow in inflows) + sum(source.blocks for source in sources),
            queue_bytes=sum(source.queue_bytes for source in sources),
            path=self._sources[tag].status() if tag in self._sources else None,
            counters=tunnel.counters,
        )

    def _onward(self, flow: bytes, tunnel: Tunnel, hops: int) -> Onward | None:
        """How a flow leaves that has crossed this many links. Replies retrace the way of what they answer."""
        config = tunnel.config
        if not is_reply(flow):
            return (
                (config, self._peers.link_to(config.next[0]))
                if config.next and (hops or config.starts)
                else None
            )
        answered = self._by_epoch.get(parent_of(flow))
        if not isinstance(answered, Relay if hops else Destination) or is_reply(answered.flow):
            return None
        return (
            None if answered.link.is_closed else (replace(config, hops=hops + answered.hops), answered.link)
        )

    def _start(self, parent: bytes, tunnel: Tunnel, now: float) -> Source | None:
        onward = self._onward(parent, tunnel, 0)
        if onward is None:
            return None
        flow = new_flow(parent, self._context.entropy(EPOCH_BYTES))
        outflow = Outflow(self._context, flow, 0, *onward, now)
        memory = self.memory.account(APPLICATION, tunnel.name)
        source = self._sources[parent] = Source(self._context, tunnel, outflow, memory, now)
        self._list_flows()
        return source

    def _redirect(
        self, inflow: Inflow, link: Link, hops: int, block: int | None, now: float
    ) -> Inflow | Drop:
        """A known flow comes another way. A block that this node has yet to see cannot have looped."""
        is_live = now - inflow.heard_at < REROUTE_AFTER
        is_new_block = block is not None and block not in inflow.blocks
        may_have_looped = isinstance(inflow, Relay) and hops > inflow.hops and is_live and not is_new_block
        if may_have_looped or hops > MAX_HOPS:
            return self._refuse_loop(inflow.tunnel, now)
        # The relays of a former way announce the flow for a while yet, and must not draw it from its data.
        if block is not None or not (is_live and inflow.blocks):
            inflow.arrive_by(link, hops)
        return inflow

    def _admit(self, flow: bytes, link: Link, hops: int, now: float) -> Inflow | Drop:
        if not has_sound_epoch(flow) or epoch_of(flow) in self._by_epoch or hops > MAX_HOPS:
            return Drop.LOOP if hops > MAX_HOPS else Drop.MALFORMED
        tunnel = self._answered_tunnel(flow, link) if is_reply(flow) else self._named_tunnel(flow, link, now)
        if isinstance(tunnel, Drop):
            return tunnel
        entry = self._table.account(link.name, tunnel.name)
        if entry.room <= 0 and not self._make_room(entry, link, now):
            return Drop.TABLE_FULL
        inflow = self._new_inflow(flow, tunnel, link, hops, now)
        if inflow is None:
            return Drop.UNKNOWN_FLOW
        entry.charge(1)
        self._entries[inflow] = entry
        self.inflows[flow] = self._by_epoch[epoch_of(flow)] = inflow
        self._list_flows()
        return inflow

    def _named_tunnel(self, flow: bytes, link: Link, now: float) -> Tunnel | Drop:
        tunnel, source = self._tunnels.get(parent_of(flow)), self._sources.get(parent_of(flow))
        if tunnel is None:
            names = ", ".join(self._tags) or "none"
            text = (
                f"{link.name} sends a tunnel that is not set up here: check its name (this node has: {names})"
            )
            self._context.notice((Drop.UNKNOWN_TUNNEL, link.name), now, text)
            return Drop.UNKNOWN_TUNNEL
        return self._refuse_loop(tunnel, now) if source and source.flow == flow else tunnel

    def _answered_tunnel(self, reply: bytes, link: Link) -> Tunnel | Drop:
        answered = link.scheduler.flows.get(parent_of(reply))
        if not isinstance(answered, Outflow) or is_reply(answered.flow):
            return Drop.UNKNOWN_FLOW
        return self._tunnels[parent_of(answered.flow)]

    def _new_inflow(self, flow: bytes, tunnel: Tunnel, link: Link, hops: int, now: float) -> Inflow | None:
        context, memory = self._context, self.memory.account(link.name, tunnel.name)
        if onward := self._onward(flow, tunnel, hops):
            return Relay(context, tunnel, link, Outflow(context, flow, hops, *onward, now), memory, now)
        if is_reply(flow) and parent_of(flow) in self._by_epoch:  # it should pass through, but has no way on
            return None
        destination = Destination(context, flow, tunnel, link, hops, memory, now)
        if flow in self._last_numbers:
            destination.sequencer.expect(self._last_numbers.pop(flow))
        return destination

    def _make_room(self, entry: Account, link: Link, now: float) -> bool:
        for flow in sorted(self.inflows.values(), key=lambda inflow: inflow.heard_at):
            if entry.room <= 0 and now - flow.heard_at > max(REPLACE_AFTER, flow.lifetime):
                self._close(flow)
        if entry.room <= 0:
            text = (
                f"refusing new flows from {link.name}: it has its share of the {MAX_FLOWS} that may be live"
            )
            self._context.notice(("flows", link.name), now, text)
        return entry.room > 0

    def _refuse_loop(self, tunnel: Tunnel, now: float) -> Drop:
        text = f"tunnel {tunnel.name} comes back to this node: the next hops form a loop, or just changed"
        self._context.notice((Drop.LOOP, tunnel.name), now, text)
        return Drop.LOOP

    def _close(self, flow: Inflow | Source) -> None:
        flow.close()
        if isinstance(flow, Source):
            del self._sources[parent_of(flow.flow)]
        else:
            del self.inflows[flow.flow], self._by_epoch[epoch_of(flow.flow)]
            self._entries.pop(flow).charge(-1)
        if isinstance(flow, Destination) and flow.sequencer.next_number is not None:
            self._last_numbers[flow.flow] = flow.sequencer.next_number
            if len(self._last_numbers) > MAX_FLOWS:
                del self._last_numbers[next(iter(self._last_numbers))]
        self._list_flows()

    def _list_flows(self) -> None:
        """A flow stands before the replies to it. The list is new, so a loop over the old one may go on."""
        self.every = [*self.inflows.values(), *self._sources.values()]
