"""Reads and makes IP packets, as messages: the first byte is the kind, and the packet follows."""

from __future__ import annotations

import socket
import struct
import zlib

from bncd.daemon.endpoints.endpoint import Kind
from bncd.daemon.endpoints.ip.tcp import TCP, traffic_class
from bncd.protocol.config import Priority
from bncd.protocol.lane import FIRST_LANE, Lane

# By DSCP, as in CAKE's diffserv3: LE and CS1, and then VA, EF, CS6 and CS7.
_PRIORITIES = dict.fromkeys((1, 8), Priority.BULK) | dict.fromkeys((44, 46, 48, 56), Priority.HIGH)

_IPV4_HEADER = struct.Struct("!BxH4xBBH4s4s")  # version, length, TTL, protocol, checksum, addresses
_IPV6_HEADER = struct.Struct("!B3xHBB16s16s")  # version, length, next header, hop limit, addresses
_FRAGMENT_MASK, _OFFSET_MASK = 0x3FFF, 0x1FFF  # the first has "more fragments" too
_TTL = 64
_FRAGMENT_HEADER_BYTES = _ICMP_HEADER_BYTES = 8
_ICMP, _ICMPV6 = bytes([socket.IPPROTO_ICMP]), bytes([socket.IPPROTO_ICMPV6])
_FRAGMENT = bytes([socket.IPPROTO_FRAGMENT])
_HOST_UNREACHABLE, _ADDRESS_UNREACHABLE = (3, 1), (1, 3)  # ICMP's and ICMPv6's type and code
_PROHIBITED, _PROHIBITED_V6 = (3, 13), (1, 1)
_REDIRECT, _SOLICITATION_OR_REDIRECT = b"\x05", (b"\x85", b"\x89")  # ICMP's type, and ICMPv6's
_ECHO_REQUEST_V6 = b"\x80"
_HIDING_HEADERS = socket.IPPROTO_HOPOPTS, socket.IPPROTO_ROUTING, socket.IPPROTO_DSTOPTS
_ICMP_ERRORS = (3, 4, 5, 11, 12)
_ICMPV6_FIRST_QUERY = 128  # the types below it are errors
MAX_FRAGMENTED = 256  # datagrams whose lane is remembered for their later fragments
_QUOTED_BYTES = 520  # of the packet that an error is about; with the headers, what any IPv4 host takes


def is_ipv4(message: bytes) -> bool:
    return message[1:2] < b"\x50"


def is_ip(message: bytes) -> bool:
    header = {4: _IPV4_HEADER, 6: _IPV6_HEADER}.get(message[1] >> 4) if len(message) > 1 else None
    return header is not None and len(message) > header.size


def is_for_a_lan(message: bytes) -> bool:
    """A redirect or a router solicitation. No switch of one interface stops all that Linux sends."""
    if is_ipv4(message):
        return message[10:11] == _ICMP and _payload(message)[1][:1] == _REDIRECT
    return message[7:8] == _ICMPV6 and message[41:42] in _SOLICITATION_OR_REDIRECT


def manages_a_link(message: bytes) -> bool:
    """Of multicast: IGMP, MLD and neighbour discovery, and IPv6's headers behind which they may lie."""
    protocol, body = transport_of(message)
    if is_ipv4(message):
        return protocol == socket.IPPROTO_IGMP
    return protocol in _HIDING_HEADERS or (protocol == socket.IPPROTO_ICMPV6 and body[:1] != _ECHO_REQUEST_V6)


def source_of(message: bytes) -> bytes:
    return message[13:17] if message[1:2] < b"\x50" else message[9:25]


def destination_of(message: bytes) -> bytes:
    return message[17:21] if message[1:2] < b"\x50" else message[25:41]


def is_unicast(address: bytes) -> bool:
    """Only the interface's settings tell a network's broadcast address from a host's."""
    return any(address) and (address[0] < 224 if len(address) == 4 else address[0] != 0xFF)


def is_multicast(address: bytes) -> bool:
    """255.255.255.255 counts too."""
    return any(address) and not is_unicast(address)


def is_link_local(address: bytes) -> bool:
    return len(address) == 16 and address.startswith(b"\xfe\x80")


def lane_of(message: bytes) -> Lane:
    """Its number is the same for all packets of a connection, and seldom for two connections."""
    packet = message[1:]
    if len(packet) < _IPV4_HEADER.size:
        return FIRST_LANE
    if packet[0] >> 4 == 4:
        protocol, addresses, ports_at = packet[9], packet[12:20], 4 * (packet[0] & 0xF)
        is_fragment = bool(int.from_bytes(packet[6:8]) & _FRAGMENT_MASK)
    else:
        protocol, addresses, ports_at = packet[6], packet[8:40], _IPV6_HEADER.size
        is_fragment = False  # one would show as a protocol of its own
    has_ports = protocol in (socket.IPPROTO_TCP, socket.IPPROTO_UDP) and not is_fragment
    ports = packet[ports_at : ports_at + 4] if has_ports else b""
    transport = TCP if has_ports and protocol == socket.IPPROTO_TCP else None
    return Lane(
        zlib.crc32(addresses + ports, protocol), _PRIORITIES.get(traffic_class(message) >> 2), transport
    )


class Classifier:
    """Gives packets their lanes, and keeps a fragmented UDP datagram in that of its connection.

    Only its first fragment has the ports, so the lane is remembered for the others.
    """

    def __init__(self) -> None:
        self._numbers: dict[bytes, int] = {}

    def lane_of(self, message: bytes) -> Lane:
        lane, datagram = lane_of(message), _fragmented_datagram(message)
        if datagram is None:
            return lane
        protocol, body = transport_of(message)
        if protocol == socket.IPPROTO_UDP:
            ends = source_of(message) + destination_of(message) + body[:4]
            self._numbers[datagram] = zlib.crc32(ends, protocol)
            if len(self._numbers) > MAX_FRAGMENTED:
                del self._numbers[next(iter(self._numbers))]
        return lane._replace(number=self._numbers.get(datagram, lane.number))


def _fragmented_datagram(message: bytes) -> bytes | None:
    """The addresses, protocol and id that its fragments share. None for a packet that is no fragment."""
    if is_ipv4(message):
        is_fragment = int.from_bytes(message[7:9]) & _FRAGMENT_MASK
        return message[13:21] + message[10:11] + message[5:7] if is_fragment else None
    return message[9:42] + message[45:49] if message[7:8] == _FRAGMENT else None


def udp_ports(message: bytes) -> tuple[int, int] | None:
    """The source's and the destination's."""
    protocol, body = _payload(message)
    return (int.from_bytes(body[:2]), int.from_bytes(body[2:4])) if protocol == socket.IPPROTO_UDP else None


def transport_of(message: bytes) -> tuple[int | None, bytes]:
    """The protocol and its bytes, past IPv6's fragment header. A later fragment has neither."""
    protocol, body = _payload(message)
    if protocol != socket.IPPROTO_FRAGMENT or is_ipv4(message) or len(body) < _FRAGMENT_HEADER_BYTES:
        return protocol, body
    is_first = int.from_bytes(body[2:4]) >> 3 == 0
    return (body[0], body[_FRAGMENT_HEADER_BYTES:]) if is_first else (None, b"")


def quoted_by_error(message: bytes) -> bytes | None:
    """The start of the packet that an ICMP error is about, as a message."""
    protocol, body = transport_of(message)
    quoted = Kind.IP + body[_ICMP_HEADER_BYTES:]
    if not is_ip(quoted):
        return None
    if is_ipv4(message):
        return (
            quoted
            if protocol == socket.IPPROTO_ICMP and body[0] in _ICMP_ERRORS and body[:1] != _REDIRECT
            else None
        )
    return quoted if protocol == socket.IPPROTO_ICMPV6 and body[0] < _ICMPV6_FIRST_QUERY else None


def ipv4_message(source: bytes, destination: bytes, protocol: int, body: bytes) -> bytes:
    def header(checksum: int) -> bytes:
        length = _IPV4_HEADER.size + len(body)
        return _IPV4_HEADER.pack(0x45, length, _TTL, protocol, checksum, source, destination)

    return Kind.IP + header(_checksum(header(0))) + body


def unreachable(message: bytes, *, is_prohibited: bool = False) -> bytes | None:
    """The ICMP error for a packet that cannot or may not be delivered, unless RFC 1122 or 4443 forbids one.

    It comes from the packet's destination, since Linux drops what arrives from an address of its own.
    """
    sender, missing, (protocol, body) = source_of(message), destination_of(message), _payload(message)
    if not (body and is_unicast(sender) and is_unicast(missing)):
        return None
    quoted = message[1 : 1 + _QUOTED_BYTES]
    if is_ipv4(message):
        if protocol == socket.IPPROTO_ICMP and body[0] in _ICMP_ERRORS:
            return None
        cause = _PROHIBITED if is_prohibited else _HOST_UNREACHABLE
        return ipv4_message(missing, sender, socket.IPPROTO_ICMP, _icmp(cause, quoted))
    if protocol == socket.IPPROTO_ICMPV6 and body[0] < _ICMPV6_FIRST_QUERY:
        return None
    cause = _PROHIBITED_V6 if is_prohibited else _ADDRESS_UNREACHABLE
    length = len(_icmp(cause, quoted))
    pseudo_header = missing + sender + struct.pack("!II", length, socket.IPPROTO_ICMPV6)
    header = _IPV6_HEADER.pack(0x60, length, socket.IPPROTO_ICMPV6, _TTL, missing, sender)
    return Kind.IP + header + _icmp(cause, quoted, pseudo_header)


def _payload(message: bytes) -> tuple[int | None, bytes]:
    """The protocol and its bytes. A later fragment of IPv4 has neither, nor has what is too short."""
    packet = message[1:]
    if not is_ipv4(message):
        return (packet[6], packet[_IPV6_HEADER.size :]) if len(packet) >= _IPV6_HEADER.size else (None, b"")
    if len(packet) < _IPV4_HEADER.size or int.from_bytes(packet[6:8]) & _OFFSET_MASK:
        return None, b""
    return packet[9], packet[4 * (packet[0] & 0xF) :]


def _icmp(type_and_code: tuple[int, int], quoted: bytes, pseudo_header: bytes = b"") -> bytes:
    start, rest = bytes(type_and_code), bytes(4) + quoted
    return start + _checksum(pseudo_header + start + rest).to_bytes(2) + rest


def _checksum(data: bytes) -> int:
    """RFC 1071. The ones' complement sum of 16-bit words is the remainder by 0xFFFF."""
    return -int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF
