"""Announces a member on its `discover` interfaces, and hears its neighbours' multicast there."""

from __future__ import annotations

import asyncio
import contextlib
import errno
import logging
import socket
from collections.abc import Collection
from ipaddress import ip_address
from typing import NamedTuple

from bncd.daemon.io.backlog import Backlog
from bncd.daemon.io.clock import clock
from bncd.daemon.io.drops import DropCounter
from bncd.daemon.io.interfaces import InterfaceState, IpAddress, look_at
from bncd.daemon.io.kernel_routes import is_beside
from bncd.daemon.io.loop import PacketLoop
from bncd.daemon.io.neighbours import introduce
from bncd.daemon.io.segment_sockets import EVERYONE, GROUP_FRAMES, open_listeners, open_speaker
from bncd.daemon.io.udp import UdpSocket
from bncd.protocol.config import MAX_LATENCY, Route
from bncd.protocol.discovery import Segment
from bncd.protocol.node import Node

ADDRESS_WAIT = 3.0  # for a link-local address, which the kernel first checks for a duplicate
READ_BOUND, LONGEST_ANNOUNCEMENT = 32, 1280
MAX_STRANGERS = 16  # of each interface, that the log names

log = logging.getLogger("bncd")


class _Shared(NamedTuple):
    node: Node
    main: UdpSocket  # where peers reach this node
    loop: PacketLoop
    drops: DropCounter


class Discoverer:
    def __init__(self, node: Node, main: UdpSocket, loop: PacketLoop, drops: DropCounter) -> None:
        self._shared = _Shared(node, main, loop, drops)
        self._interfaces: dict[str, _Interface] = {}

    def follow(self, names: Collection[str]) -> None:
        for name in self._interfaces.keys() - names:
            self._interfaces.pop(name).close()
        self._interfaces = {
            name: self._interfaces.get(name) or _Interface(name, self._shared) for name in names
        }
        self.review(clock())

    def review(self, now: float) -> None:
        """Call it about once a second."""
        for interface in self._interfaces.values():
            interface.review(now)

    def close(self) -> None:
        for interface in self._interfaces.values():
            interface.close()


class _Interface:
    """It may be missing, down or without an address at any time, and is taken up again when that passes."""

    def __init__(self, name: str, shared: _Shared) -> None:
        self.address = self.hardware = b""
        self.port = shared.main.address.port
        self._name, self._shared = name, shared
        self._opened, self._listening = contextlib.ExitStack(), contextlib.ExitStack()
        self._group_sockets: list[UdpSocket] = []
        self._place: tuple[int, IpAddress] | None = None  # the index and the address that the sockets are for
        self._problem: str | None = None
        self._strangers: set[IpAddress] = set()
        self._down_at = clock()

    def review(self, now: float) -> None:
        state = look_at(self._name)
        if state is None or not state.is_running:
            self._down_at = now
            self._fail("is down, or has no carrier" if state else "does not exist")
            return
        self.hardware = state.hardware
        for sock in self._group_sockets:
            sock.review()
        is_early = now - self._down_at < ADDRESS_WAIT
        source = self._source(state, is_early)
        if source and self._place != (state.number, source):
            try:
                self._open(state.number, source, now)
            except OSError as error:
                self._fail_with(error)
        elif not source and not is_early:
            self._fail("has no address that this node listens on, not even a link-local one")

    def close(self) -> None:
        self._listening.close()
        self._opened.close()
        self._place = None

    # What discovery asks

    def broadcast(self, packet: bytes) -> None:
        try:
            self._speaker.sendto(packet, self._group)
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.ENOBUFS):  # which are loss like any other
                self._fail_with(error)
                return
        if self._problem:
            self._problem = None
            log.info("discover: %s works now", self._name)

    def listen(self, is_wanted: bool) -> None:
        """Acts once the packet loop has finished its round, since that may be reading these very sockets."""
        asyncio.get_running_loop().call_soon(self._open_group_sockets if is_wanted else self._listening.close)

    def reaches(self, route: Route) -> bool:
        return is_beside(self._index, route)

    def introduce(self, address: bytes, hardware: bytes) -> None:
        introduce(self._index, ip_address(address), hardware)

    # Its sockets

    def _source(self, state: InterfaceState, is_early: bool) -> IpAddress | None:
        listen = ip_address(self._shared.main.address.host)
        if not listen.is_unspecified:
            return listen if listen.is_loopback == any(each.is_loopback for each in state.addresses) else None
        link_local = [
            each for each in state.addresses if each.version == listen.version == 6 and each.is_link_local
        ]
        ipv4 = [
            each for each in state.addresses if each.version == 4 and not (is_early and listen.version == 6)
        ]
        return next(iter(link_local + ipv4), None)

    def _open(self, index: int, source: IpAddress, now: float) -> None:
        self.close()
        self.address, self._index, self._group = source.packed, index, EVERYONE.address(source.version, index)
        self.group_route = self._shared.main.multicast_route(
            GROUP_FRAMES.address(source.version, index), index, source
        )
        opened, loop = self._opened, asyncio.get_running_loop()
        listeners = open_listeners(EVERYONE, index, opened)
        self._speaker = opened.enter_context(open_speaker(index, source))
        segment = self._shared.node.discovery.join(self, now)
        opened.callback(self._shared.node.discovery.leave, segment)
        for listener in listeners:
            loop.add_reader(listener.fileno(), self._read, listener, segment)
            opened.callback(loop.remove_reader, listener.fileno())
        self._place = index, source
        self._shared.loop.wake()

    def _open_group_sockets(self) -> None:
        self._listening.close()
        self._listening.callback(self._group_sockets.clear)
        try:
            listeners = open_listeners(GROUP_FRAMES, self._index, self._listening) if self._place else []
        except OSError as error:
            log.warning("discover: %s cannot hear group frames: %s", self._name, error.strerror)
            return
        for listener in listeners:
            sock, loop = UdpSocket(listener, self._take_group_frames, self._shared.drops), self._shared.loop
            loop.watch(sock.descriptor, sock.read, backlog=Backlog(sock.read_backlog, lambda: MAX_LATENCY))
            self._listening.callback(loop.unwatch, sock.descriptor)
            self._group_sockets.append(sock)

    def _take_group_frames(
        self, packets: list[bytes], _route: Route, now: float, waited: float = 0.0
    ) -> None:
        self._shared.node.receive_group(packets, now, waited)

    def _read(self, listener: socket.socket, segment: Segment) -> None:
        with contextlib.suppress(OSError):
            for _ in range(READ_BOUND):
                announcement, (host, *rest) = listener.recvfrom(LONGEST_ANNOUNCEMENT)
                host = host.partition("%")[0]
                source, route = ip_address(host), self._shared.main.route_to(listener.family, (host, *rest))
                if route and not segment.hear(announcement, source.packed, route, clock()):
                    self._note_stranger(source)
        self._shared.loop.wake()

    def _note_stranger(self, source: IpAddress) -> None:
        if source not in self._strangers and len(self._strangers) < MAX_STRANGERS:
            self._strangers.add(source)
            log.info("discover: %s on %s has another key, so it is no neighbour", source, self._name)

    def _fail_with(self, error: OSError) -> None:
        self._fail(f"cannot be used from {ip_address(self.address)}: {error.strerror}")

    def _fail(self, problem: str) -> None:
        self.close()
        if problem != self._problem:
            self._problem = problem
            log.warning("discover: %s %s; the node will go on trying it", self._name, problem)
