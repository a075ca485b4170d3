"""Flows that follow the kernel's routes, for a mesh that runs a routing daemon in place of the map.

The pin holds the destination's address, and each hop asks for its next one whenever the pin comes by. Such
routes may loop for a while, so the pin also lists the nodes that it has crossed.
"""

from __future__ import annotations

from collections.abc import Callable
from ipaddress import ip_address

from bncd.protocol import wire
from bncd.protocol.config import INSECURE_KEY, IpAddress, LinkConfig, NextHop, NodeConfig, Route
from bncd.protocol.context import Context
from bncd.protocol.flow.branches import Branch
from bncd.protocol.link.link import Link
from bncd.protocol.map_routes import COMPLAIN_AFTER, NOWHERE, Onward
from bncd.protocol.peers import Peers
from bncd.protocol.stream.source import Source
from bncd.protocol.stream.subflow import FirstHop
from bncd.protocol.wire.headings import TRAIL_TAG_BYTES, Heading


class KernelRoutes:
    def __init__(self, context: Context, peers: Peers, config: NodeConfig) -> None:
        self.config = config
        self._context, self._peers = context, peers
        self._look_up: Callable[[IpAddress], NextHop] = lambda _: None
        self._tag = context.node_id[:TRAIL_TAG_BYTES]

    @property
    def is_used(self) -> bool:
        return self.config.routing == "kernel"

    def ask(self, look_up: Callable[[IpAddress], NextHop]) -> None:
        """Sets the function that asks the kernel for an address's next hop."""
        self._look_up = look_up

    def reconfigure(self, config: NodeConfig) -> None:
        self.config = config

    def leads_to(self, destination: IpAddress) -> bool:
        return isinstance(self._look_up(destination), Route)

    def follow(self, pin: wire.Pin, now: float) -> Onward:
        """At a relay or the destination. Raises MalformedError."""
        onward = self.step(pin, now)
        if isinstance(onward, Onward):
            return onward
        text = f"tunnel {pin.tunnel} from {pin.origin or 'a sender'} stops here: {onward}"
        self._context.notice(("kernel", pin.tunnel), now, text)
        return Onward(ends_here=False, branches=[])

    def step(self, pin: wire.Pin, now: float) -> Onward | str:
        """Returns where the flow goes from here, or else the reason why it cannot go on."""
        destination, is_on_demand, trail = Heading.unpack(pin.ahead)
        if not self.is_used:
            return 'its source has routing = "kernel", and this node has not'
        if self._tag in trail:
            return f"the routes to {destination} form a loop"
        if self.config.is_map_client:  # the member that it calls takes it from there
            return Onward(ends_here=False, branches=[Branch(self._peers.links[0], pin)])
        hop = self._look_up(destination)
        if hop == "here":
            return Onward(ends_here=True, branches=[])
        if hop is None:
            return f"the kernel has no route to {destination} that this node's socket can take"
        link = self._link_to(hop, now)
        if link is None:
            return f"there is no room for a link to {hop}"
        ahead = Heading(destination, is_on_demand, (*trail, self._tag)).pack()
        return Onward(ends_here=False, branches=[Branch(link, pin._replace(ahead=ahead))])

    def _link_to(self, hop: Route, now: float) -> Link | None:
        """Finds or opens the link to a next hop. An existing one knows the neighbour's port."""
        for link in self._peers.links:
            is_there = link.route and link.route.with_port(0).remote == hop.with_port(0).remote
            if is_there and not link.is_send_only and (link.is_up(now) or not link.is_inbound):
                return link
        called = self._peers.call(hop, now)
        if called and called.is_inbound:
            self._peers.name_inbound(called, str(hop), now)
        return called


class KernelRouteSelector:
    """Chooses the first hop of one stream that starts here, by the kernel's routes."""

    def __init__(
        self, context: Context, routes: KernelRoutes, source: Source, address: str | None, now: float
    ) -> None:
        """The stream leads to `address`, or else to the address in the tunnel's settings."""
        self.source = source
        self._address = address
        self._context, self._routes = context, routes
        self._version = 0
        self._renew_at = self._sound_at = now
        self._has_complained = False
        self._nowhere = Link(context, NOWHERE, LinkConfig((INSECURE_KEY,)), now, is_inbound=False)

    def review(self, now: float) -> None:
        """Renews the route each keepalive. Its version lets a hop tell it from a former one."""
        if now >= self._renew_at:
            self._renew_at = now + self._routes.config.inbound_link.keepalive
            self._version = (self._version + 1) & wire.SERIAL_MASK
            self.set_paths(now)

    def set_paths(self, now: float) -> None:
        tunnel, name = self.source.tunnel, self._routes.config.name
        destination = ip_address(self._address or tunnel.config.to[0])
        heading = Heading(destination, is_on_demand=self._address is not None)
        onward = self._routes.step(wire.Pin(self._version, False, tunnel.name, name, heading.pack()), now)
        if isinstance(onward, Onward) and onward.branches:
            (branch,) = onward.branches
            self._tell(None, now)
        else:
            branch = Branch(self._nowhere)
            self._tell(onward if isinstance(onward, str) else f"{destination} is this node itself", now)
        first_hop = FirstHop(branch.link.name, (branch,), tunnel.config, branch.link.config.metered)
        policy = wire.PathPolicy(tunnel.config.urgency, 1, has_choice=False)
        self.source.use({0: first_hop}, policy, now, is_split=False)

    def _tell(self, problem: str | None, now: float) -> None:
        tunnel = self.source.tunnel.name
        if problem is None:
            if self._has_complained:
                self._context.notice(("found", tunnel), now, f"tunnel {tunnel}: there is a route now", "info")
            self._sound_at, self._has_complained = now, False
        elif not self._has_complained and now - self._sound_at > COMPLAIN_AFTER:
            self._has_complained = True
            self._context.notice(("to", tunnel), now, f"tunnel {tunnel}: {problem}")
