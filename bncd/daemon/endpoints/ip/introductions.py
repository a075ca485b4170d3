"""What a hub and its clients tell each other of addresses.

Each such message is an IP packet to a group that nobody joins, so it travels as the tunnel's others do.
"""

from __future__ import annotations

from enum import Enum
from ipaddress import ip_address, ip_network

from bncd.daemon.endpoints.ip.packets import destination_of, ipv4_message
from bncd.protocol.config import Ending, IpAddress, IpNetwork

MAX_LISTED = 64  # addresses, and networks
GROUP, _PROTOCOL = bytes([224, 0, 0, 254]), 253  # both are for experiments: RFC 4727

_WORD_AT, _LIST_AT = 21, 26
_OWN = 255  # in place of a prefix length


class Word(bytes, Enum):
    QUESTION = b"bncd?"  # from the hub: which addresses do you have?
    INTRODUCTION = b"bncd!"  # from a client, with its addresses and offers
    FAREWELL = b"bncd."  # from a client that stops
    REFUSAL = b"bncd#"  # from the hub, with the client's addresses that another has too


_WORDS = {word.value: word for word in Word}


def pack(word: Word, ending: Ending | None = None) -> bytes:
    addresses, offers = (ending.addresses, ending.offers) if ending else ((), ())
    entries = [(_OWN, address.packed) for address in addresses[:MAX_LISTED]]
    entries += [(network.prefixlen, network.network_address.packed) for network in offers[:MAX_LISTED]]
    body = word + b"".join(bytes([len(packed), length]) + packed for length, packed in entries)
    return ipv4_message(bytes(4), GROUP, _PROTOCOL, body, ttl=1)


QUESTION = pack(Word.QUESTION)


def word_of(message: bytes) -> Word | None:
    """None for any other packet."""
    return _WORDS.get(message[_WORD_AT:_LIST_AT]) if destination_of(message) == GROUP else None


def unpack(message: bytes) -> Ending:
    """Raises ValueError."""
    addresses: list[IpAddress] = []
    offers: list[IpNetwork] = []
    rest = message[_LIST_AT:]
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
