"""A non-blocking UDP socket that speaks in routes."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import socket
import struct
import termios
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Protocol

from bncd.daemon.io import _native
from bncd.daemon.io.backlog import MAX_PACKETS, Waiting
from bncd.daemon.io.clock import clock
from bncd.daemon.io.drops import DropCounter, reason_of
from bncd.daemon.io.ends import IP_PKTINFO, ancillary, ends_of, route_of
from bncd.daemon.io.sockets import SocketAddress, unmapped
from bncd.daemon.settings.values import Address
from bncd.protocol.config import IpAddress, Route

# Packets from one socket in a wake-up: a whole tick of 1 Gbit/s, yet a flood cannot starve the pacer.
READ_BOUND = 256
BUFFER_BYTES = 4 << 20  # 200 ms at 100 Mbit/s, with the kernel's overhead
TOGETHER_SECONDS = 0.005  # packets of a backlog that came within this time are handed over as one run

# Linux's numbers, which the socket module of Python 3.11 lacks.
_IP_MTU_DISCOVER, _IP_RECVERR = 10, 11
_IPV6_MTU_DISCOVER, _IPV6_RECVERR = 23, 25
_PMTUDISC_PROBE = 3  # set don't-fragment, and believe no ICMP message about the path's MTU
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE, _SO_MEMINFO = 32, 33, 55
_UDP_SEGMENT = 103
_MSG_PROBE = 0x10
_SIOCGSTAMPNS = 0x8907
_TIMESPEC = struct.Struct("ll")
_IN_PKTINFO = struct.Struct("i4s4x")  # the interface, and the address to send from
_MEMINFO_DROPS = struct.Struct("32xI")
_EXTENDED_ERROR = struct.Struct("IB")  # errno and origin
_ICMP_ORIGINS = (2, 3)
_ANCILLARY_BYTES = 256


class Handler(Protocol):
    def __call__(self, datagrams: list[bytes], route: Route, now: float, waited: float = 0.0, /) -> None:
        """Take datagrams that came the same way."""


class UdpSocket:
    """Never raises once it is open: each failure is counted in `drops`."""

    def __init__(self, sock: socket.socket, handler: Handler, drops: DropCounter) -> None:
        self.descriptor = sock.fileno()
        self._socket, self.handler, self._drops = sock, handler, drops
        # Offered a packet for which the send buffer has no room. It says whether it has taken it.
        self.spill: Callable[[bytes, Route], bool] | None = None
        # Given the time, it says whether the handler needs to know when each packet came.
        self.is_timed: Callable[[float], bool] = lambda _: False
        self._read_at = clock()
        self._overflows_seen = self._overflows()
        self._can_coalesce = self._coalescing = self._kernel_segments()
        self._failed_lately = False
        self._route_of: Callable[[bytes], Route] = route_of

        self._arrival(0.0)  # the first such question makes the kernel stamp all that comes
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

    def ignore_own_multicast(self) -> None:
        self._set_option(socket.IP_MULTICAST_LOOP, socket.IPV6_MULTICAST_LOOP, 0)

    def mark(self, dscp: int) -> None:
        self._set_option(socket.IP_TOS, socket.IPV6_TCLASS, dscp << 2)  # the low bits are ECN's

    def confirm(self, route: Route) -> None:
        """Tell the kernel that the next hop is alive, so that it need not ask by ARP. Nothing is sent."""
        with contextlib.suppress(OSError):
            self._socket.sendmsg((), ancillary(route), socket.MSG_CONFIRM | _MSG_PROBE, route.remote)

    @property
    def buffer_bytes(self) -> int:
        """The smaller of the two. The kernel reports twice what it has granted."""
        options = socket.SO_RCVBUF, socket.SO_SNDBUF
        return min(self._socket.getsockopt(socket.SOL_SOCKET, option) for option in options) // 2

    @property
    def has_unsent(self) -> bool:
        """Whether an interface still holds packets of this socket."""
        with contextlib.suppress(OSError):
            return any(fcntl.ioctl(self.descriptor, termios.TIOCOUTQ, bytes(4)))
        return False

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

    def multicast_route(self, group: SocketAddress, index: int, source: IpAddress) -> Route:
        """The route to a group on the interface of this index, where this socket has that address."""
        if source.version == 6:
            return Route(group)
        route = self.route_to(socket.AF_INET, group) or Route(group)
        return route._replace(local=_IN_PKTINFO.pack(index, source.packed))

    def read(self, now: float) -> bool:
        """Hand what has come to the handler. True if more may wait."""
        since, self._read_at = self._read_at, now
        if self.is_timed(now):
            return self._read_timed(since, now)
        runs, more = _native.receive_many(self.descriptor, READ_BOUND)
        for ends, packets in runs.items():
            self.handler(packets, self._route_of(ends), now)
        if more and sum(map(len, runs.values())) < READ_BOUND:  # so an error ended the read
            return self.read_errors()
        return more

    def read_backlog(self, since: float, now: float) -> Iterator[Waiting]:
        """All that came before `now`. It is read singly, since the kernel keeps the last one's time alone."""
        runs: dict[bytes, list[bytes]] = {}
        count, together = 0, 0.0 if self.is_timed(now) else TOGETHER_SECONDS
        for _ in range(MAX_PACKETS):
            one, more = _native.receive_many(self.descriptor, 1)
            if not one:
                if more and self.read_errors():
                    continue
                break
            arrived = min(self._arrival(since), now)
            if not runs or arrived - since > together or count == READ_BOUND:
                yield from self._waiting(runs, since)
                runs, count, since = {}, 0, arrived
            ((ends, packets),) = one.items()
            runs.setdefault(ends, []).extend(packets)
            count += 1
            if arrived == now:
                break
        yield from self._waiting(runs, since)

    def send(self, packets: list[bytes], route: Route, coalesce: bool = False, skip: int = 0) -> None:
        """Send each packet without its first `skip` bytes.

        With `coalesce`, packets of one size cross the kernel as one (UDP GSO), and arrive apart. That is for
        clean links alone: netem would lose them together, which undoes the interleaving.
        """
        sent = _native.send_many(
            self.descriptor, packets, ends_of(route), skip, coalesce and self._coalescing
        )
        if sent < len(packets):
            # sendmmsg does not say what failed. Alone, each packet is sent or counted with its reason.
            self._coalescing = False
            self.read_errors()
            for packet in packets[sent:]:
                self._send_one(packet[skip:], route)

    def read_errors(self) -> bool:
        """Count the ICMP errors that have come, and say whether there were any."""
        found = False
        with contextlib.suppress(OSError):
            for _ in range(READ_BOUND):
                _, details, _, remote = self._socket.recvmsg(1, _ANCILLARY_BYTES, socket.MSG_ERRQUEUE)
                number, origin = _EXTENDED_ERROR.unpack_from(details[-1][2]) if details else (0, 0)
                if origin in _ICMP_ORIGINS:  # the others are those of failed sends, counted already
                    self._count_failure(number, remote)
                    found = True
        return found

    def review(self) -> None:
        """Call it about once a second. It counts overflows, and coalesces again once nothing fails."""
        before, self._overflows_seen = self._overflows_seen, self._overflows()
        self._drops.add("socket_overflow", (self._overflows_seen - before) % 2**32)
        self._coalescing = self._can_coalesce and not self._failed_lately
        self._failed_lately = False

    def close(self) -> None:
        self._socket.close()

    def _read_timed(self, since: float, now: float) -> bool:
        for _ in range(READ_BOUND):
            one, more = _native.receive_many(self.descriptor, 1)
            if not one:
                return more and self.read_errors()
            arrived = min(self._arrival(since), now)
            ((ends, packets),) = one.items()
            self.handler(packets, self._route_of(ends), now, now - arrived)
            if arrived == now:  # any others came later still, and are left to the next read
                break
        return True

    def _waiting(self, runs: dict[bytes, list[bytes]], arrived: float) -> Iterator[Waiting]:
        for ends, packets in runs.items():
            yield Waiting(arrived, len(packets), partial(self.handler, packets, self._route_of(ends)))

    def _arrival(self, earliest: float) -> float:
        """Of the packet that was read last. The kernel stamps it by the wall clock, which can be stepped."""
        try:
            stamp = fcntl.ioctl(self.descriptor, _SIOCGSTAMPNS, bytes(_TIMESPEC.size))
        except OSError:
            return earliest
        seconds, nanoseconds = _TIMESPEC.unpack(stamp)
        age = time.time() - seconds - nanoseconds / 1e9
        return max(clock() - age, earliest) if age >= 0 else earliest

    def _send_one(self, packet: bytes, route: Route, retry: bool = True) -> None:
        remote, local = route.remote, route.local
        try:
            self._socket.sendmsg((packet,), ancillary(route), 0, remote)
        except OSError as error:
            # An ICMP error about an earlier packet, to any peer, fails the next send in its place.
            if self.read_errors() and retry:
                self._send_one(packet, route, retry=False)
            elif local and reason_of(error.errno) == "no_route":
                self._send_one(packet, Route(remote))  # the address that was called may be ours no longer
            elif not (error.errno == errno.EAGAIN and self.spill and self.spill(packet, route)):
                self._count_failure(error.errno, remote)

    def _count_failure(self, number: int | None, remote: SocketAddress) -> None:
        self._drops.add_error(number, remote)
        self._coalescing, self._failed_lately = False, True  # coalesced packets would draw one error in all

    def _kernel_segments(self) -> bool:
        """Before 4.18, Linux would ignore the request, and send the packets as one datagram."""
        try:
            self._socket.getsockopt(socket.SOL_UDP, _UDP_SEGMENT)
        except OSError:
            return False
        return True

    def _overflows(self) -> int:
        """Packets dropped for want of buffer. SO_RXQ_OVFL would give that as ancillary data on each one."""
        try:
            info = self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO_DROPS.size)
            total: int = _MEMINFO_DROPS.unpack(info)[0]
        except (OSError, struct.error):  # emulators and sandboxes lack it
            return 0
        return total
