"""One node, as its shell sees it."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

from bncd.protocol import wire
from bncd.protocol.config import MAX_HOPS, NodeConfig, Route
from bncd.protocol.context import Context, FirstNumbers
from bncd.protocol.flows import Flows
from bncd.protocol.gate import Gate
from bncd.protocol.link import Link
from bncd.protocol.peers import Peers
from bncd.protocol.relay import Relay
from bncd.protocol.sealing import Entropy
from bncd.protocol.status import Drop, NodeStatus
from bncd.protocol.tunnel import tunnel_tag

PRUNE_INTERVAL = 0.25

_tag = lru_cache(maxsize=256)(tunnel_tag)
_unpack_data_header = wire.DATA_HEADER.unpack_from
_DATA_HEADER_BYTES = wire.DATA_HEADER.size


class Node:
    """Give it packets and messages, then call `poll`, and again at `deadline`. Times are monotonic."""

    def __init__(
        self,
        config: NodeConfig,
        now: float,
        entropy: Entropy,
        stopwatch: Callable[[], float] | None = None,
        first: FirstNumbers | None = None,
    ) -> None:
        self._context = Context(entropy, stopwatch or float, first or FirstNumbers())
        self._peers = Peers(self._context, config, now)
        self._gate = Gate(self._context, self._peers)
        self._flows = Flows(self._context, self._peers)
        self._flows.reconfigure(config.tunnels, now)
        self._prune_at = now
        self.deadline = now
        self.deliveries = self._context.deliveries  # the shell empties these two lists
        self.notices = self._context.notices

    def reconfigure(self, config: NodeConfig, now: float) -> None:
        self._peers.reconfigure(config, now)
        self._flows.reconfigure(config.tunnels, now)
        self._gate.prune(now)

    def locate(self, peer: str, route: Route, now: float) -> None:
        """A peer's name has resolved."""
        self._peers.locate(peer, route, now)
        self._gate.prune(now)

    def submit(self, tunnel: str, message: bytes, now: float) -> None:
        """Send a message along a tunnel that starts here."""
        self._flows.sources[_tag(tunnel)].submit(message, now)

    def room(self, tunnel: str) -> int:
        """The bytes that can be submitted now without waiting long."""
        return self._flows.sources[_tag(tunnel)].room

    def reply(self, flow: int, message: bytes, now: float) -> bool:
        """Send a message back to the source of a delivery. False if that flow is gone."""
        source = self._flows.replier(flow, now)
        if source:
            source.submit(message, now)
        return source is not None

    def flows(self, tunnel: str) -> list[int]:
        """The flows that end here, the most recently heard first."""
        destinations = sorted(self._flows.ending_here(tunnel), key=lambda each: -each.heard_at)
        return [destination.id for destination in destinations]

    def receive(self, packet: bytes, route: Route, now: float) -> None:
        opened = self._gate.open(packet, route, now)
        if opened is None:
            return
        link, frames, newest = opened
        try:
            if frames[0] == wire.DATA and int.from_bytes(frames[1:3]) + wire.FRAME_HEADER.size == len(frames):
                self._on_data(link, frames, now)  # nearly every packet, so it is not split and copied
            else:
                for kind, body in wire.split_frames(frames):
                    self._on_frame(link, kind, body, newest, now)
        except wire.MalformedError:
            self._context.drop(Drop.MALFORMED)

    def poll(self, now: float) -> list[tuple[bytes, Route]]:
        """Do what is due, and return the packets to send at once."""
        if now >= self._prune_at:
            self._prune_at = now + PRUNE_INTERVAL
            self._peers.prune(now)
            self._gate.prune(now)
            self._flows.prune(now)
        deadline = self._prune_at
        for parts in (self._flows.inflows.values(), self._flows.sources.values(), self._peers.links):
            for part in parts:
                if part.deadline <= now:
                    part.step(now)
                if part.deadline < deadline:
                    deadline = part.deadline
        self.deadline = deadline
        outgoing, self._context.outgoing = self._context.outgoing, []
        return outgoing

    @property
    def drained(self) -> bool:
        """Nothing is left to send, or to hear of."""
        relays = [inflow for inflow in self._flows.inflows.values() if isinstance(inflow, Relay)]
        return all(relay.drained for relay in relays) and all(s.drained for s in self._flows.sources.values())

    def status(self, now: float) -> NodeStatus:
        links = [link.status(now) for link in self._peers.links]
        return NodeStatus(links, self._flows.status(), dict(self._context.drops), self._context.planning)

    def _on_data(self, link: Link, frame: bytes, now: float) -> None:
        if len(frame) <= _DATA_HEADER_BYTES:
            raise wire.MalformedError("a data frame has no row")
        _, _, flow, number, description, index, flags, age_ms = _unpack_data_header(frame)
        link.owe_report(now)
        if inflow := self._flows.inflow(flow, link, (flags & wire.HOPS_MASK) + 1, now):
            inflow.take(number, description, index, flags, age_ms / 1000, frame[_DATA_HEADER_BYTES:], now)

    def _on_frame(self, link: Link, kind: int, body: bytes, newest: bool, now: float) -> None:
        match kind:
            case wire.REPORT | wire.RANKS | wire.PATH if not newest:
                pass  # overtaken by a later one
            case wire.REPORT:
                link.on_report(wire.Report.unpack(body), now)
            case wire.RANKS:
                epoch, ranks = wire.unpack_ranks(body)
                if outflow := link.sharing.flows.get(epoch):
                    outflow.confirm(ranks)
            case wire.PATH:
                epoch, path = wire.Path.unpack(body)
                if outflow := link.sharing.flows.get(epoch):
                    outflow.outlook.on_path(path, now)
            case wire.DATA:
                self._on_data(link, wire.frame(kind, body), now)
            case wire.HELLO:
                link.on_hello(wire.Hello.unpack(body), now)
                link.owe_report(now)
            case wire.PING:
                link.owe_report(now)
            case _ if kind == wire.BEACON or kind >= wire.END_TO_END:
                self._on_routed(link, kind, body, now)
            case _:
                self._context.drop(Drop.UNKNOWN_FRAME)

    def _on_routed(self, link: Link, kind: int, body: bytes, now: float) -> None:
        flow, hops, content = wire.unpack_routed(body)
        link.owe_report(now)
        inflow = self._flows.inflow(flow, link, hops + 1, now)
        if inflow is None:
            return
        if kind == wire.BEACON:
            inflow.on_beacon(now)
        elif isinstance(inflow, Relay) and hops < MAX_HOPS:
            inflow.outflow.link.send_once(wire.pack_routed(kind, flow, hops + 1, content))
        else:
            self._context.drop(Drop.UNKNOWN_FRAME)
