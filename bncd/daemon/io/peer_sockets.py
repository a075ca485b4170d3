"""The sockets through which a node reaches its peers, and which of them each route takes.

There is one such set for the peers that the host's routes lead to, and one for each interface that is named.

One serves all, as a rule. A route gets a twin of it, on the same port, if it needs another mark, or if the
send buffer fills: packets are charged to that until they leave, so one stalled interface would stop every
link. The kernel gives what arrives to any of the twins, so all are read.
"""

from __future__ import annotations

import contextlib
import logging
import socket
from collections.abc import Callable, Collection, Hashable
from functools import partial
from typing import NamedTuple

from bncd.daemon.io.backlog import Backlog
from bncd.daemon.io.clock import clock
from bncd.daemon.io.detour import PATIENCE, Detour
from bncd.daemon.io.drops import DropCounter
from bncd.daemon.io.loop import PacketLoop, Sender
from bncd.daemon.io.sockets import SocketAddress, bind_beside, fwmark_of, set_fwmark, unmapped
from bncd.daemon.io.udp import Handler, UdpSocket
from bncd.protocol.config import MAX_LATENCY, MAX_PEERS, IpNetwork, Route
from bncd.protocol.node import Node
from bncd.protocol.status import LinkAddress

MAX_TWINS = 3 * MAX_PEERS  # one for each link, and one for each mark
MAX_ROUTES = 1024  # remembered at once; strangers bring theirs too
APART_SECONDS = 10.0  # at least, so that a link that keeps filling its buffer does not keep changing sockets
CONFIRM_UNANSWERED = 1.0  # a peer that is heard but has not answered for longer may not be hearing us
MOVE_LOG_SECONDS = 60.0

_STRANGERS = "strangers"  # all that have no link share a buffer

log = logging.getLogger("bncd")


TunnelRoutes = Callable[[], Collection[IpNetwork]]  # gives the networks that the node routes into its tunnels


class _Need(NamedTuple):
    """What sets a twin apart."""

    dscp: int
    owner: Hashable = None  # a remote address, if the buffer is for that alone


class Senders(dict[Route, Sender]):
    """So that the packet loop reaches a route's socket with no call in between."""

    def __init__(self, choose: Callable[[Route], Sender]) -> None:
        self._choose = choose

    def __missing__(self, route: Route) -> Sender:
        if len(self) >= MAX_ROUTES:
            self.clear()
        sender = self[route] = self._choose(route)
        return sender


class Shared(NamedTuple):
    """What all of a node's sets of sockets have in common."""

    node: Node
    senders: Senders
    sockets: set[socket.socket]  # each must allow it when another is bound to its port
    routes: TunnelRoutes


class Binding(NamedTuple):
    interface: str
    unbound: UdpSocket  # the kernel gives a bound socket all that comes in there, also what is for this one


class PeerSockets:
    def __init__(
        self,
        main: socket.socket,
        shared: Shared,
        dscp: int,
        drops: DropCounter,
        binding: Binding | None = None,
    ) -> None:
        """`dscp` is the mark for peers that have no settings of their own. Raises OSError."""
        self._node, self._senders, self._all_sockets, self._tunnel_routes = shared
        self._drops, self._interface = drops, binding.interface if binding else ""
        self._receive: Handler = partial(self._sort, binding.unbound) if binding else self._node.receive
        self._raw: dict[UdpSocket, socket.socket] = {}
        self._twins: dict[_Need, UdpSocket] = {}
        self._apart: dict[Hashable, float] = {}  # since when, by owner
        self._detours: dict[SocketAddress, Detour] = {}
        self._ways: dict[SocketAddress, LinkAddress] = {}
        self._reviewed_at = self._quiet_until = clock()
        self.main = self._adopt(main, self._receive)
        self.main.spill = self._spill
        self.reconfigure(dscp)

    def start(self, loop: PacketLoop) -> None:
        self._loop = loop
        self._watch(self.main)

    def reconfigure(self, dscp: int) -> None:
        self._dscp = dscp
        self.main.mark(dscp)
        self._learn_ways(clock())
        self._senders.clear()

    def review(self, now: float) -> None:
        """Call it about once a second."""
        self._learn_ways(now)
        for way in self._ways.values():
            if (
                way.is_up
                and way.heard_at >= self._reviewed_at
                and way.unanswered_seconds < CONFIRM_UNANSWERED
            ):
                self.main.confirm(way.route)
        self._reviewed_at = now
        for sock in self._raw:
            sock.review()
        self._review_twins(now)
        self._review_detours(now)
        for sock in (self.main, *self._twins.values()):
            sock.handler = self._usual_handler
        self._senders.clear()

    def retire(self) -> None:
        """Close them while the packet loop goes on."""
        for sock in list(self._raw):
            self._retire(sock, clock())

    def close(self) -> None:
        for sock in self._raw:
            sock.close()

    # Choosing

    def sender_for(self, route: Route) -> Sender:
        if route.remote not in self._ways:
            self._learn_ways(clock())
        send, detour = self._socket_for(route.remote).send, self._detours.get(route.remote)
        return partial(detour.send, send) if detour else send

    def _learn_ways(self, now: float) -> None:
        ways = (way for way in self._node.link_addresses(now) if way.route.interface == self._interface)
        self._ways = {way.route.remote: way for way in ways}

    def _owner(self, remote: SocketAddress) -> Hashable:
        return remote if remote in self._ways else _STRANGERS

    def _need(self, remote: SocketAddress) -> _Need:
        way, owner = self._ways.get(remote), self._owner(remote)
        return _Need(way.config.dscp if way else self._dscp, owner if owner in self._apart else None)

    def _socket_for(self, remote: SocketAddress) -> UdpSocket:
        """The main one has to do if no twin can be opened."""
        need = self._need(remote)
        if need != _Need(self._dscp) and need not in self._twins and len(self._twins) < MAX_TWINS:
            with contextlib.suppress(OSError):
                twin = self._twins[need] = self._open(self.main.address.port, self._usual_handler)
                twin.mark(need.dscp)
                twin.spill = None if need.owner else self._spill
        return self._twins.get(need, self.main)

    def _spill(self, packet: bytes, route: Route) -> bool:
        """A shared buffer is full. A link that has it to itself would gain only a longer queue."""
        if self._ways.keys() == {route.remote}:
            return False
        if (owner := self._owner(route.remote)) not in self._apart:
            self._apart[owner] = clock()
            self._senders.clear()
            self._socket_for(route.remote)
        twin = self._twins.get(self._need(route.remote))
        if twin:
            twin.send([packet], route)
        return twin is not None

    # Keeping the sockets

    def _review_twins(self, now: float) -> None:
        busy = {need.owner for need, sock in self._twins.items() if sock.has_unsent}
        is_clear = None not in busy and not self.main.has_unsent
        for owner, since in list(self._apart.items()):
            has_left = owner not in self._ways and owner != _STRANGERS
            if has_left or (is_clear and owner not in busy and now - since > APART_SECONDS):
                del self._apart[owner]
        needed = {self._need(remote) for remote in (*self._ways, None)} - {_Need(self._dscp)}
        for need in self._twins.keys() - needed:
            self._retire(self._twins.pop(need), now)

    def _review_detours(self, now: float) -> None:
        calls = {remote: way for remote, way in self._ways.items() if not way.is_inbound}
        unanswered = {remote for remote, way in calls.items() if way.unanswered_seconds > PATIENCE}
        for remote, detour in list(self._detours.items()):
            has_failed = remote in unanswered and now - detour.opened_at > PATIENCE
            if has_failed or remote not in calls or not (detour.is_taken or remote in unanswered):
                self._retire(self._detours.pop(remote).socket, now)
            elif detour.is_taken and now - detour.opened_at < 2 * PATIENCE and now >= self._quiet_until:
                self._quiet_until = now + MOVE_LOG_SECONDS
                text = "%s: no answer came to port %d, so the link now runs from port %d"
                log.info(text, calls[remote].peer, self.main.address.port, detour.socket.address.port)
        for remote in filter(self._can_detour, unanswered - self._detours.keys()):
            with contextlib.suppress(OSError):
                self._detours[remote] = Detour(remote, partial(self._open, 0), self._receive, now)
        for remote, detour in self._detours.items():
            detour.socket.mark(calls[remote].config.dscp)

    def _can_detour(self, remote: SocketAddress) -> bool:
        """Where a narrow route covers the peer, only the usual port is kept out of the tunnel."""
        address = unmapped(remote).literal
        return not any(address and address in route for route in self._tunnel_routes() if route.prefixlen)

    @property
    def _usual_handler(self) -> Handler:
        return self._hear_beside_detours if self._detours else self._receive

    def _hear_beside_detours(
        self, packets: list[bytes], route: Route, now: float, waited: float = 0.0
    ) -> None:
        if detour := self._detours.get(route.remote):
            detour.on_usual_port()
        self._receive(packets, route, now, waited)

    def _sort(
        self, unbound: UdpSocket, packets: list[bytes], route: Route, now: float, waited: float = 0.0
    ) -> None:
        if route.remote in self._ways:
            self._node.receive(packets, Route(route.remote, route.local, self._interface), now, waited)
        else:
            unbound.handler(packets, route, now, waited)

    def _open(self, port: int, handler: Handler) -> UdpSocket:
        """On the main socket's address. Raises OSError."""
        main = self._raw[self.main]
        host, _, *scope = main.getsockname()
        sock = self._adopt(bind_beside([(main.family, (host, port, *scope))], [*self._all_sockets]), handler)
        self._watch(sock)
        return sock

    def _adopt(self, raw: socket.socket, handler: Handler) -> UdpSocket:
        if self._interface:
            _bind_to_interface(raw, self._interface)
        if self._all_sockets and (fwmark := fwmark_of(next(iter(self._all_sockets)))):
            set_fwmark(raw, fwmark)
        sock = UdpSocket(raw, handler, self._drops)
        sock.is_timed = self._node.times_arrivals
        sock.forbid_fragments()
        sock.ignore_own_multicast()
        self._raw[sock] = raw
        self._all_sockets.add(raw)
        return sock

    def _watch(self, sock: UdpSocket) -> None:
        backlog = Backlog(sock.read_backlog, lambda: MAX_LATENCY)  # each block names its own latency
        self._loop.watch(sock.descriptor, sock.read, sock.read_errors, backlog)

    def _retire(self, sock: UdpSocket, now: float) -> None:
        self._loop.unwatch(sock.descriptor)
        sock.read(now)
        sock.close()
        self._all_sockets.remove(self._raw.pop(sock))
        self._loop.wake()


def _bind_to_interface(sock: socket.socket, name: str) -> None:
    """Since Linux 5.7 it takes no privilege, once for each socket."""
    try:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name.encode())
    except OSError:
        sock.close()
        raise
