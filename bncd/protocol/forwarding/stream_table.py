"""The table of streams that start or end at a node."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from ipaddress import ip_address
from typing import NamedTuple

from bncd.protocol import wire
from bncd.protocol.budget import Budget
from bncd.protocol.config import MAX_MEMBERS, IpAddress
from bncd.protocol.flow.branches import Branch
from bncd.protocol.flow.outflow_table import OutflowTable
from bncd.protocol.flow.tunnel import Tunnel
from bncd.protocol.limits import put_latest
from bncd.protocol.routers.kernel_routes import KernelRoutes
from bncd.protocol.routers.map_routes import MapRoutes
from bncd.protocol.routers.next_hops import NextHops
from bncd.protocol.routers.router import FirstHops, Router, Steering
from bncd.protocol.sealing.opener import Opener
from bncd.protocol.sealing.sealer import Sealer
from bncd.protocol.sealing.sessions import Binding, Course, Sessions
from bncd.protocol.stream.arrival import Arrival
from bncd.protocol.stream.sink import Sink
from bncd.protocol.stream.source import Paths, Source
from bncd.protocol.stream.subflow import FirstHop

APPLICATION = ""  # in place of a link's name, for what enters the tunnel here
MAX_ON_DEMAND = 4 * MAX_MEMBERS  # streams; the one that was used longest ago makes room
MAX_REMEMBERED = 512  # forgotten streams whose count is kept

NOT_SEALED = "it is not sealed: the other end probably has no tunnel_key_file"
NO_KEY = "it is sealed: the other end has a tunnel_key_file, and this one has none"


class Routers(NamedTuple):
    next_hops: NextHops
    map: MapRoutes
    kernel: KernelRoutes


class _Started(NamedTuple):
    source: Source
    steering: Steering


class StreamTable:
    def __init__(self, outflows: OutflowTable, routers: Routers, sessions: Sessions, memory: Budget) -> None:
        self.sources: dict[bytes, Source] = {}  # by stream, and replies too
        self._outflows, self._routers, self._memory = outflows, routers, memory
        self._context, self._sessions = outflows.context, sessions
        self._tunnels: dict[str, Tunnel] = {}
        self._started: dict[str, _Started] = {}  # by tunnel
        self._on_demand: dict[tuple[str, str, bool], _Started] = {}  # as asked for; the latest used last
        self._repliers: dict[Sink, Source] = {}
        self._sinks: dict[int, Sink] = {}  # by id
        self._inflows: Counter[Sink] = Counter()
        # The next message number of each forgotten stream, so that the loss in a long outage is counted too.
        self._last_numbers: dict[int, int] = {}
        # Keys outlast a stream's flows, so that a rare packet waits for no handshake.
        self._idle_openers: dict[tuple[Binding, bytes], tuple[Opener, float]] = {}  # and since when
        self._context.trust.watch(self._review_trust)

    def reconfigure(self, tunnels: dict[str, Tunnel], now: float) -> None:
        self._tunnels = tunnels
        for name, started in list(self._started.items()):
            if self._is_outdated(started, self._router_of(started.source.tunnel)):
                self._stop(self._started.pop(name).source, now)
        for key, started in list(self._on_demand.items()):
            if self._is_outdated(started, self._mesh_router):
                self._stop(self._on_demand.pop(key).source, now)
        for name, tunnel in tunnels.items():
            if name not in self._started and (router := self._router_of(tunnel)):
                self._started[name] = self._start_routed(tunnel, router, "", now)
        self._review_trust(now)

    def review_feeds(self, now: float) -> None:
        """Has each tunnel's own stream replace its keys if its destinations have changed."""
        for source, _ in self._started.values():
            if source.sealer and source.sealer.binding.course is Course.BY_MAP:
                source.sealer.aim_at(source.tunnel.config.to, now)

    def _review_trust(self, now: float) -> None:
        self.review_feeds(now)
        for source in self.sources.values():
            if source.sealer:
                source.sealer.reconsider(now)
        for sink in self._inflows:
            if sink.opener:
                sink.opener.reconsider(sink.tunnel)

    def reroute(self, now: float) -> None:
        for source, steering in (*self._started.values(), *self._on_demand.values()):
            steering.doubt()
            if not source.is_resting:
                source.choose_paths(now)

    # Streams that start here

    def has(self, tunnel: str) -> bool:
        return tunnel in self._tunnels

    def source(self, tunnel: str) -> Source:
        return self._started[tunnel].source

    def started(self, tunnel: str) -> Source | None:
        return self._started[tunnel].source if tunnel in self._started else None

    def towards(self, tunnel: str, member: str, now: float, *, is_light: bool = False) -> Source:
        """Returns the stream to a member, or to an address if the kernel routes. It rests while idle."""
        started = self._on_demand.pop((tunnel, member, is_light), None)
        if started is None and len(self._on_demand) >= MAX_ON_DEMAND:
            self._stop(self._on_demand.pop(next(iter(self._on_demand))).source, now)
        started = started or self._start_routed(
            self._tunnels[tunnel], self._mesh_router, member, now, is_light=is_light
        )
        self._on_demand[tunnel, member, is_light] = started
        return started.source

    def starting_here(self, tunnel: str) -> list[Source]:
        return [source for source in self.sources.values() if source.tunnel.name == tunnel]

    def replier(self, stream_id: int, now: float) -> Source | None:
        sink = self._sinks.get(stream_id)
        if sink is None or sink.is_reply or not sink.is_trusted:
            return None
        if source := self._repliers.get(sink):
            return source
        if all(path.arrival.link.is_closed for path in sink.paths.values()):
            return None
        stream, sealer = self._context.entropy(wire.STREAM_BYTES), None
        if sink.opener:
            binding = Binding(stream, sink.tunnel.name, Course.IN_REPLY, sink.opener.binding.stream)
            sealer = Sealer(self._sessions, sink.tunnel, binding, (), now, sink.opener.party)
        source = self._start(
            sink.tunnel, stream, partial(_paths_back, sink, stream, self._key(sealer)), sealer, now
        )
        self._repliers[sink] = source
        return source

    @property
    def _mesh_router(self) -> Router:
        return self._routers.kernel if self._routers.kernel.is_used else self._routers.map

    def _router_of(self, tunnel: Tunnel) -> Router | None:
        """The router of the tunnel's own stream, if it has one."""
        config = tunnel.config
        if config.starts and config.next:
            return self._routers.next_hops
        return self._mesh_router if config.starts and config.to else None

    def _is_outdated(self, started: _Started, router: Router | None) -> bool:
        """Whether a stream must begin anew. What was sent to some members must not go on to others."""
        tunnel, steering = started.source.tunnel, started.steering
        is_redirected = bool(steering.to) and set(steering.to).isdisjoint(tunnel.config.to)
        is_rekeyed = router is self._routers.next_hops and bool(tunnel.config.keys) != bool(
            started.source.sealer
        )
        is_replaced = self._tunnels.get(tunnel.name) is not tunnel or steering.router is not router
        return is_replaced or is_redirected or is_rekeyed

    def _start_routed(
        self, tunnel: Tunnel, router: Router, member: str, now: float, *, is_light: bool = False
    ) -> _Started:
        stream = self._context.entropy(wire.STREAM_BYTES)
        sealer = self._sealer(tunnel, router, stream, (member,) if member else tunnel.config.to, now)
        steering = Steering(
            self._context, router, tunnel, stream, member, self._key(sealer), now, is_light=is_light
        )
        return _Started(self._start(tunnel, stream, steering.paths, sealer, now), steering)

    def _sealer(
        self, tunnel: Tunnel, router: Router, stream: bytes, to: tuple[str, ...], now: float
    ) -> Sealer | None:
        """Returns a stream's sealer. In a mesh all have one, and a static stream only with a tunnel key."""
        if router is self._routers.map:
            return Sealer(self._sessions, tunnel, Binding(stream, tunnel.name, Course.BY_MAP), to, now)
        if router is self._routers.kernel:
            binding = Binding(stream, tunnel.name, Course.BY_KERNEL, ip_address(to[0]).packed)
            return Sealer(self._sessions, tunnel, binding, (), now)
        binding = Binding(stream, tunnel.name, Course.BY_SETTINGS)
        return Sealer(self._sessions, tunnel, binding, (), now) if tunnel.config.keys else None

    def _key(self, sealer: Sealer | None) -> bytes:
        return self._context.trust.keys.agreement_key if sealer else b""

    def _start(
        self,
        tunnel: Tunnel,
        stream: bytes,
        paths: Callable[[float], Paths],
        sealer: Sealer | None,
        now: float,
    ) -> Source:
        memory = self._memory.account(APPLICATION, tunnel.name)
        source = self.sources[stream] = Source(self._outflows, tunnel, paths, sealer, memory, now)
        return source

    def _stop(self, source: Source, now: float) -> None:
        source.close(now)
        del self.sources[source.opening.stream]

    # Streams that end here

    def ending_here(self, tunnel: str) -> list[int]:
        """Lists the tunnel's streams that did not come through a mesh, the most recently heard first."""
        sinks = [sink for sink in self._sinks.values() if sink.tunnel.name == tunnel and sink.origin is None]
        sinks.sort(key=lambda sink: -sink.heard_at)
        return [sink.id for sink in sinks if sink.is_trusted and not sink.is_reply]

    def replier_of(self, stream_id: int) -> str:
        """The member whose stream on demand these replies answer, as their sealing proves. Empty if none."""
        sink = self._sinks.get(stream_id)
        asked = sink.opener.binding.target if sink and sink.is_reply and sink.opener else None
        for (_, member, _), (source, _) in self._on_demand.items():
            if source.opening.stream == asked:
                return member
        return ""

    def sink(self, stream_id: int) -> Sink | None:
        return self._sinks.get(stream_id)

    def objection(self, arrival: Arrival, tunnel: Tunnel) -> str:
        """Why a flow may not end here, if it may not. Only its sealing proves what its OPEN says."""
        opening, sink = arrival.opening, self._sinks.get(arrival.opening.stream_id)
        if sink and sink.tunnel.name != tunnel.name:
            return "it has the id of another tunnel's stream"
        is_sealed = bool(sink.opener if sink else opening.key)
        if isinstance(opening.route, wire.Retrace) and not sink:
            asker = self._asker(arrival)
            if not asker or (asker.sealer and not asker.sealer.destination_with(opening.key)):
                return "it answers a stream that was not sent to its source"
        if is_sealed:
            return NO_KEY if opening.route is None and not tunnel.config.keys else ""
        if tunnel.config.keys or isinstance(opening.route, wire.Tree | IpAddress):
            return NOT_SEALED
        neighbour = arrival.link.certificate
        if opening.route is None and neighbour and neighbour.is_relay_only:
            return (
                f"{neighbour.name} may only relay, and nothing proves another source; use to, or a tunnel key"
            )
        return ""

    def end(self, arrival: Arrival, tunnel: Tunnel, now: float) -> Sink:
        """Returns the sink for a flow that ends here. Call `let_go` when the flow is gone."""
        sink = self._sinks.get(arrival.opening.stream_id)
        if sink is None or sink.tunnel is not tunnel:
            opener = self._opener(arrival, tunnel) if arrival.opening.key else None
            last_number = self._last_numbers.pop(arrival.opening.stream_id, None)
            memory = self._memory.account(arrival.link.name, tunnel.name)
            sink = Sink(self._context, arrival, tunnel, opener, last_number, memory, now)
            self._sinks[sink.id] = sink
        self._inflows[sink] += 1
        sink.add_path(arrival, now)
        if neighbour := arrival.link.certificate:
            sink.add_neighbour(neighbour)
        return sink

    def let_go(self, sink: Sink, arrival: Arrival, now: float) -> None:
        sink.remove_path(arrival)
        self._inflows[sink] -= 1
        if self._inflows[sink]:
            return
        del self._inflows[sink]
        sink.close(now)
        if sink in self._repliers:
            self._stop(self._repliers.pop(sink), now)
        if self._sinks.get(sink.id) is sink:
            del self._sinks[sink.id]
        if sink.sequencer.next_number is not None:
            put_latest(self._last_numbers, sink.id, sink.sequencer.next_number, MAX_REMEMBERED)
        if sink.opener and sink.opener.has_had_keys:
            self._idle_openers[sink.opener.binding, sink.opener.key] = sink.opener, now
            if len(self._idle_openers) > MAX_ON_DEMAND:
                _, idle_since = self._idle_openers.pop(next(iter(self._idle_openers)))
                self._sessions.forget_until(idle_since)

    def _asker(self, arrival: Arrival) -> Source | None:
        """The stream that a flow of replies answers."""
        route = arrival.opening.route
        answered = self._outflows.find(arrival.link, route.label) if isinstance(route, wire.Retrace) else None
        return self.sources.get(answered.signalling.opening.stream) if answered else None

    def _opener(self, arrival: Arrival, tunnel: Tunnel) -> Opener:
        opening, asker = arrival.opening, self._asker(arrival)
        if asker:
            course, target = Course.IN_REPLY, asker.opening.stream
        elif isinstance(opening.route, IpAddress):
            course, target = Course.BY_KERNEL, opening.route.packed
        else:
            course, target = Course.BY_MAP if opening.route else Course.BY_SETTINGS, b""
        binding = Binding(opening.stream, tunnel.name, course, target)
        if (binding, opening.key) not in self._idle_openers:
            replier = asker.sealer.destination_with(opening.key) if asker and asker.sealer else None
            return Opener(self._sessions, tunnel, binding, opening.key, replier)
        opener, _ = self._idle_openers.pop((binding, opening.key))
        opener.reconsider(tunnel)
        return opener


def _paths_back(sink: Sink, stream: bytes, key: bytes, now: float) -> Paths:
    """The paths for replies: the answered stream's own, in the order in which its source lists them."""
    first_hops: FirstHops = {}
    for path in sorted(sink.paths.values(), key=lambda path: path.preference(now)):
        link, label, opening, _ = path.arrival
        if not link.is_closed:
            settings = replace(sink.tunnel.config, hops=path.arrival.hops)
            is_metered = link.config.metered or bool(path.probe and path.probe.is_metered)
            first_hops[opening.path] = FirstHop(
                link.name, (Branch(link, wire.Retrace(label)),), settings, is_metered
            )
    opening = wire.Open(stream, sink.tunnel.name, priority=sink.priority, key=key)
    return Paths(opening, first_hops, sink.policy, is_reply=True)
