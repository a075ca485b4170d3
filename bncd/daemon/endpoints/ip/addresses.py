"""One table from address to far end. It says both where a packet goes, and who may send from an address."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Generic, NamedTuple, TypeVar

from bncd.daemon.endpoints.ip.packets import is_unicast
from bncd.protocol.config import Ending, IpAddress, IpNetwork, Prefix

MAX_CACHED = 4096  # addresses
NO_MATCH = -1  # in place of a prefix length

FarEnd = str | int  # a member's name, or a client's flow
Claims = Mapping[
    Prefix, Sequence[FarEnd]
]  # who has each address, and who offers each network, the best first
Value = TypeVar("Value")


class Local(NamedTuple):
    """This end of an IP tunnel, as the host has it now."""

    addresses: tuple[IpAddress, ...] = ()  # of the interface, whoever gave them to it
    networks: tuple[IpNetwork, ...] = ()  # that those lie in
    offers: tuple[IpNetwork, ...] = ()
    withdrawn: tuple[tuple[IpNetwork, str], ...] = ()  # the offers that the kernel cannot serve, and why
    routed: tuple[IpNetwork, ...] = ()  # into the interface, whoever added the route
    host_addresses: tuple[IpAddress, ...] = ()  # of all interfaces
    is_up: bool = True

    @property
    def ending(self) -> Ending:
        """What the far ends are told."""
        withdrawn = dict(self.withdrawn)
        return Ending(self.addresses, tuple(offer for offer in self.offers if offer not in withdrawn))

    @property
    def broadcasts(self) -> set[bytes]:
        """The broadcast addresses of its networks."""
        networks = [
            network for network in self.networks if network.version == 4 and network.num_addresses > 2
        ]
        return {network.broadcast_address.packed for network in networks}


class Prefixes(Generic[Value]):
    """Finds the longest prefix that holds an address."""

    def __init__(self, values: Mapping[IpNetwork, Value]) -> None:
        groups: dict[tuple[int, int], dict[int, Value]] = {}  # by the address's bytes and the host's bits
        for network, value in values.items():
            host_bits = network.max_prefixlen - network.prefixlen
            group = groups.setdefault((network.max_prefixlen // 8, host_bits), {})
            group[int(network.network_address) >> host_bits] = value
        self._groups = sorted(groups.items())

    def match(self, address: bytes) -> tuple[int, Value | None]:
        """The prefix's length and its value, or `NO_MATCH` and None."""
        number = int.from_bytes(address)
        for (size, host_bits), group in self._groups:
            if size == len(address) and number >> host_bits in group:
                return 8 * size - host_bits, group[number >> host_bits]
        return NO_MATCH, None

    def __contains__(self, address: bytes) -> bool:
        return self.match(address)[0] != NO_MATCH


def prefixes(networks: Iterable[IpNetwork]) -> Prefixes[None]:
    return Prefixes(dict.fromkeys(networks))


class AddressTable(dict[bytes, Sequence[FarEnd]]):
    """`table[address]` lists the far ends that may send from the address. Packets for it go to the first.

    An address counts inside this node's networks, and an offer where `routes` cover it. The longest offer
    wins, and this node's own take part in that.
    """

    def __init__(self, local: Local, routes: Iterable[IpNetwork], claims: Claims) -> None:
        self._holders: dict[bytes, Sequence[FarEnd]] = {}
        offerers: dict[IpNetwork, Sequence[FarEnd]] = {}
        for prefix, far_ends in claims.items():
            if isinstance(prefix, IpAddress):
                self._holders[prefix.packed] = far_ends
            else:
                offerers[prefix] = far_ends
        self._offerers = Prefixes({**dict.fromkeys(local.offers, ()), **offerers})
        self._own = {address.packed for address in local.host_addresses}
        self._networks, self._routes = prefixes(local.networks), prefixes(routes)

    def __missing__(self, address: bytes) -> Sequence[FarEnd]:
        if len(self) >= MAX_CACHED:
            self.clear()
        far_ends = self[address] = self._look_up(address)
        return far_ends

    def claimants(self, address: bytes) -> Sequence[FarEnd]:
        """Who has or offers the address, whether or not that counts here."""
        return self._holders.get(address) or self._offerers.match(address)[1] or ()

    def _look_up(self, address: bytes) -> Sequence[FarEnd]:
        if address in self._own or not is_unicast(address):
            return ()
        network_length, _ = self._networks.match(address)
        if network_length != NO_MATCH and address in self._holders:
            return self._holders[address]
        route_length, _ = self._routes.match(address)
        offer_length, offerers = self._offerers.match(address)
        # An address that is vacant in this node's own network does not fall to a wider offer.
        if route_length == NO_MATCH or max(route_length, offer_length) < network_length:
            return ()
        if offerers is not None:
            return offerers
        # A route names another network of far ends. The default route names none.
        return self._holders.get(address, ()) if route_length else ()
