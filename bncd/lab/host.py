"""One protocol node in virtual time, run as the daemon would run it."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from random import Random
from typing import NamedTuple, Protocol

from bncd.protocol.config import NodeConfig, Route
from bncd.protocol.context import FirstNumbers
from bncd.protocol.node import Node
from bncd.protocol.status import NodeStatus

PORT = 4256
LEAST_STEP = 1e-6  # as on a real clock, a wake-up never takes no time


class Arrival(NamedTuple):
    """One delivered message."""

    tunnel: str
    flow: int
    message: bytes
    is_reply: bool


class World(Protocol):
    """What a host needs of the network around it."""

    now: float
    rng: Random

    def at(self, moment: float, action: Callable[[], object]) -> None: ...

    def send(self, sender: Host, packet: bytes, route: Route) -> None: ...


class Host:
    """Runs one node as the daemon would. Its name is its address, and its peers are named likewise."""

    def __init__(self, network: World, name: str, config: NodeConfig, first: FirstNumbers | None) -> None:
        self.name, self.config = name, config
        self.port = PORT
        self.node: Node | None = None
        self.on_delivery: Callable[[Arrival], None] = lambda _: None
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
            node.submit(tunnel, [message], self._network.now)
            self.poll()

    def reply(self, flow: int, message: bytes) -> None:
        if node := self._running():
            node.reply(flow, [message], self._network.now)
            self._wake_at(self._network.now)

    def receive(self, packet: bytes, route: Route) -> None:
        if node := self._running():
            node.receive([packet], route, self._network.now)
            if not self.ticking:
                self.poll()

    def poll(self) -> None:
        node = self._running()
        if node is None:
            return
        node.forced_ticking = self.ticking
        output = node.poll(self._network.now)
        for packets, route in output.packets:
            for packet in packets:
                self._network.send(self, packet, route)
        self._wake_at(node.deadline)
        self.log += [notice.text for notice in output.notices]
        for tunnel, flow, messages, is_reply in output.deliveries:
            for message in messages:
                self.on_delivery(Arrival(tunnel, flow, message, is_reply))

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
