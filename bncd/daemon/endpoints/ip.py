"""What a tunnel does to suit IP traffic: a lane for each connection, and an MTU that fits the path."""

from __future__ import annotations

import socket
import zlib

LANES = 251  # a prime, so that every bit of the checksum counts

# TCP's window grows in packets, and repair lengthens the round trip, so large ones fill the path far sooner.
MTUS = (1500, 3000, 6000, 12_000, 24_000)
TOLERANCE = 1.5  # so that the MTU does not follow the jitter of an estimate

_IPV4_HEADER_BYTES, _IPV6_HEADER_BYTES = 20, 40
_FRAGMENT_MASK = 0x3FFF  # "more fragments", and the offset


def lane_of(packet: bytes) -> int:
    """The same for all packets of a connection, and seldom for two connections. Lane 0 is for the rest."""
    if len(packet) < _IPV4_HEADER_BYTES:
        return 0
    if packet[0] >> 4 == 4:
        protocol, addresses, ports_at = packet[9], packet[12:20], 4 * (packet[0] & 0xF)
        is_fragment = bool(int.from_bytes(packet[6:8]) & _FRAGMENT_MASK)
    else:
        protocol, addresses, ports_at = packet[6], packet[8:40], _IPV6_HEADER_BYTES
        is_fragment = False  # one would show as a protocol of its own
    has_ports = protocol in (socket.IPPROTO_TCP, socket.IPPROTO_UDP) and not is_fragment
    ports = packet[ports_at : ports_at + 4] if has_ports else b""
    return 1 + zlib.crc32(addresses + ports, protocol) % LANES


def fitting_mtu(present: int, easy_bytes: float) -> int:
    """The MTU for a path on which a message of `easy_bytes` holds up no other for long."""
    fitting = max((mtu for mtu in MTUS if mtu <= easy_bytes), default=MTUS[0])
    return present if fitting < present <= TOLERANCE * easy_bytes else fitting
