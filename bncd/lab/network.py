"""Real protocol nodes on modelled links, in virtual time: an hour of outages takes seconds."""

from __future__ import annotations

import heapq
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count
from random import Random
from typing import Any

from bncd.lab.host import Host
from bncd.lab.wire import Wire, WireModel
from bncd.protocol.config import NodeConfig, Route
from bncd.protocol.context import FirstNumbers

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
