"""A UDP socket towards an application, which may speak to a multicast group or a broadcast address.

What bncd sends to many can come back to a socket of its own or of another node, and would then go round the
tunnel for ever. So it leaves with a TTL that applications do not use, by which any node knows it again.
"""

from __future__ import annotations

import contextlib
import errno
import socket
import struct
from functools import lru_cache

from bncd.daemon.io import _native
from bncd.daemon.io.drops import DropCounter
from bncd.daemon.io.ends import CACHED_ROUTES, route_of
from bncd.daemon.io.sockets import is_for_many, without_mapping
from bncd.daemon.io.udp import Handler, UdpSocket
from bncd.daemon.settings.values import Address
from bncd.protocol.config import Route

OWN_TTL = 13  # senders choose 1, a round number or a power of two, and no unicast path wears 64 down so far
ECHO = b"echo"  # in place of the local address, in the route of a datagram that a node has sent to many

# Linux's numbers, which the socket module of Python 3.11 lacks.
_IP_RECVTTL, _IP_MULTICAST_ALL, _IPV6_MULTICAST_ALL = 12, 49, 29
_MCAST_JOIN_GROUP, _MCAST_LEAVE_GROUP = 42, 45
_GROUP_REQUEST = struct.Struct("I0LH2x4s16s104x")  # an interface, then an IPv4 or an IPv6 socket address
_INTERFACE_REQUEST = struct.Struct("8xi")  # struct ip_mreqn
_TTL_MESSAGES = tuple(
    struct.pack("Niii", socket.CMSG_LEN(4), level, kind, OWN_TTL)
    for level, kind in ((socket.IPPROTO_IP, socket.IP_TTL), (socket.IPPROTO_IPV6, socket.IPV6_HOPLIMIT))
)
_TTL_HEADERS = tuple(message[: socket.CMSG_LEN(0)] for message in _TTL_MESSAGES)


class AppSocket(UdpSocket):
    def __init__(self, sock: socket.socket, handler: Handler, drops: DropCounter) -> None:
        super().__init__(sock, handler, drops)
        if self._everywhere or is_for_many(without_mapping(sock.getsockname())):
            self._set_option(_IP_RECVTTL, socket.IPV6_RECVHOPLIMIT, 1)
            self._route_of = _route_or_echo

    def aim(self, *, is_broadcast: bool, interface: int) -> None:
        """Prepare to send to many. Multicast leaves by that interface, or with 0 by the routes."""
        sock = self._socket
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, is_broadcast)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, OWN_TTL if is_broadcast else -1)
        self._set_option(socket.IP_MULTICAST_TTL, socket.IPV6_MULTICAST_HOPS, OWN_TTL)
        with contextlib.suppress(OSError):  # the interface has just gone, which its owner will soon see
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, _INTERFACE_REQUEST.pack(interface))
            if sock.family == socket.AF_INET6:
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_IF, interface)


@lru_cache(CACHED_ROUTES)
def _route_or_echo(ends: bytes) -> Route:
    """The TTL's control message follows that of the local address, or stands first if there is none."""
    control, remote = ends[: _native.CONTROL_BYTES], ends[_native.CONTROL_BYTES :]
    has_local = not control.startswith(_TTL_HEADERS)
    route = route_of(ends if has_local else bytes(len(control)) + remote)
    if any(message in control for message in _TTL_MESSAGES):
        return Route(route.remote, ECHO)
    is_group = route.local.startswith(b"\xff")  # which no answer can come from
    return Route(route.remote) if is_group else route


class Membership:
    """Keeps a socket in a multicast group: on the interface that the address names, or else on all."""

    def __init__(self, sock: socket.socket, address: Address) -> None:
        self._socket, self._interface = sock, address.interface
        self._joined: set[int] = set()
        self._group = socket.inet_pton(sock.family, address.without_interface.host)
        is_ipv4 = sock.family == socket.AF_INET
        self._level = socket.IPPROTO_IP if is_ipv4 else socket.IPPROTO_IPV6
        with contextlib.suppress(OSError):  # or it also hears what other programs of this host have joined
            sock.setsockopt(self._level, _IP_MULTICAST_ALL if is_ipv4 else _IPV6_MULTICAST_ALL, 0)

    def renew(self) -> str | None:
        """Follow the interfaces as they come and go. Returns what stands in the way, if anything does."""
        try:
            present = dict(socket.if_nameindex())
        except OSError as error:
            return f"the interfaces cannot be listed ({error.strerror})"
        wanted = {number for number, name in present.items() if self._interface in ("", name)}
        for number in self._joined - wanted:
            self._ask(_MCAST_LEAVE_GROUP, number)
        failures = {number: self._ask(_MCAST_JOIN_GROUP, number) for number in sorted(wanted - self._joined)}
        self._joined = {number for number in wanted if failures.get(number) in (None, errno.EADDRINUSE)}

        if not wanted:
            return f"there is no interface {self._interface}"
        if errno.ENOBUFS in failures.values():
            return "the host has more interfaces than one socket may join; name one, like GROUP%eth0:PORT"
        return None if self._joined else "the interface takes no multicast of this IP version"

    def _ask(self, option: int, interface: int) -> int | None:
        """Returns the error's number."""
        ipv4, ipv6 = (self._group, b"") if self._socket.family == socket.AF_INET else (b"", self._group)
        request = _GROUP_REQUEST.pack(interface, self._socket.family, ipv4, ipv6)
        try:
            self._socket.setsockopt(self._level, option, request)
        except OSError as error:
            return error.errno
        return None
