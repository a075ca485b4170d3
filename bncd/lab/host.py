"""One protocol node in virtual time, run as the daemon would run it."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from hashlib import sha256
from random import Random
from typing import Literal, NamedTuple, Protocol

from bncd.protocol.config import NodeConfig, Route
from bncd.protocol.context import FirstNumbers
from bncd.protocol.discovery import Segment
from bncd.protocol.lane import FIRST_LANE, Lane
from bncd.protocol.node import Node
from bncd.protocol.state import State
from bncd.protocol.status import NodeStatus

PORT, GROUP_PORT = 4256, 4258
LEAST_STEP = 1e-6  # as on a real clock, a wake-up never takes no time
MOST_POLLS_AT_ONCE = 10_000  # a node that asks for more would keep a real core busy with nothing
SOCKET_PACKETS = 2000  # about what the daemon's socket buffers hold
RUN_SECONDS = 0.01  # packets that came further apart are not handed over as one run


class _Submission(NamedTuple):
    tunnel: str
    lane: Lane
    to: str = ""


class _Announcer(NamedTuple):
    far: str


# A peer, its announcements or an interface's group frames; or the application, which sends or answers a flow.
_Origin = Route | _Announcer | Literal["group"] | _Submission | int


class _Run(NamedTuple):
    origin: _Origin
    since: float
    items: list[bytes]


class Arrival(NamedTuple):
    """One delivered message."""

    tunnel: str
    flow: int
    message: bytes
    is_reply: bool
    origin: str | None = None


class World(Protocol):
    """What a host needs of the network around it."""

    now: float
    rng: Random

    def at(self, moment: float, action: Callable[[], object]) -> None: ...

    def send(self, sender: Host, packet: bytes, route: Route) -> None: ...

    def announce(self, sender: Host, packet: bytes, neighbours: Collection[str]) -> None: ...

    def radio_of(self, sender: Host, route: Route) -> int: ...


class Interface:
    """One on which a host discovers its neighbours."""

    hardware = b""

    def __init__(self, network: World, host: Host, name: str) -> None:
        self.address, self.group_route = host.name.encode(), Route((name, GROUP_PORT))
        self.is_listening = False
        self.neighbours: list[str] = []  # the far ends of its links
        self._network, self._host = network, host

    @property
    def port(self) -> int:
        return self._host.port

    def broadcast(self, packet: bytes) -> None:
        self._network.announce(self._host, packet, self.neighbours)

    def listen(self, is_wanted: bool) -> None:
        self.is_listening = is_wanted

    def reaches(self, route: Route) -> bool:
        return route.remote[0] in self.neighbours

    def introduce(self, address: bytes, hardware: bytes) -> None:
        """Does nothing, since modelled links have no hardware addresses."""


class Host:
    """Its name is its address, and its peers are named likewise.

    As in the daemon, what arrives waits in a socket until the node wakes, and is then handed over in runs.
    """

    def __init__(self, network: World, name: str, config: NodeConfig, first: FirstNumbers | None) -> None:
        self.name, self.config = name, config
        self.port = PORT
        self.state = State(sha256(name.encode()).digest()[:8])  # which a restart keeps
        self.node: Node | None = None
        self.on_delivery: Callable[[Arrival], None] = lambda _: None
        self.log: list[str] = []
        self.interfaces: dict[str, Interface] = {}
        self._segments: dict[Interface, Segment] = {}
        self._polls_at_once = 0
        self.overflows = 0  # packets and messages that found the sockets full
        self._network, self._first = network, first
        self._alarm = math.inf
        self._frozen_until = -math.inf
        self._waiting: list[_Run] = []
        self._waiting_count = 0

    def start(self) -> None:
        self.kill()
        self.state = replace(self.state, run=self.state.run + 1)
        now, entropy = self._network.now, self._network.rng.randbytes
        self.node = Node(self.config, now, entropy, first=self._first, state=self.state)
        if not self.config.keeps_map:  # a member is left to find out by itself, as behind a bridge
            self.node.ask_for_radios(partial(self._network.radio_of, self))
        self._segments = {each: self.node.discovery.join(each, now) for each in self.interfaces.values()}
        self._locate_peers(self.node)

    def discover(self, name: str, far: str) -> None:
        """Puts the link to this far end on the interface of this name, and announces the member there."""
        interface = self.interfaces.setdefault(name, Interface(self._network, self, name))
        interface.neighbours.append(far)
        if self.node and interface not in self._segments:
            self._segments[interface] = self.node.discovery.join(interface, self._network.now)
            self._wake_at(self._network.now)

    def kill(self) -> None:
        self.node, self._waiting, self._waiting_count = None, [], 0
        for interface in self.interfaces.values():
            interface.listen(False)

    def freeze(self, seconds: float) -> None:
        """Stop the process for a while. What comes meanwhile waits, as far as the sockets hold it."""
        self._frozen_until = self._network.now + seconds
        self._network.at(self._frozen_until, self.poll)

    def reconfigure(self, config: NodeConfig) -> None:
        self.config = config
        if self.node:
            self.node.reconfigure(config, self._network.now)
            self._locate_peers(self.node)

    def status(self) -> NodeStatus:
        assert self.node, "the host is down"
        return self.node.status(self._network.now)

    def submit(self, tunnel: str, message: bytes, lane: Lane = FIRST_LANE) -> None:
        if self._arrive(_Submission(tunnel, lane), message):
            self.poll()

    def route(self, tunnel: str, message: bytes, lane: Lane, to: str) -> None:
        """Sends to a member, as an IP endpoint does."""
        if self._arrive(_Submission(tunnel, lane, to), message):
            self._wake_at(self._network.now)  # the caller may be in the middle of a delivery

    def reply(self, flow: int, message: bytes) -> None:
        if self._arrive(flow, message):
            self._wake_at(self._network.now)  # the caller may be in the middle of a delivery

    def receive(self, packet: bytes, route: Route) -> None:
        if self._arrive(route, packet):
            self.poll()

    def hear(self, announcement: bytes, far: str) -> None:
        if self._arrive(_Announcer(far), announcement):
            self.poll()

    def hear_group(self, frame: bytes, far: str) -> None:
        listens = any(each.is_listening and far in each.neighbours for each in self.interfaces.values())
        if listens and self._arrive("group", frame):
            self.poll()

    def poll(self) -> None:
        node, now = self.node, self._network.now
        if node is None or now < self._frozen_until:
            return
        self._hand_over(node, now)
        bursts, deliveries, notices = node.poll(now)
        for packets, route, _ in bursts:
            for packet in packets:
                self._network.send(self, packet, route)
        self._polls_at_once = self._polls_at_once + 1 if node.deadline <= now else 0
        if self._polls_at_once > MOST_POLLS_AT_ONCE:
            raise RuntimeError(f"node {self.name} keeps asking to be polled at once, at {now:.3f} s")
        self._wake_at(node.deadline)
        self.log += [notice.text for notice in notices]
        for tunnel, flow, messages, is_reply, origin in deliveries:
            for message in messages:
                self.on_delivery(Arrival(tunnel, flow, message, is_reply, origin))

    def _arrive(self, origin: _Origin, item: bytes) -> bool:
        """Puts a packet or a message in the socket. Returns True if that wakes the node."""
        if self.node is None:
            return False
        if self._waiting_count >= SOCKET_PACKETS:
            self.overflows += 1
            return False
        now, waiting = self._network.now, self._waiting
        is_timed = isinstance(origin, Route) and self.node.times_arrivals(now)
        if (
            waiting
            and waiting[-1].origin == origin
            and now - waiting[-1].since < RUN_SECONDS
            and not is_timed
        ):
            waiting[-1].items.append(item)
        else:
            waiting.append(_Run(origin, now, [item]))
        self._waiting_count += 1
        return not self.node.ticking

    def _hand_over(self, node: Node, now: float) -> None:
        waiting, self._waiting, self._waiting_count = self._waiting, [], 0
        for origin, since, items in waiting:
            if isinstance(origin, Route):
                node.receive(items, origin, now, now - since)
            elif isinstance(origin, _Announcer):
                self._hand_announcements(items, origin.far, now)
            elif origin == "group":
                node.receive_group(items, now, now - since)
            elif isinstance(origin, _Submission):
                node.submit(origin.tunnel, items, since, origin.lane, origin.to)
            else:
                node.reply(origin, items, since)

    def _hand_announcements(self, announcements: list[bytes], far: str, now: float) -> None:
        source = far.partition("/")[0].encode()
        for interface, segment in self._segments.items():
            for announcement in announcements if far in interface.neighbours else ():
                segment.hear(announcement, source, Route((far, PORT)), now)

    def _locate_peers(self, node: Node) -> None:
        for peer in self.config.peers:
            node.locate(peer, Route((peer, PORT)), self._network.now)
        self.poll()

    def _wake_at(self, moment: float) -> None:
        moment = max(moment, self._network.now + LEAST_STEP)
        if moment < self._alarm:
            self._alarm = moment
            self._network.at(moment, partial(self._ring, moment))

    def _ring(self, alarm: float) -> None:
        if alarm == self._alarm:
            self._alarm = math.inf
            self.poll()
