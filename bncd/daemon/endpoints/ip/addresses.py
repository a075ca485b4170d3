"""Who has an IP address, among those that say what they have: a hub's clients, or a mesh's members."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from ipaddress import ip_address
from typing import Generic, TypeVar

from bncd.daemon.settings.values import Network
from bncd.protocol.config import Ending

Owner = TypeVar("Owner")


class AddressTable(Generic[Owner]):
    """The longest prefix wins, and then the first claim. An offer counts only where `routes` cover it."""

    def __init__(self, claims: Iterable[tuple[Owner, Ending]], routes: Sequence[Network]) -> None:
        self._hosts: dict[bytes, Owner] = {}
        self._routes = routes
        networks: dict[tuple[int, int], dict[int, Owner]] = {}  # by bytes and host bits, then by prefix
        for owner, ending in claims:
            for address in ending.addresses:
                self._hosts.setdefault(address.packed, owner)
            for network in ending.offers:
                host_bits = network.max_prefixlen - network.prefixlen
                alike = networks.setdefault((network.max_prefixlen // 8, host_bits), {})
                alike.setdefault(int(network.network_address) >> host_bits, owner)
        self._networks = sorted(networks.items())

    def owner_of(self, address: bytes) -> Owner | None:
        if (owner := self._hosts.get(address)) is not None:
            return owner
        owner = self.offerer_of(address)
        return owner if owner is not None and self._is_routed(address) else None

    def holder_of(self, address: bytes) -> Owner | None:
        """Who has it on the interface itself."""
        return self._hosts.get(address)

    def offerer_of(self, address: bytes) -> Owner | None:
        """Whether or not a route covers it."""
        number = int.from_bytes(address)
        for (size, host_bits), owners in self._networks:
            if size == len(address) and (owner := owners.get(number >> host_bits)) is not None:
                return owner
        return None

    def _is_routed(self, address: bytes) -> bool:
        parsed = ip_address(address)
        return any(parsed in route for route in self._routes)
