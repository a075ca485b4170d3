"""The table of streams that start or end at a node, and the paths that each of them takes."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from bncd.protocol import wire
from bncd.protocol.budget import Budget
from bncd.protocol.context import Context, PeriodicTask
from bncd.protocol.flow.branches import Branch
from bncd.protocol.flow.tunnel import Tunnel
from bncd.protocol.kernel_routes import KernelRoutes, KernelRouteSelector
from bncd.protocol.link.link import Link
from bncd.protocol.map_routes import MapRouteSelector
from bncd.protocol.mesh import Mesh
from bncd.protocol.next_hops import NextHops
from bncd.protocol.peers import Peers
from bncd.protocol.stream.destination import Destination
from bncd.protocol.stream.sink import Sink
from bncd.protocol.stream.source import Source
from bncd.protocol.stream.subflow import FirstHop
from bncd.protocol.tunnel_key.opener import Opener
from bncd.protocol.tunnel_key.sealer import Sealer

APPLICATION = ""  # in place of a link's name, for what enters the tunnel here
MAX_ON_DEMAND = 256  # streams; one for each member of the largest mesh
IDLE_SECONDS = 10.0  # after which such a stream is dropped, since its pins and probes take air time
MAX_REMEMBERED = 512  # forgotten streams whose count is kept; as many as there may be flows

_MeshSelector = MapRouteSelector | KernelRouteSelector


class StreamTable:
    def __init__(
        self, context: Context, peers: Peers, mesh: Mesh, kernel: KernelRoutes, memory: Budget
    ) -> None:
        self.sources: list[Source] = []  # replies too
        self._context, self._peers, self._mesh, self._memory = context, peers, mesh, memory
        self._kernel = kernel
        self._tunnels: dict[str, Tunnel] = {}
        self._started: dict[str, NextHops | _MeshSelector] = {}  # by tunnel
        self._on_demand: dict[tuple[str, str], _MeshSelector] = {}  # by tunnel and member
        self._used_at: dict[_MeshSelector, float] = {}
        self._repliers: dict[Sink, Source] = {}
        self._by_epoch: dict[bytes, Source] = {}
        self._sinks: dict[bytes, Sink] = {}  # by stream
        self._by_id: dict[int, Sink] = {}
        self._incoming: dict[Sink, list[Destination]] = {}
        # The next message number of each forgotten stream, so that the loss in a long outage is counted too.
        self._last_numbers: dict[bytes, int] = {}

    def reconfigure(self, tunnels: list[Tunnel], now: float) -> None:
        self._tunnels = {tunnel.name: tunnel for tunnel in tunnels}
        for name, selector in list(self._started.items()):
            tunnel = selector.source.tunnel
            has_way = tunnel.config.next if isinstance(selector, NextHops) else tunnel.config.to
            if self._is_outdated(selector) or not (tunnel.config.starts and has_way):
                if isinstance(selector, NextHops):
                    selector.close()
                self._stop(self._started.pop(name).source, now)
        for key, selector in list(self._on_demand.items()):
            if self._is_outdated(selector):
                self._stop_on_demand(key, now)
        for name, tunnel in self._tunnels.items():
            if name not in self._started and tunnel.config.starts and tunnel.config.next:
                source = self._start(tunnel, wire.tunnel_tag(name), now)
                self._started[name] = NextHops(self._context, self._peers, source)
            elif name not in self._started and tunnel.config.starts and tunnel.config.to:
                self._started[name] = self._new_selector(tunnel, None, now)
        self.reroute(now)

    def reroute(self, now: float) -> None:
        for selector in self._started.values():
            selector.set_paths(now)
        for key, selector in list(self._on_demand.items()):
            if now - self._used_at[selector] > IDLE_SECONDS + selector.source.tunnel.config.latency:
                self._stop_on_demand(key, now)
        for sink, source in list(self._repliers.items()):
            if not source.sealer.can_answer(sink.opener.salt) or not self._retrace(sink, source, now):
                self._stop(self._repliers.pop(sink), now)

    def periodic_tasks(self) -> Iterator[PeriodicTask]:
        for sink in list(self._sinks.values()):
            if sink in self._incoming:
                yield sink.review
        for selector in (*self._started.values(), *self._on_demand.values()):
            if self.sending(selector.source.stream):
                yield selector.review
        for source in self.sources:
            if self.sending(source.stream):
                yield source.review

    # Streams that start here

    def source(self, tunnel: str) -> Source:
        return self._started[tunnel].source

    def started(self, tunnel: str) -> Source | None:
        return self._started[tunnel].source if tunnel in self._started else None

    def towards(self, tunnel: str, member: str, now: float) -> Source:
        """Returns the stream to a member, or to an address if the kernel routes. It ends when idle."""
        selector = self._on_demand.get((tunnel, member))
        if selector is None:
            if len(self._on_demand) >= MAX_ON_DEMAND:
                self._stop_on_demand(
                    min(self._on_demand, key=lambda key: self._used_at[self._on_demand[key]]), now
                )
            selector = self._on_demand[tunnel, member] = self._new_selector(
                self._tunnels[tunnel], member, now
            )
            selector.set_paths(now)
        self._used_at[selector] = now
        return selector.source

    def starting_here(self, tunnel: str) -> list[Source]:
        return [source for source in self.sources if source.tunnel.name == tunnel]

    def sending(self, flow: bytes) -> Source | None:
        """Returns the source here to which the flow belongs, if any."""
        source = self._by_epoch.get(wire.epoch_of(wire.stream_of(flow)))
        return source if source and source.stream == wire.stream_of(flow) else None

    def replier(self, stream_id: int, now: float) -> Source | None:
        sink = self._by_id.get(stream_id)
        if sink is None or sink in self._repliers:
            return self._repliers[sink] if sink else None
        if all(path.link.is_closed for path in self._incoming[sink]) or not sink.opener.is_trusted:
            return None
        source = self._repliers[sink] = self._start(
            sink.tunnel, wire.epoch_of(sink.stream), now, sink.opener.salt
        )
        self._retrace(sink, source, now)
        return source

    def on_ack(self, content: bytes, flow: bytes, now: float) -> bool:
        """Hands an acknowledgement to its source. Returns False if that stream does not start here."""
        source = self._by_epoch.get(content[: wire.EPOCH_BYTES])
        if source:
            source.on_ack(content, wire.slot_of(flow), now)
        return source is not None

    def _new_selector(self, tunnel: Tunnel, member: str | None, now: float) -> _MeshSelector:
        source = self._start(tunnel, wire.MESH_TAG, now)
        if self._kernel.is_used:
            return KernelRouteSelector(self._context, self._kernel, source, member, now)
        return MapRouteSelector(self._context, self._mesh, source, member, now)

    def _is_outdated(self, selector: NextHops | _MeshSelector) -> bool:
        """Whether the stream's tunnel has gone, or the node's `routing` setting has changed."""
        tunnel = selector.source.tunnel
        other_kind = MapRouteSelector if self._kernel.is_used else KernelRouteSelector
        return self._tunnels.get(tunnel.name) is not tunnel or isinstance(selector, other_kind)

    def _stop_on_demand(self, key: tuple[str, str], now: float) -> None:
        selector = self._on_demand.pop(key)
        del self._used_at[selector]
        self._stop(selector.source, now)

    def _start(self, tunnel: Tunnel, parent: bytes, now: float, answered_salt: bytes = b"") -> Source:
        stream = parent + wire.new_epoch(self._context.entropy(wire.EPOCH_BYTES))
        sealer = Sealer(self._context, tunnel.keyring, stream, answered_salt, now)
        memory = self._memory.account(APPLICATION, tunnel.name)
        source = Source(self._context, tunnel, stream, sealer, memory, now)
        self._by_epoch[wire.epoch_of(stream)] = source
        self.sources = [*self.sources, source]  # a new list, so that a loop over the old one may go on
        return source

    def _stop(self, source: Source, now: float) -> None:
        source.close(now)
        del self._by_epoch[wire.epoch_of(source.stream)]
        self.sources = [each for each in self.sources if each is not source]

    def _retrace(self, sink: Sink, source: Source, now: float) -> bool:
        """Send replies back over the stream's own paths. False if it has none left."""
        incoming = [path for path in self._incoming[sink] if not path.link.is_closed]
        first_hops = {}
        for path in sorted(incoming, key=lambda path: _preference(path, now)):
            settings = replace(sink.tunnel.config, hops=path.hops)
            is_metered = path.link.config.metered or bool(path.probe and path.probe.is_metered)
            first_hops[wire.slot_of(path.flow)] = FirstHop(
                path.link.name, (Branch(path.link),), settings, is_metered
            )
        if first_hops:
            source.use(first_hops, sink.policy, now, is_split=sink.policy is not None)
        return bool(first_hops)

    # Streams that end here

    def ending_here(self, tunnel: str) -> list[int]:
        """Lists the tunnel's streams that did not come through a mesh, the most recently heard first."""
        sinks = [sink for sink in self._by_id.values() if sink.tunnel.name == tunnel and sink.origin is None]
        sinks.sort(key=lambda sink: -self.last_heard(sink).heard_at)
        return [sink.id for sink in sinks if sink.opener.is_trusted]

    def last_heard(self, sink: Sink) -> Destination:
        return max(self._incoming[sink], key=lambda path: path.heard_at)

    def hops(self, stream_id: int) -> int | None:
        sink = next((each for each in self._sinks.values() if each.id == stream_id), None)
        return self.last_heard(sink).hops if sink else None

    def end(self, flow: bytes, tunnel: Tunnel, link: Link, hops: int, now: float) -> Destination:
        stream, memory = wire.stream_of(flow), self._memory.account(link.name, tunnel.name)
        sink = self._sinks.get(stream)
        if sink is None:
            last_number = self._last_numbers.pop(stream, None)
            asker = self._by_epoch.get(wire.parent_of(stream)) if wire.is_reply(stream) else None
            opener = Opener(self._context, tunnel.keyring, stream, asker.sealer if asker else None)
            sink = self._sinks[stream] = Sink(self._context, stream, tunnel, opener, last_number, memory, now)
            self._incoming[sink] = []
            if not wire.is_reply(flow):
                self._by_id[sink.id] = sink
        if wire.is_reply(flow):
            answered = link.scheduler.flows[wire.parent_of(flow)]
            flow_back = answered.flow
        else:
            flow_back = wire.flow_in(wire.epoch_of(stream) + sink.receiver, wire.slot_of(flow))
        destination = Destination(self._context, flow, sink, flow_back, link, hops, memory, now)
        self._incoming[sink].append(destination)
        return destination

    def let_go(self, destination: Destination, now: float) -> None:
        sink = destination.sink
        self._incoming[sink].remove(destination)
        if sink in self._repliers and not self._retrace(sink, self._repliers[sink], now):
            self._stop(self._repliers.pop(sink), now)
        if self._incoming[sink]:
            return
        sink.close(now)
        del self._incoming[sink], self._sinks[sink.stream]
        if self._by_id.get(sink.id) is sink:
            del self._by_id[sink.id]
        if sink.sequencer.next_number is not None:
            self._last_numbers[sink.stream] = sink.sequencer.next_number
            if len(self._last_numbers) > MAX_REMEMBERED:
                del self._last_numbers[next(iter(self._last_numbers))]


def _preference(path: Destination, now: float) -> tuple[int, float]:
    """Sorts incoming paths in the source's order. Those that it no longer probes come last."""
    is_current = now - path.probed_at < 3 * path.link.liveness.keepalive
    return path.probe.place if path.probe and is_current else wire.SLOTS, -path.probed_at
