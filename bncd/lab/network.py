"""Real protocol nodes on modelled links, in virtual time: an hour of outages takes seconds."""

from __future__ import annotations

import heapq
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count
from random import Random
from typing import Any

from bncd.lab.wire import Wire, WireModel
from bncd.protocol.config import NodeConfig, Route
from bncd.protocol.context import FirstNumbers
from bncd.protocol.node import Node
from bncd.protocol.status import Delivery, NodeStatus

PORT = 4256
LEAST_STEP = 1e-6  # as on a real clock, a wake-up never takes no time

Tamper = Callable[[bytes], list[tuple[float, bytes]]]  # what arrives of a packet, each with an extra delay


class Way:
    """One direction between two hosts."""

    def __init__(self, model: WireModel, rng: Random) -> None:
        self.down = False
        self.tamper: Tamper | None = None
        self.tap: Callable[[bytes], None] | None = None  # sees each packet as it is sent
        self.packets = self.bytes = 0
        self.model, self._rng = model, rng
        self._wire = Wire(model, rng)

    def change(self, **changes: Any) -> None:
        self.model = replace(self.model, **changes)
        self._wire = Wire(self.model, self._rng)

    def carry(self, packet: bytes, header_bytes: int, now: float) -> list[tuple[float, bytes]]:
        """What arrives, and when."""
        self.packets += 1
        self.bytes += len(packet) + header_bytes
        if self.tap:
            self.tap(packet)
        arrival = self._wire.arrival(len(packet) + header_bytes, now)
        if arrival is None or self.down:
            return []
        if self.tamper:
            return [(arrival + extra, copy) for extra, copy in self.tamper(packet)]
        return [(arrival, packet)]


class Host:
    """Runs one node as the daemon would. Its name is its address, and its peers are named likewise."""

    def __init__(self, network: Network, name: str, config: NodeConfig, first: FirstNumbers | None) -> None:
        self.name, self.config = name, config
        self.port = PORT
        self.node: Node | None = None
        self.on_delivery: Callable[[Delivery], None] = lambda _: None
        self.log: list[str] = []
        self.ticking = False  # as the daemon is under heavy traffic: it polls once in each leeway
        self._network, self._first = network, first
        self._alarm = math.inf
        self._frozen_until = -math.inf

    def start(self) -> None:
        network = self._network
        self.node = Node(self.config, network.now, network.rng.randbytes, first=self._first)
        self._locate_peers(self.node)

    def kill(self) -> None:
        self.node = None

    def freeze(self, seconds: float) -> None:
        """Stop the process for a while. What comes meanwhile is lost."""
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

    def submit(self, tunnel: str, message: bytes) -> None:
        if node := self._running():
            node.submit(tunnel, message, self._network.now)
            self.poll()

    def reply(self, flow: int, message: bytes) -> None:
        if node := self._running():
            node.reply(flow, message, self._network.now)
            self._wake_at(self._network.now)

    def receive(self, packet: bytes, route: Route) -> None:
        if node := self._running():
            node.receive(packet, route, self._network.now)
            if not self.ticking:
                self.poll()

    def poll(self) -> None:
        node = self._running()
        if node is None:
            return
        now, tick = self._network.now, node.leeway if self.ticking else 0.0
        for packet, route in node.poll(now, tick):
            self._network.send(self, packet, route)
        self._wake_at(now + tick if tick else node.deadline)
        if node.deliveries or node.notices:
            deliveries = list(node.deliveries)
            self.log += [notice.text for notice in node.notices]
            node.deliveries.clear()
            node.notices.clear()
            for delivery in deliveries:
                self.on_delivery(delivery)

    def _running(self) -> Node | None:
        return self.node if self._network.now >= self._frozen_until else None

    def _locate_peers(self, node: Node) -> None:
        for peer in self.config.peers:
            node.locate(peer, Route((peer, PORT)), self._network.now)
        self.poll()

    def _wake_at(self, moment: float) -> None:
        if moment < self._alarm:
            self._alarm = max(moment, self._network.now + LEAST_STEP)
            self._network.at(self._alarm, partial(self._ring, self._alarm))

    def _ring(self, alarm: float) -> None:
        if alarm == self._alarm:
            self._alarm = math.inf
            self.poll()


class Network:
    def __init__(self, seed: int, now: float = 0.0) -> None:
        self.now = now
        self.rng = Random(seed)
        self.hosts: dict[str, Host] = {}
        self.ways: dict[tuple[str, str], Way] = {}
        self._events: list[tuple[float, int, Callable[[], object]]] = []
        self._order = count()

    def add_host(self, name: str, config: NodeConfig, first: FirstNumbers | None = None) -> Host:
        host = self.hosts[name] = Host(self, name, config, first)
        return host

    def connect(self, one: str, other: str, model: WireModel) -> None:
        for ends in (one, other), (other, one):
            self.ways[ends] = Way(model, Random(self.rng.random()))

    def at(self, moment: float, action: Callable[[], object]) -> None:
        heapq.heappush(self._events, (moment, next(self._order), action))

    def run(self, seconds: float) -> None:
        end, events = self.now + seconds, self._events
        while events and events[0][0] <= end:
            moment, _, action = heapq.heappop(events)
            self.now = max(self.now, moment)
            action()
        self.now = end

    def send(self, sender: Host, packet: bytes, route: Route) -> None:
        name, port = route.remote[:2]
        way = self.ways.get((sender.name, name))
        if way is None:
            return
        receiver, origin = self.hosts[name], Route((sender.name, sender.port))
        for arrival, copy in way.carry(packet, route.header_bytes, self.now):
            if port == receiver.port:
                self.at(arrival, partial(receiver.receive, copy, origin))
