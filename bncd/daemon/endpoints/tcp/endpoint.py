"""The endpoint for reliable streams. Both ends of every tunnel have one, if only to turn streams down."""

from __future__ import annotations

import os
import resource
import select
import socket
from collections.abc import Callable
from functools import partial

from bncd.daemon.endpoints.endpoint import Endpoint, Kind
from bncd.daemon.endpoints.ip.endpoint import TunEndpoint
from bncd.daemon.endpoints.port import Port
from bncd.daemon.endpoints.tcp import forwarding
from bncd.daemon.endpoints.tcp.connection import Connection
from bncd.daemon.endpoints.tcp.forwarding import Listener, TargetConnection
from bncd.daemon.endpoints.tcp.splitting import SplitConnection, Splitter
from bncd.daemon.endpoints.udp_exit import SPARE_DESCRIPTORS
from bncd.daemon.io.clock import clock
from bncd.daemon.io.resolver import Resolver
from bncd.daemon.settings.values import Address
from bncd.protocol.status import Delivery
from bncd.reliable.buffers import Memory
from bncd.reliable.messages import Reason
from bncd.reliable.stream import Stream
from bncd.reliable.table import StreamTable

MAX_EVENTS = 128  # in one wake-up
OUTCOMES = (*(reason.name.lower() for reason in Reason), "plain")


class TcpEndpoint(Endpoint):
    """It outlasts a reload, and so do its connections. Its sockets share an epoll, made only when needed."""

    kind = Kind.TCP

    def __init__(self, port: Port, memory: Memory) -> None:
        super().__init__(port)
        self.streams: StreamTable[Connection] = StreamTable(
            port.carrier, port.timers, memory, os.urandom, clock()
        )
        self._connections: dict[Connection, None] = {}
        self._listener: Listener | None = None
        self._target: Resolver | None = None
        self._splitter: Splitter | None = None
        self._interface: TunEndpoint | None = None
        self._epoll: select.epoll | None = None
        self._handlers: dict[int, Callable[[int, float], None]] = {}  # by descriptor

    # Settings

    def listen(self, sock: socket.socket | None) -> None:
        if self._listener and self._listener.socket is not sock:
            self._listener.close()
            self._listener = None
        if sock and not self._listener:
            self._listener = Listener(self, sock)

    def aim(self, target: Address | None) -> None:
        if self._target and self._target.address != target:
            self._target.close()
            self._target = None
        if target and not self._target:
            self._target = Resolver(target, self._on_resolved)

    def split(self, interface: TunEndpoint | None, *, is_on: bool) -> None:
        """Connections that are split end with their interface."""
        if self._splitter and (interface is None or interface.device is not self._splitter.interface.device):
            self._splitter.use(self._splitter.interface, is_on=False)
            for connection in [each for each in self._connections if isinstance(each, SplitConnection)]:
                connection.close(Reason.STOPPED, clock())
                self._splitter.flush(clock())
            self._splitter = None
        if interface and (is_on or (self._splitter and self._splitter.is_needed)):
            self._splitter = self._splitter or Splitter(self, interface)
            self._splitter.use(interface, is_on=is_on)
            interface.divert_to(self._splitter.divert)

    # As an endpoint

    def receive(self, delivery: Delivery, messages: list[bytes], now: float) -> None:
        way_back, sender = "" if delivery.is_reply else delivery.flow, delivery._replace(messages=[])
        for connection in self.streams.receive(messages, way_back, partial(self._answer, sender, now), now):
            connection.on_news(sender, now)
        self.port.loop.wake()

    def tidy(self, now: float) -> None:
        for connection in list(self._connections):
            connection.tidy(now)
        if self._listener:
            self._listener.accept(now)
        if self._splitter:
            self._splitter.tidy(now)
        for reason, count in self.streams.take_drops().items():
            (self.port.drops.add if reason == "malformed" else self.port.drops.add_routine)(reason, count)
        if self._epoll or self._splitter:
            self.port.loop.wake()
        self._close_idle_epoll()

    def stop_accepting(self) -> None:
        """No stream outlasts its node, so each is reset while the far end can still be told."""
        self.listen(None)
        self.aim(None)
        self.split(None, is_on=False)
        for connection in list(self._connections):
            connection.close(Reason.STOPPED, clock())
        self.port.loop.wake()

    def close(self) -> None:
        self.stop_accepting()
        self.streams.stop()
        self._close_idle_epoll()

    @property
    def open_connections(self) -> int:
        return len(self._connections)

    # For its connections

    def watch(self, sock: socket.socket, on_ready: Callable[[int, float], None]) -> None:
        """Each change of the socket's state is told once."""
        if self._epoll is None:
            self._epoll = select.epoll()
            self.port.loop.watch(self._epoll.fileno(), partial(self._serve, self._epoll))
        self._epoll.register(sock, select.EPOLLIN | select.EPOLLOUT | select.EPOLLET)
        self._handlers[sock.fileno()] = on_ready

    def unwatch(self, sock: socket.socket) -> None:
        if self._epoll:
            self._epoll.unregister(sock)
            del self._handlers[sock.fileno()]

    def adopt(self, connection: Connection) -> None:
        self._connections[connection] = None

    def retire(self, connection: Connection, outcome: str) -> None:
        del self._connections[connection]
        self.port.connections[outcome] += 1

    def has_room_for(self, sock: socket.socket) -> bool:
        return not self.streams.is_full and self.has_descriptor_for(sock)

    def has_descriptor_for(self, sock: socket.socket) -> bool:
        """The kernel gives out the lowest free descriptor, so a high one means that few are left."""
        return sock.fileno() < resource.getrlimit(resource.RLIMIT_NOFILE)[0] - SPARE_DESCRIPTORS

    def _answer(self, delivery: Delivery, now: float, stream: Stream) -> Connection | Reason:
        outcome: Connection | Reason
        if stream.request != forwarding.REQUEST:
            outcome = self._splitter.answer(stream, delivery, now) if self._splitter else Reason.DECLINED
        elif self._target is None or delivery.is_reply:
            outcome = Reason.DECLINED
        elif not forwarding.is_permitted(self, delivery, now):
            outcome = Reason.FORBIDDEN
        else:
            outcome = (
                Reason.FULL if self.streams.is_full else TargetConnection(self, stream, self._target, now)
            )
        if not isinstance(outcome, Reason):
            self.adopt(outcome)
        elif stream.request == forwarding.REQUEST:
            cause = "this node has no --tcp-target in this tunnel" if outcome is Reason.DECLINED else ""
            self.port.connections[forwarding.explain(self, "from the far end", outcome, now, cause)] += 1
        else:
            self.port.connections["plain"] += 1
        return outcome

    def _on_resolved(self) -> None:
        self.tidy(clock())
        self.port.loop.wake()

    def _serve(self, epoll: select.epoll, now: float) -> bool:
        # A handler may close another's socket, and a new socket may then get its descriptor.
        ready = [(each, self._handlers[each], events) for each, events in epoll.poll(0, MAX_EVENTS)]
        for descriptor, handler, events in ready:
            if self._handlers.get(descriptor) is handler:
                handler(events, now)
        return len(ready) == MAX_EVENTS

    def _close_idle_epoll(self) -> None:
        if self._epoll and not self._handlers:
            self.port.loop.unwatch(self._epoll.fileno())
            self._epoll.close()
            self._epoll = None
