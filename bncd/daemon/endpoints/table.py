"""Holds the endpoints of all tunnels, and hands each delivered message to the one of its kind."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from bncd.daemon.endpoints.endpoint import Endpoint, Kind
from bncd.daemon.endpoints.files.inbox import Inbox
from bncd.daemon.endpoints.ip import introductions
from bncd.daemon.endpoints.ip.addresses import Local
from bncd.daemon.endpoints.ip.endpoint import TunEndpoint
from bncd.daemon.endpoints.ip.interfaces import Interfaces
from bncd.daemon.endpoints.ip.routing_plan import RoutingPlan
from bncd.daemon.endpoints.port import Port
from bncd.daemon.endpoints.resources import Resources, Tunnels
from bncd.daemon.endpoints.tcp.endpoint import TcpEndpoint
from bncd.daemon.endpoints.udp_clients import Resting
from bncd.daemon.endpoints.udp_entrance import UdpEntrance
from bncd.daemon.endpoints.udp_exit import FixedUdpExit, UdpExit
from bncd.daemon.io import _native
from bncd.daemon.io.clock import clock
from bncd.daemon.settings.schema import TunnelSettings
from bncd.daemon.settings.values import Address
from bncd.protocol.config import STATUS_TUNNEL, Routing
from bncd.protocol.status import Delivery
from bncd.protocol.wire.rules import Service
from bncd.reliable.buffers import Memory
from bncd.reliable.questions import Questions

_Endpoints = dict[tuple[str, bytes], Endpoint]  # by tunnel and kind
_IP, _FILE, _TCP = Kind.IP.value, Kind.FILE.value, Kind.TCP.value
_ALSO_IP = Kind.INTRODUCTION.value, Kind.MULTICAST.value
_SERVICES = {Kind.UDP.value: Service.APPS, _FILE: Service.INBOX}  # other endpoints ask the rules themselves
# A stream to several proves no sender. An inbox takes only pieces from it, which a proven hash then checks.
_MAY_BE_SHARED = Kind.UDP, Kind.FILE


class EndpointTable:
    """New settings take two steps: `prepare` can fail and then changes nothing, and `switch` cannot fail."""

    def __init__(self, make_port: Callable[[str], Port], questions: Questions) -> None:
        self.ports: dict[str, Port] = {}
        self.interfaces = Interfaces()
        self._make_port, self._questions = make_port, questions
        self._endpoints: _Endpoints = {}
        self._resources = Resources()
        self._resting_ports = Resting()  # of all tunnels, since two may have one target
        self._stream_memory = Memory()

    def __iter__(self) -> Iterator[Endpoint]:
        return iter(self._endpoints.values())

    def deliver(self, delivery: Delivery, now: float) -> None:
        tunnel = delivery.tunnel
        for kind, messages in _native.group_by_prefix(delivery.messages, 1).items():
            endpoint = self._endpoints.get((tunnel, kind))
            if tunnel in self.ports and self._stops(delivery, kind, len(messages), now):
                continue
            if endpoint:
                endpoint.receive(delivery, messages, now)
            elif kind in _ALSO_IP and isinstance(tun := self._endpoints.get((tunnel, _IP)), TunEndpoint):
                if kind == Kind.MULTICAST:
                    tun.deliver_multicast(delivery.origin or "", messages, now)
                elif delivery.origin is None:
                    tun.deliver_introductions(delivery.flow, messages, now)
                else:  # a member's addresses are those on the map
                    tun.port.drops.add_routine("wrong_source", len(messages))
            elif port := self.ports.get(tunnel):
                # A hub asks every source for its addresses, since it cannot tell which of them carry IP.
                port.drops.add("no_endpoint", len(messages) - messages.count(introductions.QUESTION))
            elif tunnel == STATUS_TUNNEL:
                self._questions.receive(delivery._replace(messages=messages), now)

    def attach(self, endpoint: Endpoint) -> None:
        self._endpoints[endpoint.port.tunnel, endpoint.kind.value] = endpoint

    async def prepare(self, tunnels: Tunnels, routing: Routing, port: int, fwmark: int) -> Resources:
        """`port` and `fwmark` are those of the node's own packets. Raises StartError."""
        plan = RoutingPlan({each.tun: each for each in tunnels.values() if each.tun}, port, fwmark)
        return await self._resources.prepare(tunnels, routing, self.interfaces, plan)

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
        self.interfaces.close_retired()
        self._tell_interfaces()

        def release() -> None:
            for endpoint in retired:
                endpoint.wait_closed()

        return release

    async def mend(self) -> None:
        """Call it when the host's network has changed, but not while settings change."""
        lost = [each for each in self if isinstance(each, TunEndpoint) and each.device.is_gone]
        for endpoint in lost:
            endpoint.pause()
        await self.interfaces.mend([endpoint.device.name for endpoint in lost])
        for endpoint in lost:
            endpoint.resume()
        self._tell_interfaces()

    def close(self) -> None:
        """Blocks. It leaves the host's routes and rules as they are."""
        self.switch(Resources())()
        self.interfaces.close()

    def _stops(self, delivery: Delivery, kind: bytes, count: int, now: float) -> bool:
        """Whether messages must not reach their endpoint. If so, they are counted."""
        port, endpoint = self.ports[delivery.tunnel], self._endpoints.get((delivery.tunnel, kind))
        if kind not in _MAY_BE_SHARED and port.access.is_shared(delivery.flow):
            port.drops.add("wrong_source", count)
            return True
        if endpoint is None or kind not in _SERVICES or (delivery.is_reply and endpoint.awaits_replies):
            return False
        if is_refused := not port.access.admits(delivery.flow, _SERVICES[kind]):
            port.access.refuse(delivery.flow, _SERVICES[kind], count, now)
        return is_refused

    def _tell_interfaces(self) -> None:
        for name, port in self.ports.items():
            if isinstance(endpoint := self._endpoints.get((name, _IP)), TunEndpoint):
                tun = endpoint.device.name
                endpoint.observe(
                    self.interfaces.locals.get(tun, Local()), self.interfaces.problems[tun], clock()
                )
            else:
                port.report([], clock())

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

        tun = None
        if tunnel.tun:
            device, earlier = self.interfaces.devices[tunnel.tun], previous.get((name, _IP))
            is_spoke = bool(tunnel.next or (tunnel.to and new.routing == "kernel"))
            tun = TunEndpoint(port, device, tunnel, self.interfaces.plan.port, earlier, is_spoke=is_spoke)
            yield tun

        if tunnel.role != "relay":
            tcp = previous.get((name, _TCP))
            tcp = tcp if isinstance(tcp, TcpEndpoint) else TcpEndpoint(port, self._stream_memory)
            tcp.listen(new.listeners[tunnel.tcp_entrance] if tunnel.tcp_entrance else None)
            tcp.aim(tunnel.tcp_server)
            tcp.split(tun, is_on=tunnel.tcp == "split")
            yield tcp

        if name in new.new_folders:
            inbox = Inbox(port, new.new_folders[name])
        if tunnel.inbox and isinstance(inbox, Inbox):
            inbox.configure(tunnel.receive_limit, may_replace=tunnel.receive_replace)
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
            return FixedUdpExit(port, target, new.origins[origin])
        return UdpExit(port, target, self._resting_ports)


def _entrance(port: Port, address: Address, new: Resources, present: Endpoint | None) -> Endpoint:
    if not isinstance(present, UdpEntrance):
        return UdpEntrance(port, new.sockets[address], address)
    if present.address != address:
        present.move_to(new.sockets[address], address)
    return present
