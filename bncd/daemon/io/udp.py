"""A non-blocking UDP socket that speaks in routes. Every quirk of Linux's sockets lives here."""

from __future__ import annotations

import contextlib
import errno
import socket
import struct
from collections import Counter
from collections.abc import Callable
from typing import Any

from bncd.daemon import _native
from bncd.daemon.io.ends import IP_PKTINFO, ancillary, ends_of, route_of
from bncd.daemon.settings.values import Address
from bncd.protocol.config import Route

READ_BOUND = 128  # packets from one socket in a wake-up, so that a flood cannot starve the pacer
BUFFER_BYTES = 4 << 20  # 200 ms at 100 Mbit/s, with the kernel's overhead
MAX_DATAGRAM_BYTES = 65_535
MAX_ROUTES = 4096  # a cache, emptied when forged senders fill it

ERROR_REASONS = ("refused", "no_route", "no_buffer", "too_big", "forbidden", "other")
_REASON_OF = {
    errno.ECONNREFUSED: "refused",
    errno.ENETUNREACH: "no_route",
    errno.EHOSTUNREACH: "no_route",
    errno.ENETDOWN: "no_route",
    errno.EHOSTDOWN: "no_route",
    errno.EADDRNOTAVAIL: "no_route",
    errno.ENODEV: "no_route",
    errno.EINVAL: "no_route",  # a blackhole route, or a source address that cannot be used
    errno.EAGAIN: "no_buffer",
    errno.ENOBUFS: "no_buffer",
    errno.ENOMEM: "no_buffer",
    errno.EMSGSIZE: "too_big",
    errno.EPERM: "forbidden",
    errno.EACCES: "forbidden",
}

# Linux's numbers, which the socket module of Python 3.11 lacks.
_IP_MTU_DISCOVER, _IP_RECVERR = 10, 11
_IPV6_MTU_DISCOVER, _IPV6_RECVERR = 23, 25
_PMTUDISC_PROBE = 3  # set don't-fragment, and believe no ICMP message about the path's MTU
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE, _SO_MEMINFO = 32, 33, 55
_MEMINFO_DROPS = struct.Struct("32xI")
_EXTENDED_ERROR = struct.Struct("IB")  # errno and origin
_ICMP_ORIGINS = (2, 3)
_ANCILLARY_BYTES = 256

SocketAddress = Any  # a tuple of two or four, by family
Handler = Callable[[list[bytes], Route, float], None]  # takes datagrams that came the same way


def look_up(address: Address) -> list[tuple[socket.AddressFamily, SocketAddress]]:
    """Blocks if the host is a name. Raises OSError."""
    try:
        found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_DGRAM)
    except UnicodeError:
        raise OSError(errno.EINVAL, "not a valid host name") from None
    return list(dict.fromkeys((family, where) for family, _, _, _, where in found))


def bind(address: Address, kind: socket.SocketKind) -> socket.socket:
    """With no host, on every address of both families. A name's IPv4 address is preferred."""
    if address.host:
        return _bind(*min(look_up(address), key=lambda found: found[0] != socket.AF_INET), kind)
    try:
        return _bind(socket.AF_INET6, ("::", address.port), kind)
    except OSError as error:
        if error.errno not in (errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL):
            raise
        return _bind(socket.AF_INET, ("0.0.0.0", address.port), kind)


def _bind(family: socket.AddressFamily, where: SocketAddress, kind: socket.SocketKind) -> socket.socket:
    sock = socket.socket(family, kind)
    try:
        sock.setblocking(False)
        if family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        if kind == socket.SOCK_STREAM:  # or a restart would wait for old connections to time out
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.bind(where)
    except OSError:
        sock.close()
        raise
    return sock


def connect(family: socket.AddressFamily, where: SocketAddress) -> socket.socket:
    """A UDP socket on a port of its own, which hears from `where` alone."""
    sock = socket.socket(family, socket.SOCK_DGRAM)
    try:
        sock.setblocking(False)
        sock.connect(where)
    except OSError:
        sock.close()
        raise
    return sock


def reason_of(number: int | None) -> str:
    """The label under which an errno is counted."""
    return _REASON_OF.get(number or 0, "other")


def unmapped(where: SocketAddress) -> Address:
    """A socket's address as a user would write it."""
    return Address(where[0].removeprefix("::ffff:"), where[1])


class UdpSocket:
    """Never raises once it is open: each failure is counted in `errors`, by reason."""

    def __init__(self, sock: socket.socket, handler: Handler, errors: Counter[str]) -> None:
        self.descriptor = sock.fileno()
        self.errors = errors
        self.failed_towards: dict[str, SocketAddress] = {}  # the latest for each reason, for the log
        self._socket = sock
        self._handler = handler
        self._routes: dict[bytes, Route] = {}
        self._ends: dict[Route, bytes] = {}
        self._overflows_seen = 0

        self._set_option(_IP_RECVERR, _IPV6_RECVERR, 1)  # or ICMP errors and full queues go unreported
        self._enlarge(_SO_RCVBUFFORCE, socket.SO_RCVBUF)
        self._enlarge(_SO_SNDBUFFORCE, socket.SO_SNDBUF)

        # Bound to one address, a socket answers from it anyway, and ancillary data is only a cost.
        self._everywhere = sock.getsockname()[0] in ("0.0.0.0", "::")
        if self._everywhere and sock.family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
        elif self._everywhere:
            sock.setsockopt(socket.IPPROTO_IP, IP_PKTINFO, 1)

    def _set_option(self, ipv4: int, ipv6: int, value: int) -> None:
        """An IPv6 socket carries IPv4 too, and takes the options of both."""
        self._socket.setsockopt(socket.IPPROTO_IP, ipv4, value)
        if self._socket.family == socket.AF_INET6:
            self._socket.setsockopt(socket.IPPROTO_IPV6, ipv6, value)

    def _enlarge(self, privileged: int, ordinary: int) -> None:
        try:
            self._socket.setsockopt(socket.SOL_SOCKET, privileged, BUFFER_BYTES)
        except OSError:
            self._socket.setsockopt(socket.SOL_SOCKET, ordinary, BUFFER_BYTES)

    def forbid_fragments(self) -> None:
        """A packet that is too large is then lost, as a probe of the MTU must be."""
        self._set_option(_IP_MTU_DISCOVER, _IPV6_MTU_DISCOVER, _PMTUDISC_PROBE)

    @property
    def address(self) -> Address:
        return unmapped(self._socket.getsockname())

    def route_to(self, family: socket.AddressFamily, where: SocketAddress) -> Route | None:
        """Spelt as packets from there will spell it; None if this socket cannot reach that family."""
        if family == self._socket.family:
            return Route(where)
        if family == socket.AF_INET and self._everywhere:
            return Route((f"::ffff:{where[0]}", where[1], 0, 0))
        return None

    def read(self, now: float) -> int:
        count = 0
        while count < READ_BOUND:
            try:
                runs = _native.receive_many(self.descriptor)
            except OSError:
                runs = []
                self._collect_icmp_errors()
            before = count
            for ends, packets in runs:
                count += len(packets)
                self._handler(packets, self._routes.get(ends) or self._learn_route(ends), now)
            if count - before < _native.BATCH:
                break
        if not count:  # ready with no packet: errors are queued, and it stays ready until they are read
            self._collect_icmp_errors()
        return count

    def _learn_route(self, ends: bytes) -> Route:
        if len(self._routes) >= MAX_ROUTES:
            self._routes.clear()
        route = self._routes[ends] = route_of(ends)
        return route

    def send_all(self, outgoing: list[tuple[bytes, Route]]) -> None:
        """Empties the list."""
        while outgoing:
            sent = _native.send_many(self.descriptor, outgoing, self._ends)
            del outgoing[:sent]
            if outgoing and sent < _native.BATCH:  # a new route or an error, which one packet alone will name
                self._collect_icmp_errors()
                packet, route = outgoing.pop(0)
                self.send(packet, route)
                if len(self._ends) >= MAX_ROUTES:
                    self._ends.clear()
                self._ends[route] = ends_of(route)

    def send(self, packet: bytes, route: Route, retry: bool = True) -> None:
        remote, local = route
        try:
            if local:
                self._socket.sendmsg((packet,), ancillary(route), 0, remote)
            else:
                self._socket.sendto(packet, remote)
        except OSError as error:
            # An ICMP error about an earlier packet, to any peer, fails the next send in its place.
            if self._collect_icmp_errors() and retry:
                self.send(packet, route, retry=False)
            elif local and reason_of(error.errno) == "no_route":
                self.send(packet, Route(remote))  # the address that was called may be ours no longer
            else:
                self._count(error.errno, remote)

    def _collect_icmp_errors(self) -> bool:
        found = False
        with contextlib.suppress(OSError):
            for _ in range(READ_BOUND):
                _, details, _, remote = self._socket.recvmsg(1, _ANCILLARY_BYTES, socket.MSG_ERRQUEUE)
                number, origin = _EXTENDED_ERROR.unpack_from(details[-1][2]) if details else (0, 0)
                if origin in _ICMP_ORIGINS:  # the others are those of failed sends, counted already
                    self._count(number, remote)
                    found = True
        return found

    def _count(self, number: int | None, remote: SocketAddress) -> None:
        reason = reason_of(number)
        self.errors[reason] += 1
        if remote:
            self.failed_towards[reason] = remote

    def new_overflows(self) -> int:
        """Packets that the kernel has dropped for want of buffer since the last call.

        SO_RXQ_OVFL gives the same count, but as ancillary data on every packet.
        """
        try:
            info = self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO_DROPS.size)
            total: int = _MEMINFO_DROPS.unpack(info)[0]
        except (OSError, struct.error):  # emulators and sandboxes lack it
            return 0
        new, self._overflows_seen = (total - self._overflows_seen) % 2**32, total
        return new

    def close(self) -> None:
        self._socket.close()
