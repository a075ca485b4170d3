"""One node: the interface through which the daemon, or a simulation, drives the protocol."""

from __future__ import annotations

import math
from collections.abc import Callable

from bncd.protocol.access import Access
from bncd.protocol.authenticator import Authenticator
from bncd.protocol.config import STATUS_TUNNEL, NodeConfig, Priority, Route, TunnelConfig
from bncd.protocol.context import Context, Entropy, FirstNumbers, OutcomeListener
from bncd.protocol.directory import MeshDirectory
from bncd.protocol.discovery import Discovery
from bncd.protocol.dispatcher import Dispatcher
from bncd.protocol.flow.outflow_table import OutflowTable
from bncd.protocol.forwarding.flow_table import FlowTable
from bncd.protocol.forwarding.stream_table import Routers
from bncd.protocol.lane import FIRST_LANE, Lane
from bncd.protocol.link.link import Link
from bncd.protocol.link.sender import poll_senders
from bncd.protocol.link.snapshot import link_address
from bncd.protocol.mesh import Mesh
from bncd.protocol.peers import Peers
from bncd.protocol.routers.kernel_routes import KernelRoutes
from bncd.protocol.routers.map_routes import MapRoutes
from bncd.protocol.routers.next_hops import NextHops
from bncd.protocol.sealing.sessions import Sessions
from bncd.protocol.session.handshake import Cookies
from bncd.protocol.state import State
from bncd.protocol.statements import Statements
from bncd.protocol.status import LinkAddress, NodeStatus, Output
from bncd.protocol.stream.source import Source
from bncd.protocol.ticker import Load
from bncd.protocol.tracer import Tracer

EVERYTHING = slice(None)
# A stream's first bytes leave before its path is known, and must outlast a long or slow one.
STATUS_SETTINGS = TunnelConfig(latency=3.0, priority=Priority.BULK)


class Node:
    """Give it packets and messages, then call `poll`, and again at `deadline`. Times are monotonic.

    While it is `ticking`, the shell lets packets and messages gather, and wakes only at the deadline.
    """

    def __init__(
        self,
        config: NodeConfig,
        now: float,
        entropy: Entropy,
        stopwatch: Callable[[], float] = float,
        first: FirstNumbers | None = None,
        state: State | None = None,
    ) -> None:
        self.deadline = now
        self.ticking = False
        self._context = Context(entropy, stopwatch, first, state, config.invitation)
        self.trust = self._context.trust
        self._peers = Peers(self._context, config, now)
        self.statements = Statements(self._context, self._peers)
        cookies = Cookies(self._context)
        self.mesh = Mesh(self._context, self._peers, config, now)
        outflows = OutflowTable(self._context)
        self.discovery = Discovery(self._context, self._peers, cookies, self.mesh, outflows)
        self._authenticator = Authenticator(self._context, self._peers, cookies, self.discovery)
        self.kernel_routes = KernelRoutes(self._peers, config)
        routers = Routers(NextHops(self._peers), MapRoutes(self.mesh), self.kernel_routes)
        self._directory = MeshDirectory(self.trust, self.mesh, config)
        self._flows = FlowTable(outflows, routers, Sessions(self._context, self._directory, now))
        self.tracer = Tracer(self._flows, outflows)
        self._dispatcher = Dispatcher(
            self._peers, self._flows, outflows, self.mesh, self.statements, self.discovery
        )
        self.mesh.on_change(self._flows.retry_refused)
        self._streams = self._flows.streams
        self.mesh.on_change(self._streams.review_feeds)
        self.access = Access(self._context, self._streams)
        self._ticker = self._context.ticker
        self.timers = self._context.timers  # `poll` runs them, an endpoint's own too
        self._arrivals = 0  # packets and messages
        self.reconfigure(config, now)

    def reconfigure(self, config: NodeConfig, now: float) -> None:
        """Applies new settings in place: flows keep their data, and links what they have learnt."""
        links = config.inbound_link, *config.peers.values()
        self.paces_exactly = any(link.pacing == "exact" for link in links)
        self.trust.reconfigure(config)
        self._peers.reconfigure(config, now)
        self.mesh.reconfigure(config, now)
        self.discovery.reconfigure(config)
        self.kernel_routes.reconfigure(config)
        self._directory.reconfigure(config)
        self.access.review(now)
        is_on_map = config.name and config.keeps_map
        built_in = {STATUS_TUNNEL: STATUS_SETTINGS} if is_on_map else {}
        self._flows.reconfigure(config.tunnels | built_in, config.transit, now)
        self._authenticator.reconfigure(config)

    def record_losses(self, listener: OutcomeListener | None) -> None:
        """From now on, tell the listener the fate of each packet that a peer sends here."""
        self._context.on_outcomes = listener

    def ask_for_radios(self, radio_of: Callable[[Route], int]) -> None:
        """Sets the function that numbers the host's radio on a route, from 1 to 255. It gives 0 for none."""
        self._context.radio_of = radio_of

    def locate(self, peer: str, route: Route | None, now: float) -> None:
        """Sets a peer's address once its name has resolved, or clears it with None."""
        self._peers.locate(peer, route, now)
        self._flows.reroute_all(now)

    def receive(self, packets: list[bytes], route: Route, now: float, waited: float = 0.0) -> None:
        """Takes packets that came the same way, and have lain in the socket for `waited` seconds."""
        self._arrivals += len(packets)
        position = 0
        while position < len(packets):
            link, opened, position = self._authenticator.open(packets, position, route, now)
            if link:
                self._dispatcher.dispatch(link, opened, waited, now)

    def times_arrivals(self, now: float) -> bool:
        """Whether a link is being measured, so that only packets which came at one moment may form a run."""
        return now < self._ticker.timed_until

    def receive_group(self, packets: list[bytes], now: float, waited: float = 0.0) -> None:
        """Takes the group frames that an interface has heard while it was told to listen."""
        self._arrivals += len(packets)
        self._dispatcher.dispatch_group(packets, waited, now)

    def submit(
        self, tunnel: str, messages: list[bytes], now: float, lane: Lane = FIRST_LANE, to: str = ""
    ) -> None:
        """Sends messages along a tunnel that starts here, or on any tunnel `to` a member of the mesh.

        Lanes take turns, and each keeps its order.
        """
        self._arrivals += len(messages)
        source = self._streams.towards(tunnel, to, now) if to else self._streams.source(tunnel)
        source.submit(messages, now, lane)

    def submit_lightly(self, tunnel: str, messages: list[bytes], now: float, to: str) -> None:
        """Sends on a stream of their own that spends little on probes, for what wakes all members at once."""
        self._arrivals += len(messages)
        self._streams.towards(tunnel, to, now, is_light=True).submit(messages, now, FIRST_LANE)

    def reply(self, flow: int, messages: list[bytes], now: float, lane: Lane = FIRST_LANE) -> bool:
        """Sends messages back to the source of a delivery. False if that flow is gone."""
        self._arrivals += len(messages)
        source = self._streams.replier(flow, now)
        if source:
            source.submit(messages, now, lane)
        return source is not None

    def poll(self, now: float) -> Output:
        """Does what is due. A ticking node also sends the packets whose slots fall before its next tick."""
        if now >= self._ticker.review_at:
            self._choose_tick(now)
        timers = self._context.timers
        timers.run(now)
        tick = self._ticker.tick
        links_due, timers_due = poll_senders(self._context, now, tick), timers.earliest
        self.deadline = min(now + tick if tick and now < timers_due else timers_due, links_due)
        return self._context.take_output()

    def leave(self, now: float) -> None:
        """Tells the peers that this process has finished. After the next poll it sends nothing more."""
        self._peers.leave(now)

    def note_departure(self, polled_at: float, now: float) -> None:
        """If the node `paces_exactly`, call it just before sending what a poll has returned."""
        for link in self._peers.links:
            link.pacer.note_departure(polled_at, now)

    def room(self, tunnel: str, now: float, lane: Lane = FIRST_LANE, to: str = "") -> int:
        """The bytes that can be submitted in this lane now, without waiting long."""
        source = self._streams.towards(tunnel, to, now) if to else self._streams.source(tunnel)
        return source.room(lane)

    def reply_room(self, flow: int, now: float, lane: Lane = FIRST_LANE) -> int:
        """The same for replies. There is none once the flow is gone."""
        source = self._streams.replier(flow, now)
        return source.room(lane) if source else 0

    def outlet(self, tunnel: str, way: str | int, now: float) -> Source | None:
        """The stream that replies to a flow, or leads to a member, or with no name is the tunnel's own."""
        if isinstance(way, int):
            return self._streams.replier(way, now)
        if not self._streams.has(tunnel):  # a reload has taken it away
            return None
        return self._streams.towards(tunnel, way, now) if way else self._streams.started(tunnel)

    def easy_bytes(self, tunnel: str) -> float:
        """The size of the largest message or reply that holds up no other for long."""
        return min((source.easy_bytes for source in self._streams.starting_here(tunnel)), default=math.inf)

    def flows(self, tunnel: str) -> list[int]:
        """The streams that end here and did not come through a mesh, the most recently heard first."""
        return self._streams.ending_here(tunnel)

    def hops(self, flow: int) -> int | None:
        """The links that a delivery has crossed. None if its flow is gone."""
        sink = self._streams.sink(flow)
        return sink.hops if sink else None

    def replier_of(self, flow: int) -> str:
        """Who has sent a delivery of replies, as `to` named it. Empty for the tunnel's own stream."""
        return self._streams.replier_of(flow)

    @property
    def drained(self) -> bool:
        """Whether nothing is left to send, and no report is awaited."""
        return self._flows.drained

    def status(self, now: float, part: slice = EVERYTHING) -> NodeStatus:
        """Returns a snapshot. `part` picks some links and tunnels, where all would take too long at once."""
        context, memory = self._context, self._flows.memory.whole.used
        return NodeStatus(
            self._peers.status(now, part, self._is_crowded),
            self._flows.status(now, part),
            dict(context.drops),
            context.planning,
            context.refused_plans,
            memory,
            self.mesh.status(),
            context.group_frames,
        )

    def link_addresses(self, now: float) -> list[LinkAddress]:
        return [link_address(link, link.route, now) for link in self._peers.links if link.route]

    def _is_crowded(self, link: Link) -> bool:
        use = self.mesh.channel_of(link)
        return use is not None and use.is_full

    def _choose_tick(self, now: float) -> None:
        links = self._peers.links
        load = Load(
            packets=self._arrivals + self._context.group_frames + sum([link.packets_out for link in links]),
            hop_seconds=self._flows.hop_seconds(now),
            loss=max([link.data_loss for link in links], default=0.0),
            is_full=any(link.is_full for link in links),
        )
        self._ticker.review(load, now)
        self.ticking = self._ticker.tick > 0
