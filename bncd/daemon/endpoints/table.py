"""Holds the endpoints of all tunnels, and hands each delivered message to the one of its kind."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from bncd.daemon.endpoints.endpoint import Endpoint, Kind
from bncd.daemon.endpoints.files.inbox import Inbox
from bncd.daemon.endpoints.port import Port
from bncd.daemon.endpoints.resources import Resources, Tunnels
from bncd.daemon.endpoints.tun import TunEndpoint
from bncd.daemon.endpoints.udp_entrance import UdpEntrance
from bncd.daemon.endpoints.udp_exit import UdpExit
from bncd.daemon.io import _native
from bncd.daemon.settings.schema import TunnelSettings
from bncd.protocol.status import Delivery

_Endpoints = dict[tuple[str, bytes], Endpoint]  # by tunnel and kind


class EndpointTable:
    """New settings take two steps: `prepare` can fail and changes nothing, and `switch` cannot fail."""

    def __init__(self, make_port: Callable[[str], Port]) -> None:
        self.ports: dict[str, Port] = {}
        self._make_port = make_port
        self._endpoints: _Endpoints = {}
        self._resources = Resources()

    def __iter__(self) -> Iterator[Endpoint]:
        return iter(self._endpoints.values())

    def deliver(self, delivery: Delivery, now: float) -> None:
        tunnel = delivery.tunnel
        for kind, messages in _native.group_by_prefix(delivery.messages, 1).items():
            if endpoint := self._endpoints.get((tunnel, kind)):
                endpoint.deliver(delivery.flow, messages, now)
            elif port := self.ports.get(tunnel):
                port.drops.add("no_endpoint", len(messages))

    def attach(self, endpoint: Endpoint) -> None:
        self._endpoints[endpoint.port.tunnel, endpoint.kind.value] = endpoint

    async def prepare(self, tunnels: Tunnels) -> Resources:
        """Raises StartError."""
        return await self._resources.prepare(tunnels)

    def switch(self, new: Resources) -> Callable[[], None]:
        """Call it while the node still has the old tunnels. It returns the part of the job that blocks."""
        old, previous = self._resources, self._endpoints
        for (name, _), endpoint in previous.items():
            if isinstance(endpoint, UdpEntrance) and self._entrance_moves(name, new):
                endpoint.stop_accepting()  # what waits in its socket was sent to this tunnel
                endpoint.close()
            elif isinstance(endpoint, TunEndpoint):
                endpoint.close()  # it keeps nothing that its device does not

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
            if not isinstance(endpoint, UdpEntrance | TunEndpoint):
                endpoint.close()
        old.close_sockets(new)

        def release() -> None:
            old.release_devices(new)
            for endpoint in retired:
                endpoint.wait_closed()

        return release

    def close(self) -> None:
        """Blocks."""
        self.switch(Resources())()

    def _entrance_moves(self, name: str, new: Resources) -> bool:
        return name not in new.tunnels or new.tunnels[name].entrance != self._resources.tunnels[name].entrance

    def _endpoints_of(
        self, name: str, tunnel: TunnelSettings, new: Resources, previous: _Endpoints
    ) -> Iterator[Endpoint]:
        """At most one of each kind. One that exists already is changed in place."""
        port = self.ports[name]
        udp, inbox = previous.get((name, Kind.UDP.value)), previous.get((name, Kind.FILE.value))

        if tunnel.entrance:
            if not isinstance(udp, UdpEntrance):
                udp = UdpEntrance(port, new.sockets[tunnel.entrance])
            elif self._entrance_moves(name, new):
                udp.move_to(new.sockets[tunnel.entrance])
            yield udp
        elif tunnel.target:
            if isinstance(udp, UdpExit):
                udp.retarget(tunnel.target)
            else:
                udp = UdpExit(port, tunnel.target)
            yield udp

        if tunnel.tun:
            yield TunEndpoint(port, new.devices[tunnel.tun], starts=tunnel.role == "source")

        if name in new.new_folders:
            yield Inbox(port, new.new_folders[name], tunnel.receive_limit)
        elif tunnel.inbox and isinstance(inbox, Inbox):
            inbox.set_limit(tunnel.receive_limit)
            yield inbox
