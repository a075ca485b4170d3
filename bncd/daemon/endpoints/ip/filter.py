"""Holds arriving IP packets to the rules of the mesh, and lets in the answers to what this node may send.

An answer is known by its form where it can be, so that an idle connection and a restart cost nothing: any TCP
segment but one that opens a connection, and ICMP's replies and errors. Other protocols are remembered.
"""

from __future__ import annotations

import math
import socket
from collections import defaultdict
from collections.abc import Container, Iterable

from bncd.daemon.endpoints.ip import packets
from bncd.daemon.endpoints.ip.packets import destination_of, source_of
from bncd.daemon.endpoints.port import Port
from bncd.protocol.access import Wanted
from bncd.protocol.config import IpAddress
from bncd.protocol.wire.rules import Service

MAX_EXCHANGES, EXCHANGE_SECONDS = 16_384, 180.0  # the second is from the last packet that this node sent

_SYN, _ACK, _FLAGS_AT = 0x02, 0x10, 13
_ICMP = socket.IPPROTO_ICMP, socket.IPPROTO_ICMPV6
_ECHO_REPLIES = (socket.IPPROTO_ICMP, b"\x00"), (socket.IPPROTO_ICMPV6, b"\x81")
_WITH_PORTS = socket.IPPROTO_UDP, socket.IPPROTO_SCTP, socket.IPPROTO_UDPLITE
_EXTENSIONS = 0, 43, 44, 51, 60  # headers that may hide any protocol

_ANYONE = b""  # the other side of a question to a group or a broadcast address
_Exchange = tuple[int, bytes, bytes]  # the protocol, and this side's and the other side's address and port


class Filter:
    def __init__(self, port: Port) -> None:
        self._port = port
        self._sent_at: dict[_Exchange, float] = {}  # the oldest first
        self._host_addresses: set[bytes] = set()
        self._broadcasts: Container[bytes] = ()

    def observe(self, host_addresses: Iterable[IpAddress], broadcasts: Container[bytes] = ()) -> None:
        """Takes the addresses of all the host's interfaces. No rule for a network alone opens them."""
        self._broadcasts = broadcasts
        self._host_addresses = {address.packed for address in host_addresses}

    def note_sent(self, messages: list[bytes], now: float) -> None:
        for message in messages:
            protocol, body = packets.transport_of(message)
            if protocol is not None and protocol not in (socket.IPPROTO_TCP, *_ICMP, *_EXTENSIONS):
                (ours, theirs), to = _ends(message, protocol, body), destination_of(message)
                is_to_many = protocol in _WITH_PORTS and (packets.is_multicast(to) or to in self._broadcasts)
                exchange = protocol, ours, _ANYONE if is_to_many else theirs
                self._sent_at.pop(exchange, None)
                self._sent_at[exchange] = now
        while len(self._sent_at) > MAX_EXCHANGES:
            del self._sent_at[next(iter(self._sent_at))]

    def sift(self, flow: int, messages: list[bytes], now: float) -> tuple[list[bytes], list[bytes]]:
        """Returns the packets that may come in, and those that are refused. Their sources must be true."""
        access, taken = self._port.access, []
        refused: dict[Wanted, list[bytes]] = defaultdict(list)
        for message in messages:
            wanted: Wanted = destination_of(message)
            if wanted in self._host_addresses and access.admits(flow, wanted):
                wanted = Service.HOST
            if access.admits(flow, wanted) or self._is_answer(flow, message, now):
                taken.append(message)
            else:
                refused[wanted].append(message)
        for wanted, each in refused.items():
            access.refuse(flow, wanted, len(each), now)
        return taken, [message for each in refused.values() for message in each]

    def _is_answer(self, flow: int, message: bytes, now: float) -> bool:
        protocol, body = packets.transport_of(message)
        if quoted := packets.quoted_by_error(message):  # it may come from any router on the way
            return source_of(quoted) == destination_of(message) and self._may_tell_of(flow, message, quoted)
        if not self._port.access.may_reach(flow, source_of(message)):
            return False
        if protocol is None:  # a later fragment, which is of no use without the first
            return True
        if protocol == socket.IPPROTO_TCP:
            return len(body) > _FLAGS_AT and body[_FLAGS_AT] & (_SYN | _ACK) != _SYN
        if protocol in _ICMP:
            return (protocol, body[:1]) in _ECHO_REPLIES
        theirs, ours = _ends(message, protocol, body)
        sent_at = max(self._sent_at.get((protocol, ours, asked), -math.inf) for asked in (theirs, _ANYONE))
        return now - sent_at < EXCHANGE_SECONDS

    def _may_tell_of(self, flow: int, error: bytes, quoted: bytes) -> bool:
        """A member that refuses this node says so from the address that was refused."""
        about = destination_of(quoted)
        return about == source_of(error) or self._port.access.may_reach(flow, about)


def _ends(message: bytes, protocol: int, body: bytes) -> tuple[bytes, bytes]:
    ports = body if protocol in _WITH_PORTS else b""
    return source_of(message) + ports[:2], destination_of(message) + ports[2:4]
