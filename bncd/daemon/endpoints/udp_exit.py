"""The endpoints behind --app-target: they speak to the application for the far end's clients."""

from __future__ import annotations

import errno
import resource
import socket
from dataclasses import dataclass
from functools import partial

from bncd.daemon.endpoints import udp_clients
from bncd.daemon.endpoints.endpoint import Endpoint, Kind
from bncd.daemon.endpoints.port import Port
from bncd.daemon.endpoints.udp_clients import HEADER_BYTES, IDLE_SECONDS, MAX_CLIENTS, Resting
from bncd.daemon.endpoints.udp_target import Outlet, Target
from bncd.daemon.io import _native
from bncd.daemon.io.app_socket import AppSocket
from bncd.daemon.io.drops import reason_of
from bncd.daemon.io.sockets import bind
from bncd.daemon.settings.values import Address
from bncd.protocol.config import Route

RECENT_SECONDS = 2.0  # a socket that has been idle longer has had no overflow to count
PORTS_TRIED = 32  # the kernel draws them at random, so this finds one while a fifth have rested
SPARE_DESCRIPTORS = 128  # for links, files and HTTP, however many clients there are

_ANY_PORT = Address("", 0)  # bound to no address, it sends from whichever the host has at that moment
_Key = tuple[int, bytes]  # a flow, and the header of one of its clients


@dataclass(slots=True)
class _Client(udp_clients.Client):
    outlet: Outlet


class UdpExit(Endpoint):
    """Each client has a socket of its own, so the port that an answer comes to says whose it is."""

    kind = Kind.UDP

    def __init__(self, port: Port, address: Address, resting_ports: Resting) -> None:
        super().__init__(port)
        self.target = Target(port, address)
        self._clients: dict[_Key, _Client] = {}
        self._resting_ports = resting_ports
        self._accepting = True

    def deliver(self, flow: int, messages: list[bytes], now: float) -> None:
        for header, run in _native.group_by_prefix(messages, HEADER_BYTES).items():
            if client := self._clients.get((flow, header)) or self._admit((flow, header), len(run), now):
                client.active_at = now
                client.turns += 1
                self.target.send(run, client.outlet, HEADER_BYTES, now)

    def tidy(self, now: float) -> None:
        idle = []
        for key, client in self._clients.items():
            if now - client.active_at < RECENT_SECONDS:
                client.outlet.socket.review()
            elif now - client.active_at > IDLE_SECONDS:
                idle.append(key)
        self._forget(idle)
        self._resting_ports.tidy(now)
        self.target.review(now)

    @property
    def clients(self) -> int:
        return len(self._clients)

    def stop_accepting(self) -> None:
        for client in self._clients.values():
            self.port.loop.unwatch(client.outlet.socket.descriptor)
        self._accepting = False

    def close(self) -> None:
        self.target.close()
        self._forget(list(self._clients))

    def _admit(self, key: _Key, waiting: int, now: float) -> _Client | None:
        """On failure, the `waiting` messages are counted as dropped."""
        if len(key[1]) < HEADER_BYTES:
            self.port.drops.add("malformed", waiting)
            return None
        if len(self._clients) >= MAX_CLIENTS:
            self._evict(now, "the table of clients is full")
        try:
            sock = AppSocket(self._open_socket(now), partial(self._answer, key), self.port.drops)
        except OSError as error:
            is_full = error.errno in (errno.EADDRINUSE, errno.EMFILE)
            self.port.drops.add("too_many_clients" if is_full else reason_of(error.errno), waiting)
            return None
        if self._accepting:
            self.port.watch(sock.descriptor, sock.read, sock.read_errors, sock.read_backlog)
        client = self._clients[key] = _Client(Outlet(sock))
        return client

    def _open_socket(self, now: float) -> socket.socket:
        """On a port at which no answer for an earlier client can still arrive. Raises OSError."""
        most_descriptors, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        for _ in range(PORTS_TRIED):
            sock = bind(_ANY_PORT, socket.SOCK_DGRAM)
            # The kernel gives out the lowest free descriptor, so a high one means that few are left.
            is_among_last = sock.fileno() >= most_descriptors - SPARE_DESCRIPTORS
            if not is_among_last and not self._resting_ports.holds(sock.getsockname()[1], now):
                return sock
            sock.close()
            if is_among_last:
                self._evict(now, f"the process may open only {most_descriptors} files (ulimit -n)")
        raise OSError(errno.EADDRINUSE, "no port has rested")

    def _answer(
        self, key: _Key, datagrams: list[bytes], route: Route, now: float, waited: float = 0.0
    ) -> None:
        if self.target.accepts(route, len(datagrams), now):
            self._clients[key].active_at = now
            _reply(self.port, key, datagrams, now - waited)

    def _evict(self, now: float, cause: str) -> None:
        self._forget(udp_clients.evict(self._clients, self.port, now, cause))

    def _forget(self, keys: list[_Key]) -> None:
        for key in keys:
            client = self._clients.pop(key)
            sock = client.outlet.socket
            self._resting_ports.add(sock.address.port, client.active_at)
            self.port.loop.unwatch(sock.descriptor)
            sock.close()


class FixedUdpExit(Endpoint):
    """All clients share the socket of --app-from, and the latest gets the answers. It borrows the socket."""

    kind = Kind.UDP

    def __init__(self, port: Port, address: Address, sock: socket.socket) -> None:
        super().__init__(port)
        self.target = Target(port, address)
        self._socket = udp = AppSocket(sock, self._answer, port.drops)
        self._outlet = Outlet(udp)
        self._latest: _Key | None = None
        port.watch(udp.descriptor, udp.read, udp.read_errors, udp.read_backlog)

    def deliver(self, flow: int, messages: list[bytes], now: float) -> None:
        whole = [message for message in messages if len(message) >= HEADER_BYTES]
        self.port.drops.add("malformed", len(messages) - len(whole))
        if whole:
            self._latest = flow, whole[-1][:HEADER_BYTES]
            self.target.send(whole, self._outlet, HEADER_BYTES, now)

    def tidy(self, now: float) -> None:
        self._socket.review()
        self.target.review(now)

    @property
    def clients(self) -> int:
        return int(self._latest is not None)

    def stop_accepting(self) -> None:
        self.port.loop.unwatch(self._socket.descriptor)

    def close(self) -> None:
        self.target.close()
        self.stop_accepting()

    def _answer(self, datagrams: list[bytes], route: Route, now: float, waited: float = 0.0) -> None:
        if not self.target.accepts(route, len(datagrams), now):
            return
        if self._latest:
            _reply(self.port, self._latest, datagrams, now - waited)
        else:
            self.port.drops.add("no_client", len(datagrams))


def _reply(port: Port, client: _Key, datagrams: list[bytes], arrived: float) -> None:
    flow, header = client
    if not port.reply(flow, [header + datagram for datagram in datagrams], arrived):
        port.drops.add("no_client", len(datagrams))
