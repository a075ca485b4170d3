"""Ends the TCP connections that enter an interface, with no firewall rule and no listening port.

Each node makes a *stand-in*: a socket that connects out through the interface, so that the node reads its
packets. The node gives them the far application's address and port and writes them back, and does the
reverse with the local application's. The host thus sees just what plain packets would have been, on the same
interface, and its routes, firewall and NAT treat them alike.

At the server's node the stand-in's SYN becomes the client's. At the client's node it is dropped, and the
stand-in is given the client's SYN once the server has accepted. TCP takes that for a simultaneous open,
and answers as a listener would.
"""

from __future__ import annotations

import contextlib
import errno
import os
import socket
from collections import OrderedDict, deque
from collections.abc import Sequence
from typing import Protocol

from bncd.daemon.endpoints.endpoint import Kind
from bncd.daemon.endpoints.ip.packets import lane_of
from bncd.daemon.endpoints.tcp import segments
from bncd.daemon.endpoints.tcp.connection import Connection, Owner, prepare
from bncd.daemon.endpoints.tcp.forwarding import explain
from bncd.daemon.endpoints.tcp.segments import ACK, RST, SYN
from bncd.daemon.io.tun import TunDevice
from bncd.daemon.settings.values import PEER_PORT, Address
from bncd.protocol.status import Delivery
from bncd.reliable.carrier import Way
from bncd.reliable.messages import Reason
from bncd.reliable.stream import Stream

# Stand-ins connect to this port, so that no application's connection can have the same ends as one of them.
STAND_IN_PORT = PEER_PORT
UNSCALED_WINDOW = 65_535
OPENING_SECONDS = 4.0
SPEAKING_SECONDS = 0.5  # in which a stand-in's SYN shows, unless a firewall stops it
REFUSED_SECONDS = 10.0  # the map may be behind after an outage, so a far end's right is doubted for a while
LINGER_SECONDS = 2.0  # in which the last packets of a closed connection are still rewritten
MAX_REMEMBERED = 4096  # closed connections, and SYNs that go as plain packets
ALERTS = 3  # a second apart, since a node that has just started may not know this one's address yet
MAX_PACKET_BYTES = 65_535

_CAUSES = {
    Reason.DECLINED: "the far end does not split them; give it --tcp split too",
    Reason.FULL: "a node has as many as it can hold, or may open no more files (ulimit -n)",
    Reason.UNANSWERED: "the far end does not answer in time",
}


class Interface(Protocol):
    """What splitting needs of the IP endpoint."""

    device: TunDevice

    def ways_to(self, packet: bytes) -> Sequence[Way]: ...

    def admits(self, delivery: Delivery, packet: bytes, now: float) -> bool: ...

    def send_plain(self, packet: bytes, now: float) -> None: ...


class Splitter:
    def __init__(self, owner: Owner, interface: Interface) -> None:
        self.owner, self.interface = owner, interface
        self.is_on = False  # while it is off, connections that are split already go on
        self._by_ends: dict[bytes, SplitConnection] = {}  # each under those of both sockets' packets
        self._closed: deque[tuple[float, SplitConnection]] = deque()
        self._plain: OrderedDict[tuple[bytes, int], None] = OrderedDict()  # ends, and first sequence number
        self._alerts: deque[tuple[bytes, int]] = deque(maxlen=MAX_REMEMBERED)  # ends, and how often yet

    @property
    def is_needed(self) -> bool:
        return self.is_on or bool(self._by_ends)

    def use(self, interface: Interface, *, is_on: bool) -> None:
        """Takes the endpoint of the same device after a reload."""
        self.interface, self.is_on = interface, is_on

    def divert(self, packet: bytes, now: float) -> bool:
        """Takes a packet from the interface. Returns False if it is to go on as it is."""
        ends = segments.ends_of(packet)
        if ends is None:
            return self._divert_error(packet)
        connection = self._by_ends.get(ends)
        if connection and connection.take(packet, ends, now):
            return True
        is_first = segments.flags_of(packet) & (SYN | ACK | RST) == SYN
        return is_first and self.is_on and self._open(packet, ends, now)

    def answer(self, stream: Stream, delivery: Delivery, now: float) -> Connection | Reason:
        """Takes a stream whose request is the ends of the client's SYN."""
        if not self.is_on or len(stream.request) not in (segments.IPV4_ENDS, segments.IPV6_ENDS):
            return Reason.DECLINED
        ends = segments.mirrored(stream.request)
        if not self.interface.admits(delivery, segments.bare_segment(stream.request, SYN), now):
            return Reason.FORBIDDEN
        if not self._is_free(ends):
            return Reason.UNREACHABLE
        if self.owner.port.kernel_routes.is_used:  # a member is then sent to by its address
            stream.follow(next(iter(self.ways_of(ends)), stream.way))
        elif delivery.origin:
            stream.follow(delivery.origin)
        sock = self._stand_in(ends, now, scales=True)
        return sock if isinstance(sock, Reason) else self._add(ServerSide(self, sock, ends, stream, now))

    def tidy(self, now: float) -> None:
        while self._closed and self._closed[0][0] < now - LINGER_SECONDS:
            self.forget(self._closed.popleft()[1])
        for ends, left in [self._alerts.popleft() for _ in range(len(self._alerts))]:
            self.interface.send_plain(segments.bare_segment(ends, ACK), now)
            if left > 1:
                self._alerts.append((ends, left - 1))

    def flush(self, now: float) -> None:
        """Passes on the resets of connections just closed, when nothing reads the interface any more."""
        with contextlib.suppress(OSError):
            for _ in range(MAX_REMEMBERED):
                if not self.divert(os.read(self.interface.device.descriptor, MAX_PACKET_BYTES), now):
                    self.owner.port.drops.add_routine("no_client")

    # For its connections

    def write(self, packet: bytes) -> None:
        try:
            os.write(self.interface.device.descriptor, packet)
        except OSError:
            self.owner.port.drops.add("no_route")

    def ways_of(self, ends: bytes) -> Sequence[Way]:
        """The far ends that could take a segment with these ends, the best first."""
        return self.interface.ways_to(segments.bare_segment(ends, ACK))

    def leave_plain(self, syn: bytes, ends: bytes) -> None:
        """Lets this SYN pass when the client repeats it."""
        self._plain[ends, segments.sequence_of(syn)] = None
        if len(self._plain) > MAX_REMEMBERED:
            self._plain.popitem(last=False)

    def alert_far_application(self, ends: bytes) -> None:
        """Its node has forgotten the connection. It answers a stray segment, and this host resets that."""
        self._alerts.append((ends, ALERTS))

    def linger(self, connection: SplitConnection, now: float) -> None:
        self._closed.append((now, connection))
        if len(self._closed) > MAX_REMEMBERED:
            self.forget(self._closed.popleft()[1])

    def forget(self, connection: SplitConnection) -> None:
        for ends in (connection.ends, connection.own_ends):
            if self._by_ends.get(ends) is connection:
                del self._by_ends[ends]

    def explain_plain(self, reason: Reason, now: float, cause: str = "") -> str:
        """Returns the outcome to count. For any other reason, the plain packets will show what is wrong."""
        if cause := cause or _CAUSES.get(reason, ""):
            self.owner.port.warn(
                f"plain: {cause}", f"TCP connections go as plain packets, since {cause}", now
            )
        return "plain"

    def _open(self, syn: bytes, ends: bytes, now: float) -> bool:
        options = segments.options_of(syn)
        if (ends, segments.sequence_of(syn)) in self._plain or options & segments.SIGNATURES:
            return False
        ways = self.interface.ways_to(syn)
        if not ways or not self._is_free(ends):
            return False
        sock = self._stand_in(ends, now, scales=segments.WINDOW_SCALE in options)
        if isinstance(sock, Reason):
            self.leave_plain(syn, ends)
            self.owner.port.connections[self.explain_plain(sock, now)] += 1
            return False
        self.owner.adopt(self._add(ClientSide(self, sock, ends, syn, ways[0], now)))
        return True

    def _is_free(self, ends: bytes) -> bool:
        earlier = self._by_ends.get(ends)
        return ends[-2:] != STAND_IN_PORT.to_bytes(2) and (earlier is None or earlier.is_closed)

    def _stand_in(self, ends: bytes, now: float, *, scales: bool) -> socket.socket | Reason:
        """It is bound to the interface, so that no route can lead it to a real host."""
        family = socket.AF_INET if len(ends) == segments.IPV4_ENDS else socket.AF_INET6
        try:
            with contextlib.ExitStack() as undo:
                sock = prepare(undo.enter_context(socket.socket(family)))
                if not self.owner.has_room_for(sock):
                    return Reason.FULL
                sock.setsockopt(
                    socket.SOL_SOCKET, socket.SO_BINDTODEVICE, self.interface.device.name.encode()
                )
                if not scales:
                    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_WINDOW_CLAMP, UNSCALED_WINDOW)
                with contextlib.suppress(BlockingIOError):
                    sock.connect((segments.part(ends)[1].host, STAND_IN_PORT))
                undo.pop_all()
        except OSError as error:
            self.explain_plain(
                Reason.UNREACHABLE, now, f"this node gets no socket for them: {error.strerror}"
            )
            return Reason.FULL if error.errno == errno.EMFILE else Reason.UNREACHABLE
        return sock

    def _add(self, connection: SplitConnection) -> SplitConnection:
        self._by_ends[connection.ends] = self._by_ends[connection.own_ends] = connection
        return connection

    def _divert_error(self, packet: bytes) -> bool:
        """An ICMP error about a rewritten packet, such as that it is too large, is for the stand-in."""
        quoted = segments.quoted_ends(packet)
        connection = self._by_ends.get(segments.mirrored(quoted)) if quoted else None
        if connection is None or connection.is_closed:
            return False
        self.write(segments.with_quoted_ends(packet, connection.own_ends))
        return True


class SplitConnection(Connection):
    opening_seconds = OPENING_SECONDS

    def __init__(self, splitter: Splitter, sock: socket.socket, ends: bytes, now: float) -> None:
        """`ends` are those of the local application's packets."""
        local, remote = segments.part(ends)
        super().__init__(splitter.owner, f"between {local} and {remote}", now)
        self.ends = ends
        self.own_ends = segments.join(Address(*sock.getsockname()[:2]), remote._replace(port=STAND_IN_PORT))
        self._splitter = splitter
        self._inward, self._to_stand_in = segments.mirrored(ends), segments.mirrored(self.own_ends)
        self._sample = segments.bare_segment(self._inward, ACK)
        self._marking = b""  # the first bytes of the application's packets, which hold their DSCP
        self._has_spoken = False  # the stand-in's SYN has shown on the interface
        self._doubted: tuple[Delivery, float] | None = None  # what was refused, and since when
        self._use_socket(sock)

    def take(self, packet: bytes, ends: bytes, now: float) -> bool:
        """Returns False for a packet that belongs to a later connection with the same ends."""
        flags, is_own = segments.flags_of(packet), ends == self.own_ends
        if self.is_closed and flags & (RST if is_own else SYN | RST):
            self._splitter.forget(self)
            if not is_own:
                return False
        if not is_own:
            self._from_application(packet)
        elif not (self.is_closed and flags & SYN):
            self._from_stand_in(packet, now)
        return True

    def on_news(self, delivery: Delivery, now: float) -> None:
        """Bytes move only while the same sender's plain packets would be taken."""
        is_over = self._stream is not None and self._stream.ending is not None
        if not is_over:
            self._is_held = not self._splitter.interface.admits(delivery, self._sample, now)
            self._doubted = (self._doubted or (delivery, now)) if self._is_held else None
        self._advance(now)

    def tidy(self, now: float) -> None:
        if self._doubted:
            self.on_news(self._doubted[0], now)
        if self.is_closed:
            return
        self._follow_client()
        if self._doubted and now - self._doubted[1] > REFUSED_SECONDS:
            self.close(Reason.FORBIDDEN, now)
        elif not self._has_spoken and now - self._began > SPEAKING_SECONDS:
            name = self._splitter.interface.device.name
            cause = f"a firewall stops this node's own TCP to port {STAND_IN_PORT} on {name}"
            self._splitter.explain_plain(Reason.UNREACHABLE, now, cause)
            self.close(Reason.UNREACHABLE, now)
        else:
            super().tidy(now)

    def _follow_client(self) -> None:
        """A hub's client that has restarted has a new flow, and says there that it has forgotten this."""
        stream = self._stream
        if stream and isinstance(stream.way, int):
            ways = self._splitter.ways_of(self.ends)
            if ways and isinstance(ways[0], int) and stream.way not in ways:
                stream.follow(ways[0])

    def _from_application(self, packet: bytes) -> None:
        if packet[:2] != self._marking and self._stream:
            self._marking = packet[:2]
            self._stream.prioritise(lane_of(Kind.IP + packet).priority)
        self._splitter.write(segments.with_ends(packet, self._to_stand_in))

    def _from_stand_in(self, packet: bytes, _now: float) -> None:
        self._has_spoken = True
        self._splitter.write(segments.with_ends(packet, self._inward))

    def _on_connected(self, now: float) -> None:
        if self._has_spoken:
            super()._on_connected(now)
        else:  # a NAT rule has led it elsewhere
            self.close(Reason.UNREACHABLE, now)

    def _conclude(self, reason: Reason, now: float) -> str:
        self._splitter.linger(self, now)
        if not self._is_connected:
            return self._conclude_unopened(reason, now)
        if reason is Reason.FORGOTTEN:
            self._splitter.alert_far_application(self.ends)
        if reason in (Reason.REFUSED, Reason.UNREACHABLE):  # the client's own handshake has failed
            return "reset"
        return explain(self._owner, self.label, reason, now)

    def _conclude_unopened(self, reason: Reason, _now: float) -> str:
        return "refused" if reason is Reason.REFUSED else "plain"


class ServerSide(SplitConnection):
    def __init__(
        self, splitter: Splitter, sock: socket.socket, ends: bytes, stream: Stream, now: float
    ) -> None:
        super().__init__(splitter, sock, ends, now)
        self._stream = stream


class ClientSide(SplitConnection):
    """Until its stand-in has answered the client, the connection can still go on as plain packets."""

    def __init__(
        self, splitter: Splitter, sock: socket.socket, ends: bytes, syn: bytes, way: Way, now: float
    ) -> None:
        super().__init__(splitter, sock, ends, now)
        self._syn, self._way = syn, way
        self._is_introduced = self._has_answered = False

    def _from_application(self, packet: bytes) -> None:
        if self._is_introduced:
            super()._from_application(packet)
        elif segments.flags_of(packet) & SYN:  # the client may have begun anew
            self._syn = packet

    def _from_stand_in(self, packet: bytes, now: float) -> None:
        flags = segments.flags_of(packet)
        if flags & (SYN | ACK) == SYN:
            self._has_spoken = True
            self._open_stream(now)
        elif flags & SYN:
            self._has_answered = True
            offered = segments.options_of(self._syn)  # unlike a listener, it offers all options that it knows
            super()._from_stand_in(segments.with_options(packet, offered), now)
        else:
            super()._from_stand_in(packet, now)

    def _open_stream(self, now: float) -> None:
        if self._stream is None and self._owner.streams.is_full:
            self.close(Reason.FULL, now)
        elif self._stream is None:
            self._stream = self._owner.streams.open(self._way, self.ends, self, now)

    def _advance(self, now: float) -> None:
        stream = self._stream
        is_accepted = stream and (stream.is_accepted or stream.ending is Reason.RESET)
        if is_accepted and not (self._is_introduced or self._is_held):
            self._is_introduced = True
            self._from_application(self._syn)
        super()._advance(now)

    def _settle(self, stream: Stream, now: float) -> None:
        """A server that accepts and resets at once is passed on as such, when the handshake is done."""
        if self._is_connected or not self._is_introduced:
            super()._settle(stream, now)

    def _conclude_unopened(self, reason: Reason, now: float) -> str:
        if reason is Reason.REFUSED or self._has_answered:
            acknowledged = segments.sequence_of(self._syn) + 1
            self._splitter.write(segments.bare_segment(self._inward, RST | ACK, acknowledged))
            return reason.name.lower()
        self._splitter.forget(self)
        self._splitter.leave_plain(self._syn, self.ends)
        self._splitter.interface.send_plain(self._syn, now)
        return self._splitter.explain_plain(reason, now)
