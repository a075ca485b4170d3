"""The sockets from which a destination speaks to --app-target. They lie on loopback while the target does."""

from __future__ import annotations

import socket
from typing import NamedTuple

from bncd.daemon.endpoints.port import Port
from bncd.daemon.io.app_socket import AppSocket
from bncd.daemon.io.sockets import Found, bind_beside, local_choices
from bncd.daemon.io.udp import Handler
from bncd.daemon.settings.values import Address
from bncd.protocol.config import Route

EVERY_ADDRESS = ""  # a socket on it sends from whichever address the host has at that moment
_LOOPBACK = {4: "127.0.0.1", 6: "::1"}


def host_towards(target: Address) -> str:
    """Where to bind a socket that speaks to the target. A name gets loopback until it has been looked up."""
    literal = target.without_interface.literal
    if literal is None:
        return _LOOPBACK[4]
    is_on_this_host = literal.is_loopback or literal.is_unspecified
    return _LOOPBACK[literal.version] if is_on_this_host else EVERY_ADDRESS


class Aim(NamedTuple):
    """All that a socket must know to send to the target."""

    found: Found
    local_host: str  # from `host_towards`
    is_broadcast: bool = False
    interface: int = 0  # for multicast; 0 leaves it to the routes


class Origin:
    """A bound socket that can move to another address of this host, and keeps its port."""

    def __init__(self, sock: socket.socket, host: str | None) -> None:
        self.socket = sock
        self.host = host  # None if the user has named the address, which then never changes

    def move(self, host: str) -> None:
        """Raises OSError, and then stays where it is."""
        address = Address(host, self.socket.getsockname()[1])
        old, self.socket = self.socket, bind_beside(local_choices(address), [self.socket])
        self.host = host
        old.close()


class Outlet:
    """Sends to the target from an origin, and hands what comes back to `handler`. It borrows the origin."""

    __slots__ = ("_aim", "_handler", "_is_listening", "_is_local", "_port", "_route", "origin", "socket")

    def __init__(self, port: Port, origin: Origin, handler: Handler) -> None:
        self._port, self.origin, self._handler = port, origin, handler
        self.socket = AppSocket(origin.socket, handler, port.drops)
        self._aim: Aim | None = None
        self._route: Route | None = None
        self._is_local = self._is_listening = False

    def listen(self) -> None:
        udp, self._is_listening = self.socket, True
        self._port.watch(udp.descriptor, udp.read, udp.read_errors, udp.read_backlog)

    def stop_listening(self) -> None:
        self._is_listening = False
        self._port.loop.unwatch(self.socket.descriptor)

    def send(self, messages: list[bytes], aim: Aim, skip: int, now: float) -> bool:
        """False if this socket cannot reach that address of the target."""
        if aim is not self._aim and not self.follow(aim, now):
            return False
        if self._route:
            self.socket.send(messages, self._route, self._is_local, skip)
        return self._route is not None

    def must_move_for(self, aim: Aim) -> bool:
        return self.origin.host not in (None, aim.local_host)

    def follow(self, aim: Aim, now: float) -> bool:
        """Prepare to send to that address. False if the socket must move, and cannot."""
        if self.must_move_for(aim) and not self._move(aim.local_host, now):
            return False
        self._aim, self._route = aim, self.socket.route_to(*aim.found)
        self._is_local = aim.local_host != EVERY_ADDRESS
        self.socket.aim(is_broadcast=aim.is_broadcast, interface=aim.interface)
        return True

    def _move(self, host: str, now: float) -> bool:
        was_listening = self._is_listening
        if was_listening:
            self.stop_listening()
            self.socket.read(now)
            self._port.loop.wake()
        self.socket.read_errors()
        self.socket.review()
        try:
            self.origin.move(host)
        except OSError as error:
            where = self.socket.address._replace(host=host)
            self._port.warn("move", f"cannot speak to the application from {where}: {error.strerror}", now)
        else:
            self.socket = AppSocket(self.origin.socket, self._handler, self._port.drops)
        if was_listening:
            self.listen()
        return self.origin.host == host
