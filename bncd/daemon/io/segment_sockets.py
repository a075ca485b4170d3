"""The multicast sockets of one interface, for announcements and for group frames."""

from __future__ import annotations

import contextlib
import socket
import struct
from typing import NamedTuple

from bncd.daemon.io.interfaces import IpAddress
from bncd.daemon.io.sockets import SocketAddress

PORT = 4258

_IP_MULTICAST_ALL = 49  # which the socket module lacks
_IPV4_MEMBERSHIP = struct.Struct("4s4si")  # struct ip_mreqn: the group, an own address and the interface
_IPV6_MEMBERSHIP = struct.Struct("16sI")  # struct ipv6_mreq

_Option = tuple[int, int, int | bytes]


class Group(NamedTuple):
    ipv4: str
    ipv6: str

    def address(self, version: int, index: int) -> SocketAddress:
        return (self.ipv4, PORT) if version == 4 else (self.ipv6, PORT, 0, index)


EVERYONE = Group("224.0.0.1", "ff02::1")  # which no router forwards, and no switch withholds
GROUP_FRAMES = Group("239.255.42.58", "ff12::4258")  # only hosts that join it are woken by its frames


def open_listeners(group: Group, index: int, opened: contextlib.ExitStack) -> list[socket.socket]:
    """One for each family, since a neighbour may have only one. IPv6 may be off here. Raises OSError."""
    membership = _IPV4_MEMBERSHIP.pack(socket.inet_aton(group.ipv4), bytes(4), index)
    sharing = socket.SOL_SOCKET, socket.SO_REUSEADDR, 1  # with other nodes on this host
    only_here = socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0
    joining = socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership
    listeners = [opened.enter_context(_open(4, group.address(4, index), [sharing, only_here, joining]))]
    with contextlib.suppress(OSError):
        membership = _IPV6_MEMBERSHIP.pack(socket.inet_pton(socket.AF_INET6, group.ipv6), index)
        joining = socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, membership
        listeners.append(opened.enter_context(_open(6, group.address(6, index), [sharing, joining])))
    return listeners


def open_speaker(index: int, source: IpAddress) -> socket.socket:
    if source.version == 6:
        return _open(6, (str(source), 0, 0, index), [])
    interface = _IPV4_MEMBERSHIP.pack(bytes(4), bytes(4), index)
    return _open(4, (str(source), 0), [(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, interface)])


def _open(version: int, where: SocketAddress, options: list[_Option]) -> socket.socket:
    with contextlib.ExitStack() as on_failure:
        family = socket.AF_INET if version == 4 else socket.AF_INET6
        sock = on_failure.enter_context(socket.socket(family, socket.SOCK_DGRAM))
        sock.setblocking(False)
        for option in options:
            sock.setsockopt(*option)
        sock.bind(where)
        on_failure.pop_all()
    return sock
