"""The flows at a node: which role each has here, and which links it uses."""

from __future__ import annotations

from dataclasses import replace

from bncd.protocol.budget import Account, Budget
from bncd.protocol.config import MAX_HOPS, MAX_LATENCY, TunnelConfig
from bncd.protocol.context import Context
from bncd.protocol.flow.failover import Failover
from bncd.protocol.flow.inflow import Inflow
from bncd.protocol.flow.outflow import Outflow
from bncd.protocol.flow.relay import Relay
from bncd.protocol.flow.tunnel import Tunnel
from bncd.protocol.link.link import Link
from bncd.protocol.peers import Peers
from bncd.protocol.status import Drop, TunnelStatus
from bncd.protocol.stream.destination import Destination
from bncd.protocol.stream.source import Source
from bncd.protocol.streams import Streams
from bncd.protocol.wire import (
    epoch_of,
    has_sound_epoch,
    is_reply,
    parent_of,
    tunnel_tag,
)

MEMORY_BUDGET = 128 << 20  # bytes; one tunnel's share is six seconds of 100 Mbit/s with nothing confirmed
MAX_FLOWS = 512
FORGET_AFTER = 2 * MAX_LATENCY  # by then nothing of it can be delivered again
REPLACE_AFTER = 5.0  # when the table is full
REROUTE_AFTER = 1.0  # a flow that also comes by a longer way while the first is live has looped

Onward = tuple[TunnelConfig, list[Link]]


class Flows:
    def __init__(self, context: Context, peers: Peers) -> None:
        self.memory = Budget(MEMORY_BUDGET)
        self.streams = Streams(context, peers, self.memory)
        self.inflows: dict[bytes, Inflow] = {}
        self.listed: list[Inflow] = []  # a flow stands before the replies to it
        self._context = context
        self._peers = peers
        self._tunnels: dict[bytes, Tunnel] = {}  # by tag
        self._tags: dict[str, bytes] = {}  # by name
        self._by_epoch: dict[bytes, Inflow] = {}
        self._has_turned = False  # a flow has come a new way, which its replies must follow
        self._table = Budget(MAX_FLOWS)
        self._entries: dict[Inflow, Account] = {}  # whose share of the table each one takes

    @property
    def every(self) -> list[Inflow | Source]:
        return [*self.listed, *self.streams.sources]

    def reconfigure(self, configs: dict[str, TunnelConfig], now: float) -> None:
        earlier, self._tunnels = self._tunnels, {}
        self._tags = {name: tunnel_tag(name) for name in configs}
        for name, tag in self._tags.items():
            tunnel = self._tunnels[tag] = earlier.get(tag) or Tunnel(name, configs[name], now)
            tunnel.reconfigure(configs[name], now)
        self._reroute_inflows(now)
        self.streams.reconfigure(list(self._tunnels.values()), now)

    def reroute(self, now: float) -> None:
        """Move each flow to the link that it should now leave by, and close those that have no place left."""
        self._reroute_inflows(now)
        self.streams.reroute(now)

    def review(self, now: float) -> None:
        if self._has_turned:
            self._has_turned = False
            self.reroute(now)
        for flow in self.listed:
            if now - flow.heard_at > FORGET_AFTER:
                self._close(flow, now)
                continue
            flow.review(now)
            if isinstance(flow, Relay) and len(flow.tunnel.config.next) > 1:
                self._steer(flow, now)
        self.streams.review(now)

    def answered_relay(self, reply: bytes, link: Link) -> Relay | None:
        """The flow that a reply answers, if it passes through here and on by this link."""
        answered = self._by_epoch.get(parent_of(reply))
        if (
            isinstance(answered, Relay)
            and not is_reply(answered.flow)
            and parent_of(reply) in link.scheduler.flows
        ):
            return answered
        return None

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

    def status(self, now: float) -> list[TunnelStatus]:
        return [self._tunnel_status(tunnel, now) for tunnel in self._tunnels.values()]

    def _tunnel_status(self, tunnel: Tunnel, now: float) -> TunnelStatus:
        inflows = [inflow for inflow in self.listed if inflow.tunnel is tunnel]
        sources, config = self.streams.starting_here(tunnel.name), tunnel.config
        started = self.streams.started(tunnel.name)
        return TunnelStatus(
            name=tunnel.name,
            role="source" if config.starts else "relay" if config.next else "destination",
            next=",".join(config.next) or None,
            flows=len(inflows) + sum(len(source.subflows) for source in sources),
            blocks=sum(len(inflow.blocks) for inflow in inflows) + sum(source.blocks for source in sources),
            queue_bytes=sum(source.queue_bytes for source in sources),
            path=started.status() if started else None,
            counters=tunnel.counters,
            paths=tuple(started.paths(now)) if started else (),
            answers=started.answer_status(now) if started else None,
        )

    def _reroute_inflows(self, now: float) -> None:
        for flow in self.listed:
            is_known = self._tunnels.get(self._tags.get(flow.tunnel.name, b"")) is flow.tunnel
            if is_known and isinstance(flow, Relay):
                self._steer(flow, now)
            elif not is_known or (flow.tunnel.config.next and not is_reply(flow.flow)):
                self._close(flow, now)

    def _steer(self, relay: Relay, now: float) -> None:
        outflow, hops = relay.outflow, relay.hops  # in a loop the hops grow until the flow is refused
        settings, links = self._onward(relay.flow, relay.tunnel, hops)
        if not links:
            self._close(relay, now)
            return
        link = relay.failover.choose(links, outflow, now)
        if link is not outflow.link and outflow.link in links:
            text = f"tunnel {relay.tunnel.name} now goes by {link.name} in place of {outflow.link.name}"
            self._context.notice(("failover", relay.tunnel.name, link.name), now, text, "info")
        if (settings, link, hops) != (outflow.settings, outflow.link, outflow.hops):
            outflow.reconfigure(settings, link, hops, now)

    def _onward(self, flow: bytes, tunnel: Tunnel, hops: int) -> Onward:
        """How a flow may leave that has crossed this many links. Replies retrace what they answer."""
        config = tunnel.config
        if not is_reply(flow):
            return config, list(dict.fromkeys(map(self._peers.link_to, config.next)))
        answered = self._by_epoch.get(parent_of(flow))
        if not isinstance(answered, Relay) or is_reply(answered.flow) or answered.link.is_closed:
            return config, []
        return replace(config, hops=hops + answered.hops), [answered.link]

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
            self._has_turned = True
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
        self.listed = list(self.inflows.values())
        if isinstance(inflow, Destination):
            self._has_turned = True
        return inflow

    def _named_tunnel(self, flow: bytes, link: Link, now: float) -> Tunnel | Drop:
        tunnel = self._tunnels.get(parent_of(flow))
        if tunnel is None:
            names = ", ".join(self._tags) or "none"
            text = (
                f"{link.name} sends a tunnel that is not set up here: check its name (this node has: {names})"
            )
            self._context.notice((Drop.UNKNOWN_TUNNEL, link.name), now, text)
            return Drop.UNKNOWN_TUNNEL
        return self._refuse_loop(tunnel, now) if self.streams.sending(flow) else tunnel

    def _answered_tunnel(self, reply: bytes, link: Link) -> Tunnel | Drop:
        answered = link.scheduler.flows.get(parent_of(reply))
        if not isinstance(answered, Outflow) or is_reply(answered.flow):
            return Drop.UNKNOWN_FLOW
        return self._tunnels[parent_of(answered.flow)]

    def _new_inflow(self, flow: bytes, tunnel: Tunnel, link: Link, hops: int, now: float) -> Inflow | None:
        settings, links = self._onward(flow, tunnel, hops)
        if links:
            context, memory = self._context, self.memory.account(link.name, tunnel.name)
            outflow = Outflow(context, flow, hops, settings, Failover().choose(links, None, now), now)
            return Relay(context, tunnel, link, outflow, memory, now)
        if is_reply(flow) and parent_of(flow) in self._by_epoch:  # it should pass through, but has no way on
            return None
        return self.streams.end(flow, tunnel, link, hops, now)

    def _make_room(self, entry: Account, link: Link, now: float) -> bool:
        for flow in sorted(self.inflows.values(), key=lambda inflow: inflow.heard_at):
            if entry.room <= 0 and now - flow.heard_at > max(REPLACE_AFTER, flow.lifetime):
                self._close(flow, now)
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

    def _close(self, flow: Inflow, now: float) -> None:
        flow.close(now)
        del self.inflows[flow.flow], self._by_epoch[epoch_of(flow.flow)]
        self._entries.pop(flow).charge(-1)
        self.listed = list(self.inflows.values())  # a new list, so that a loop over the old one may go on
        if isinstance(flow, Destination):
            self.streams.let_go(flow, now)
