"""The IP end of a mesh's member: each packet goes to the member that the map gives for its address."""

from __future__ import annotations

from ipaddress import ip_address

from bncd.daemon.endpoints.ip.addresses import AddressTable
from bncd.daemon.endpoints.ip.hub import Hub
from bncd.daemon.endpoints.port import Port
from bncd.daemon.settings.schema import TunnelSettings
from bncd.protocol.config import Ending


class Members:
    """Sources that are no members may call the same interface. `hub` serves those, and outside a mesh all."""

    def __init__(self, port: Port, tunnel: TunnelSettings, hub: Hub) -> None:
        self._port, self._routes, self._hub = port, tunnel.route, hub
        self._mesh = port.mesh
        self._version: int | None = None  # of the map, from which the next two are made when they are needed
        self._table: AddressTable[str] = AddressTable([], ())
        self._elsewhere: dict[bytes, tuple[str, str]] = {}  # by address: a member, and another tunnel of it

    def send(self, destination: bytes, messages: list[bytes], lane: int, arrived: float) -> bool:
        """False if nobody has the address."""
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
