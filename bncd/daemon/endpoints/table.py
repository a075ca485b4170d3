"""Holds the endpoints of all tunnels, and hands each delivered message to the one of its kind."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator

from bncd.daemon.endpoints.endpoint import Endpoint, Kind
from bncd.daemon.endpoints.files.inbox import Inbox
from bncd.daemon.endpoints.ip.endpoint import TunEndpoint
from bncd.daemon.endpoints.ip.interface import Links
from bncd.daemon.endpoints.port import Port
from bncd.daemon.endpoints.resources import Resources, Tunnels
from bncd.daemon.endpoints.udp_clients import Resting
from bncd.daemon.endpoints.udp_entrance import UdpEntrance
from bncd.daemon.endpoints.udp_exit import FixedUdpExit, UdpExit
from bncd.daemon.io import _native
from bncd.daemon.settings.schema import TunnelSettings
from bncd.daemon.settings.values import Address
from bncd.protocol.status import Delivery

_Endpoints = dict[tuple[str, bytes], Endpoint]  # by tunnel and kind
_IP, _FILE = Kind.IP.value, Kind.FILE.value


class EndpointTable:
    """New settings take two steps: `prepare` can fail and changes nothing, and `switch` cannot fail."""

    def __init__(self, make_port: Callable[[str], Port]) -> None:
        self.ports: dict[str, Port] = {}
        self._make_port = make_port
        self._endpoints: _Endpoints = {}
        self._resources = Resources()
        self._resting_ports = Resting()  # of all tunnels, since two may have one target

    def __iter__(self) -> Iterator[Endpoint]:
        return iter(self._endpoints.values())

    def deliver(self, delivery: Delivery, now: float) -> None:
        tunnel = delivery.tunnel
        for kind, messages in _native.group_by_prefix(delivery.messages, 1).items():
            endpoint = self._endpoints.get((tunnel, kind))
            if delivery.origin is not None and isinstance(endpoint, TunEndpoint):
                endpoint.deliver_from_member(messages)
            elif endpoint:
                endpoint.deliver(delivery.flow, messages, now)
            elif port := self.ports.get(tunnel):
                port.drops.add("no_endpoint", len(messages))
            if kind == _FILE and isinstance(tun := self._endpoints.get((tunnel, _IP)), TunEndpoint):
                tun.pass_over(delivery.flow, now)

    def attach(self, endpoint: Endpoint) -> None:
        self._endpoints[endpoint.port.tunnel, endpoint.kind.value] = endpoint

    async def prepare(self, tunnels: Tunnels, links: Links) -> Resources:
        """Raises StartError."""
        return await self._resources.prepare(tunnels, links)

    def switch(self, new: Resources) -> Callable[[], None]:
        """Call it while the node still has the old tunnels. It returns the part of the job that blocks."""
        old, previous = self._resources, self._endpoints
        # These borrow a descriptor, which another endpoint may be about to watch.
        closed = {each for (name, _), each in previous.items() if self._gives_back(name, each, new)}
        for endpoint in closed:
            if isinstance(endpoint, UdpEntrance):
                endpoint.stop_accepting()  # what waits in its socket was sent to this tunnel
            endpoint.close()

        self.ports = {name: self.ports.get(name) or self._make_port(name) for name in new.tunnels}
        self._endpoints = {}
        for name, tunnel in new.tunnels.items():
            self.ports[name].latency = tunnel.latency
            for endpoint in self._endpoints_of(name, tunnel, new, previous):
                self.attach(endpoint)
        self._resources = new

        kept = set(self)
        retired = [each for each in previous.values() if each not in kept]
        for endpoint in retired:
            if endpoint not in closed:
                endpoint.close()
        old.close_sockets(new)

        def release() -> None:
            old.release_interfaces(new)
            for endpoint in retired:
                endpoint.wait_closed()

        return release

    async def mend(self, now: float) -> None:
        """Make lost interfaces again. Call it about once a second, but not while settings change."""
        for name, tunnel in self._resources.tunnels.items():
            if tunnel.tun and isinstance(endpoint := self._endpoints[name, _IP], TunEndpoint):
                await self._resources.interfaces[tunnel.tun].mend(endpoint, now)

    def close(self) -> None:
        """Blocks. Routes can be removed only from a thread that has no event loop."""
        releasing = threading.Thread(target=self.switch(Resources()))
        releasing.start()
        releasing.join()

    def _gives_back(self, name: str, endpoint: Endpoint, new: Resources) -> bool:
        before, after = self._resources.tunnels[name], new.tunnels.get(name, TunnelSettings())
        if isinstance(endpoint, UdpEntrance):
            return after.entrance != before.entrance
        if isinstance(endpoint, FixedUdpExit):
            return after.origin != before.origin
        return isinstance(endpoint, TunEndpoint)  # its successor takes over what it has learnt

    def _endpoints_of(
        self, name: str, tunnel: TunnelSettings, new: Resources, previous: _Endpoints
    ) -> Iterator[Endpoint]:
        """At most one of each kind. One that exists already is changed in place."""
        port = self.ports[name]
        udp, inbox = previous.get((name, Kind.UDP.value)), previous.get((name, _FILE))

        if tunnel.entrance:
            yield _entrance(port, tunnel.entrance, new, udp)
        elif tunnel.target:
            yield self._exit(port, tunnel.target, new, udp)

        if tunnel.tun:
            device, earlier = new.interfaces[tunnel.tun].device, previous.get((name, _IP))
            is_spoke = bool(tunnel.next or (tunnel.to and new.links.routing == "kernel"))
            yield TunEndpoint(port, device, tunnel, new.links.port, earlier, is_spoke=is_spoke)

        if name in new.new_folders:
            yield Inbox(port, new.new_folders[name], tunnel.receive_limit)
        elif tunnel.inbox and isinstance(inbox, Inbox):
            inbox.set_limit(tunnel.receive_limit)
            yield inbox

    def _exit(self, port: Port, target: Address, new: Resources, present: Endpoint | None) -> Endpoint:
        origin = new.tunnels[port.tunnel].origin
        if (
            isinstance(present, UdpExit | FixedUdpExit)
            and origin == self._resources.tunnels[port.tunnel].origin
        ):
            present.target.change(target)
            return present
        if origin:
            return FixedUdpExit(port, target, new.sockets[origin])
        return UdpExit(port, target, self._resting_ports)


def _entrance(port: Port, address: Address, new: Resources, present: Endpoint | None) -> Endpoint:
    if not isinstance(present, UdpEntrance):
        return UdpEntrance(port, new.sockets[address], address)
    if present.address != address:
        present.move_to(new.sockets[address], address)
    return present
