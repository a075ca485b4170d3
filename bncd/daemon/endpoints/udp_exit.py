"""The endpoint behind --app-target: it speaks to the application from one socket for each client."""

from __future__ import annotations

import socket
from dataclasses import dataclass
from functools import partial

from bncd.daemon.endpoints.endpoint import Endpoint, Kind
from bncd.daemon.endpoints.port import Port
from bncd.daemon.endpoints.udp_clients import HEADER_BYTES, IDLE_SECONDS, MAX_CLIENTS, idlest
from bncd.daemon.io import _native
from bncd.daemon.io.drops import reason_of
from bncd.daemon.io.resolver import Resolver
from bncd.daemon.io.sockets import connect, is_loopback, preferred
from bncd.daemon.io.udp import UdpSocket
from bncd.daemon.settings.values import Address
from bncd.protocol.config import Route

RECENT_SECONDS = 2.0  # a socket that has been idle longer has had no overflow to count

_Key = tuple[int, bytes]  # a flow, and the header of one of its clients


@dataclass(slots=True)
class _Client:
    socket: UdpSocket
    active_at: float = 0.0


class UdpExit(Endpoint):
    kind = Kind.UDP

    def __init__(self, port: Port, address: Address) -> None:
        super().__init__(port)
        self._clients: dict[_Key, _Client] = {}
        self._family = socket.AF_INET
        self._target: Route | None = None
        self._is_local = False
        self._accepting = True
        self._failures_seen = 0
        self._resolve(address)

    def retarget(self, address: Address) -> None:
        """A name replaces the old target once it has been looked up, so that nothing falls in between."""
        if address != self._resolver.address:
            self._resolver.close()
            self._resolve(address)

    def deliver(self, flow: int, messages: list[bytes], now: float) -> None:
        target = self._target
        if target is None:
            self.port.drops.add("unresolved", len(messages))
            return
        for header, run in _native.group_by_prefix(messages, HEADER_BYTES).items():
            if client := self._clients.get((flow, header)) or self._admit((flow, header), target, len(run)):
                client.active_at = now
                client.socket.send(run, target, self._is_local, HEADER_BYTES)

    def tidy(self, now: float) -> None:
        idle = []
        for key, client in self._clients.items():
            if now - client.active_at < RECENT_SECONDS:
                client.socket.review()
            elif now - client.active_at > IDLE_SECONDS:
                idle.append(key)
        self._forget(idle)

        failures = self.port.drops["refused"] + self.port.drops["no_route"]
        if failures > self._failures_seen:
            self._resolver.doubt()
        self._failures_seen = failures

    @property
    def clients(self) -> int:
        return len(self._clients)

    def stop_accepting(self) -> None:
        for client in self._clients.values():
            self.port.loop.unwatch(client.socket.descriptor)
        self._accepting = False

    def close(self) -> None:
        self._resolver.close()
        self._forget(list(self._clients))

    def _resolve(self, address: Address) -> None:
        self._resolver = Resolver(address, self._resolved)
        if self._resolver.found:
            self._resolved()

    def _resolved(self) -> None:
        found = self._resolver.found
        if self._target and (self._family, self._target.remote) in found:
            return
        self._forget(list(self._clients))
        self._target = None
        if found:
            self._family, where = preferred(found)
            self._target, self._is_local = Route(where), is_loopback(where)

    def _admit(self, key: _Key, target: Route, waiting: int) -> _Client | None:
        """On failure, the `waiting` messages are counted as dropped."""
        if len(key[1]) < HEADER_BYTES:
            self.port.drops.add("malformed", waiting)
            return None
        if len(self._clients) >= MAX_CLIENTS:
            self._forget(idlest(self._clients))
        try:
            sock = UdpSocket(
                connect(self._family, target.remote), partial(self._answer, key), self.port.drops
            )
        except OSError as error:
            self.port.drops.add(reason_of(error.errno), waiting)
            return None
        if self._accepting:
            self.port.watch(sock.descriptor, sock.read, sock.read_errors, sock.read_backlog)
        client = self._clients[key] = _Client(sock)
        return client

    def _answer(
        self, key: _Key, datagrams: list[bytes], _route: Route, now: float, waited: float = 0.0
    ) -> None:
        flow, header = key
        if self.port.reply(flow, [header + datagram for datagram in datagrams], now - waited):
            self._clients[key].active_at = now
        else:
            self.port.drops.add("no_client", len(datagrams))

    def _forget(self, keys: list[_Key]) -> None:
        for key in keys:
            sock = self._clients.pop(key).socket
            self.port.loop.unwatch(sock.descriptor)
            sock.close()
