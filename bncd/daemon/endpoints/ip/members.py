"""The IP end of a mesh's member: each packet goes to the member that has its address."""

from __future__ import annotations

import math
from ipaddress import ip_address

from bncd.daemon.endpoints.ip.addresses import AddressTable
from bncd.daemon.endpoints.ip.hub import Hub
from bncd.daemon.endpoints.ip.packets import is_link_local, is_unicast
from bncd.daemon.endpoints.port import Port
from bncd.daemon.settings.schema import TunnelSettings
from bncd.protocol.config import Ending

ROUTE_SECONDS, MAX_ROUTES = 1.0, 1024  # for which the kernel's answers are kept, and how many


class Members:
    """Sources that are no members may call the same interface. `hub` serves those, and outside a mesh all."""

    def __init__(self, port: Port, tunnel: TunnelSettings, hub: Hub) -> None:
        self._port, self._routes, self._hub = port, tunnel.route, hub
        self._mesh = port.mesh
        self._version: int | None = None  # of the map, from which the next two are made when they are needed
        self._table: AddressTable[str] = AddressTable([], ())
        self._elsewhere: dict[bytes, tuple[str, str]] = {}  # by address: a member, and another tunnel of it
        self._routed: dict[bytes, str] = {}  # where the kernel routes; an address with no route has no text
        self._routed_until = -math.inf

    def send(self, destination: bytes, messages: list[bytes], lane: int, arrived: float) -> bool:
        """False if nobody has the address."""
        if self._port.kernel_routes.is_used:
            return self._send_by_kernel(destination, messages, lane, arrived)
        if not self._mesh.name:
            return self._hub.send(destination, messages, lane, arrived)
        self._read_map()
        name = self._table.holder_of(destination)
        if name is None and not self._hub.knows(destination):
            name = self._table.owner_of(destination)
        if name == self._mesh.name:  # it is for a network that this node offers, but has no route to
            return False
        if name is not None:
            self._port.submit(messages, arrived, lane, to=name)
        elif not self._hub.send(destination, messages, lane, arrived, is_alone=False):
            self._explain(destination, arrived)
            return False
        return True

    def _send_by_kernel(self, destination: bytes, messages: list[bytes], lane: int, arrived: float) -> bool:
        is_routable = is_unicast(destination) and not is_link_local(destination)
        if (
            is_routable
            and not self._hub.knows(destination)
            and (to := self._ask_kernel(destination, arrived))
        ):
            self._port.submit(messages, arrived, lane, to)
        elif not self._hub.send(destination, messages, lane, arrived, is_alone=False):
            text = (
                f"the kernel has no route to {ip_address(destination)} but this interface; if a member has "
                "it, the routing daemon must put its routes in a table that this node's --fwmark selects"
            )
            self._port.warn("kernel", text, arrived)
            return False
        return True

    def _ask_kernel(self, destination: bytes, now: float) -> str:
        if now >= self._routed_until or len(self._routed) >= MAX_ROUTES:
            self._routed, self._routed_until = {}, now + ROUTE_SECONDS
        if destination not in self._routed:
            address = ip_address(destination)
            self._routed[destination] = str(address) if self._port.kernel_routes.leads_to(address) else ""
        return self._routed[destination]

    def _read_map(self) -> None:
        if self._version == self._mesh.version:
            return
        self._version = self._mesh.version
        claims: dict[str, Ending] = {}
        self._elsewhere = {}
        for name, record in self._mesh.members.items():
            for tunnel, ending in record.tunnels.items():
                if tunnel != self._port.tunnel:
                    self._elsewhere |= {address.packed: (name, tunnel) for address in ending.addresses}
                else:
                    claims[name] = ending
        self._table = AddressTable(claims.items(), self._routes)

    def _explain(self, destination: bytes, now: float) -> None:
        if name := self._table.offerer_of(destination):
            text = f"{name} offers {ip_address(destination)}, but this node's --route does not cover it"
            self._port.warn("offer", text, now)
        elif elsewhere := self._elsewhere.get(destination):
            name, tunnel = elsewhere
            text = f"{name} has {ip_address(destination)} in its tunnel '{tunnel}'; use one name on both"
            self._port.warn("tunnel", text, now)
