"""How a source tells the far end which addresses it has, and how the far end asks.

Both are IP packets to a group that nobody joins. So a node of 0.1.0 takes them as any other packet, and its
kernel drops them without a word.
"""

from __future__ import annotations

from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network

from bncd.daemon.endpoints.ip.packets import destination_of, ipv4_message
from bncd.daemon.settings.values import Network
from bncd.protocol.config import Ending

MAX_LISTED = 64  # addresses, and networks

_GROUP, _PROTOCOL = bytes([224, 0, 0, 254]), 253  # both are for experiments: RFC 4727
_ASKS, _TELLS = b"bncd?", b"bncd!"
_BODY_AT = 21
_OWN = 255  # in place of a prefix length


def _message(body: bytes) -> bytes:
    return ipv4_message(bytes(4), _GROUP, _PROTOCOL, body, ttl=1)


QUESTION = _message(_ASKS)


def pack(ending: Ending) -> bytes:
    entries = [(_OWN, address.packed) for address in ending.addresses[:MAX_LISTED]]
    entries += [(network.prefixlen, network.network_address.packed) for network in ending.offers[:MAX_LISTED]]
    return _message(_TELLS + b"".join(bytes([len(packed), length]) + packed for length, packed in entries))


def is_introduction(message: bytes) -> bool:
    return destination_of(message) == _GROUP and message.startswith(_TELLS, _BODY_AT)


def unpack(message: bytes) -> Ending:
    """Raises ValueError."""
    addresses: list[IPv4Address | IPv6Address] = []
    offers: list[Network] = []
    rest = message[_BODY_AT + len(_TELLS) :]
    while rest:
        size, length = rest[:2]
        if len(rest) < 2 + size or len(addresses) + len(offers) == 2 * MAX_LISTED:
            raise ValueError("an introduction is cut short or too long")
        address, rest = ip_address(rest[2 : 2 + size]), rest[2 + size :]
        if length == _OWN:
            addresses.append(address)
        else:
            offers.append(ip_network(f"{address}/{length}"))
    return Ending(tuple(addresses), tuple(offers))
