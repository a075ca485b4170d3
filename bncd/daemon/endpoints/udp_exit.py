"""The endpoints behind --app-target: they speak to the application for the far end's clients."""

from __future__ import annotations

import errno
import resource
import socket
from dataclasses import dataclass
from functools import partial
from itertools import islice

from bncd.daemon.endpoints import udp_clients
from bncd.daemon.endpoints.endpoint import Endpoint, Kind
from bncd.daemon.endpoints.port import Port
from bncd.daemon.endpoints.udp_clients import HEADER_BYTES, IDLE_SECONDS, MAX_CLIENTS, Resting
from bncd.daemon.endpoints.udp_outlet import Origin, Outlet, host_towards
from bncd.daemon.endpoints.udp_target import Target
from bncd.daemon.io import _native
from bncd.daemon.io.drops import reason_of
from bncd.daemon.io.sockets import bind
from bncd.daemon.settings.values import Address
from bncd.protocol.config import Route
from bncd.protocol.status import Delivery

RECENT_SECONDS = 2.0  # a socket that has been idle longer has had no overflow to count
PORTS_TRIED = 32  # the kernel draws them at random, so this finds one while a fifth have rested
SPARE_DESCRIPTORS = 128  # for links, files and HTTP, however many clients there are
MOVED_TOGETHER = 128  # sockets of idle clients that follow the target in one second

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

    def receive(self, delivery: Delivery, messages: list[bytes], now: float) -> None:
        for header, run in _native.group_by_prefix(messages, HEADER_BYTES).items():
            key = delivery.flow, header
            if client := self._clients.get(key) or self._admit(key, len(run), now):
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
        self._follow_target(now)

    @property
    def clients(self) -> int:
        return len(self._clients)

    def stop_accepting(self) -> None:
        for client in self._clients.values():
            client.outlet.stop_listening()
        self._accepting = False

    def close(self) -> None:
        self.target.close()
        self._forget(list(self._clients))

    def _follow_target(self, now: float) -> None:
        """A client whose port is taken at the new address is forgotten, and gets another when it sends."""
        if aim := self.target.aim:
            behind = (key for key, client in self._clients.items() if client.outlet.must_move_for(aim))
            chosen = list(islice(behind, MOVED_TOGETHER))
            self._forget([key for key in chosen if not self._clients[key].outlet.follow(aim, now)])

    def _admit(self, key: _Key, waiting: int, now: float) -> _Client | None:
        """On failure, the `waiting` messages are counted as dropped."""
        if len(key[1]) < HEADER_BYTES:
            self.port.drops.add("malformed", waiting)
            return None
        if len(self._clients) >= MAX_CLIENTS:
            self._evict(now, "the table of clients is full")
        try:
            outlet = Outlet(self.port, self._open_origin(now), partial(self._answer, key))
        except OSError as error:
            is_full = error.errno in (errno.EADDRINUSE, errno.EMFILE)
            self.port.drops.add("too_many_clients" if is_full else reason_of(error.errno), waiting)
            return None
        if self._accepting:
            outlet.listen()
        client = self._clients[key] = _Client(outlet)
        return client

    def _open_origin(self, now: float) -> Origin:
        """On a port at which no answer for an earlier client can still arrive. Raises OSError."""
        most_descriptors, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        host = self.target.aim.local_host if self.target.aim else host_towards(self.target.address)
        for _ in range(PORTS_TRIED):
            sock = bind(Address(host, 0), socket.SOCK_DGRAM)
            # The kernel gives out the lowest free descriptor, so a high one means that few are left.
            is_among_last = sock.fileno() >= most_descriptors - SPARE_DESCRIPTORS
            if not is_among_last and not self._resting_ports.holds(sock.getsockname()[1], now):
                return Origin(sock, host)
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
            client.outlet.stop_listening()
            sock.close()


class FixedUdpExit(Endpoint):
    """All clients share the socket of --app-from, and the latest gets the answers. It borrows the socket."""

    kind = Kind.UDP

    def __init__(self, port: Port, address: Address, origin: Origin) -> None:
        super().__init__(port)
        self.target = Target(port, address)
        self._outlet = Outlet(port, origin, self._answer)
        self._latest: _Key | None = None
        self._outlet.listen()

    def receive(self, delivery: Delivery, messages: list[bytes], now: float) -> None:
        whole = [message for message in messages if len(message) >= HEADER_BYTES]
        self.port.drops.add("malformed", len(messages) - len(whole))
        if whole:
            self._latest = delivery.flow, whole[-1][:HEADER_BYTES]
            self.target.send(whole, self._outlet, HEADER_BYTES, now)

    def tidy(self, now: float) -> None:
        self._outlet.socket.review()
        self.target.review(now)
        if self.target.aim and self._outlet.must_move_for(self.target.aim):
            self._outlet.follow(self.target.aim, now)

    @property
    def clients(self) -> int:
        return int(self._latest is not None)

    def stop_accepting(self) -> None:
        self._outlet.stop_listening()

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
    if not port.reply(
        flow, [header + datagram for datagram in datagrams], arrived, udp_clients.lane_of(header)
    ):
        port.drops.add("no_client", len(datagrams))
