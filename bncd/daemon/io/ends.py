"""Routes as the kernel spells them for recvmmsg and sendmmsg: a control message, then a socket address."""

from __future__ import annotations

import socket
import struct
from functools import lru_cache

from bncd.daemon.io import _native
from bncd.protocol.config import Route

IP_PKTINFO = 8  # which the socket module of Python 3.11 lacks
CACHED_ROUTES = 4096  # all the clients of four full tunnels

_CONTROL_HEADER = struct.Struct("Nii")  # struct cmsghdr: length, level, type
_IN_PKTINFO_BYTES = 12
_IPV4 = struct.Struct("=H2s4s20x")  # struct sockaddr_in, padded to the size of the next
_IPV6 = struct.Struct("=H2s4x16sI")


@lru_cache(CACHED_ROUTES)
def route_of(ends: bytes) -> Route:
    """The way back for a datagram that came with these ends."""
    length, _, _ = _CONTROL_HEADER.unpack_from(ends)
    local = _answering(ends[_CONTROL_HEADER.size : length])
    family, port, host = _IPV4.unpack_from(ends, _native.CONTROL_BYTES)
    if family == socket.AF_INET:
        return Route((socket.inet_ntop(family, host), int.from_bytes(port)), local)
    _, _, host, scope = _IPV6.unpack_from(ends, _native.CONTROL_BYTES)
    return Route((socket.inet_ntop(family, host), int.from_bytes(port), 0, scope), local)


@lru_cache(CACHED_ROUTES)
def ends_of(route: Route) -> bytes:
    control = b""
    for level, kind, info in ancillary(route):
        control = _CONTROL_HEADER.pack(_CONTROL_HEADER.size + len(info), level, kind) + info
    remote = route.remote
    host, port = remote[0].partition("%")[0], remote[1].to_bytes(2)
    if len(remote) == 2:
        address = _IPV4.pack(socket.AF_INET, port, socket.inet_pton(socket.AF_INET, host))
    else:
        address = _IPV6.pack(socket.AF_INET6, port, socket.inet_pton(socket.AF_INET6, host), remote[3])
    return control.ljust(_native.CONTROL_BYTES, b"\0") + address


def ancillary(route: Route) -> list[tuple[int, int, bytes]]:
    """What makes a datagram leave from the route's local address, if it has one."""
    if not route.local:
        return []
    if len(route.local) == _IN_PKTINFO_BYTES:
        return [(socket.IPPROTO_IP, IP_PKTINFO, route.local)]
    return [(socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, route.local)]


def _answering(info: bytes) -> bytes:
    """Packet info to answer with: from the address that was called, by whichever interface routes there."""
    if len(info) == _IN_PKTINFO_BYTES:
        return bytes(4) + info[4:8] + bytes(4)
    link_local = info[:2] == b"\xfe\x80"  # has a meaning on its own interface alone
    return info if link_local or not info else info[:16] + bytes(4)
