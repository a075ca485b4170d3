"""Another source port towards one peer, in case a middlebox drops the usual pair of ports.

While no answer comes, packets leave from the usual port, and some are copied from this one. So a link
that was merely down comes back as it was, and no later. A peer that gets only the copies answers them, as it
would after a NAT's rebinding, and from then on this port alone is used. The node notices none of it.
"""

from __future__ import annotations

from collections.abc import Callable

from bncd.daemon.io.clock import clock
from bncd.daemon.io.loop import Sender
from bncd.daemon.io.sockets import SocketAddress
from bncd.daemon.io.udp import Handler, UdpSocket
from bncd.protocol.config import Route

PATIENCE = 3.0  # seconds without an answer before a port is tried, and for which each is tried
COPY_SECONDS = 0.05  # between copies: enough for a handshake across a harsh link, and no load on a dead one


class Detour:
    def __init__(
        self, remote: SocketAddress, open_socket: Callable[[Handler], UdpSocket], receive: Handler, now: float
    ) -> None:
        """Raises OSError."""
        self.opened_at = now
        self.is_taken = False  # the peer's latest packet came to this port
        self.socket = open_socket(self._hear)
        self._remote, self._receive = remote, receive
        self._copy_at = now

    def send(self, usual: Sender, packets: list[bytes], route: Route, coalesce: bool) -> None:
        if self.is_taken:
            self.socket.send(packets, route, coalesce)
            return
        usual(packets, route, coalesce)
        if (now := clock()) >= self._copy_at:
            self._copy_at = now + COPY_SECONDS
            self.socket.send(packets[-1:], route)

    def on_usual_port(self) -> None:
        """The peer has called the usual port, as after its restart, and takes an answer from no other."""
        self.is_taken = False

    def _hear(self, packets: list[bytes], route: Route, now: float, waited: float = 0.0) -> None:
        self.is_taken |= route.remote == self._remote
        self._receive(packets, route, now, waited)
