"""Real protocol nodes on modelled links, in virtual time: an hour of outages takes seconds."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Collection
from dataclasses import replace
from functools import partial
from itertools import count
from random import Random
from typing import Any

from bncd.daemon.settings.loading import load_node
from bncd.lab.air import Air, Fading
from bncd.lab.host import GROUP_PORT, Host
from bncd.lab.scenario import Flags, Link, Scenario
from bncd.lab.wire import Wire, WireModel
from bncd.protocol.config import NodeConfig, Route
from bncd.protocol.context import FirstNumbers

RADIO = "wlan0"  # the interface of all a host's radio links
ANNOUNCEMENT_HEADER_BYTES = 48  # IPv6's and UDP's

Tamper = Callable[[bytes], list[tuple[float, bytes]]]  # what arrives of a packet, each with an extra delay
Deliver = Callable[[float, bytes], None]  # is told of a packet that will arrive, and when


class Direction:
    """One direction between two hosts."""

    def __init__(self, wire: Wire) -> None:
        self.tamper: Tamper | None = None
        self.tamper_multicast: Tamper = lambda packet: [(0.0, packet)]  # as an access point may
        self.tap: Callable[[bytes], None] | None = None  # sees each packet as it is sent
        self.packets = self.bytes = 0
        self.wire = wire

    @property
    def down(self) -> bool:
        return self.wire.is_cut

    @down.setter
    def down(self, is_down: bool) -> None:
        self.wire.cut(is_cut=is_down)

    @property
    def model(self) -> WireModel:
        return self.wire.model

    @property
    def overflows(self) -> int:
        """Packets that the queue or the policer refused."""
        return self.wire.overflows

    def change(self, **changes: Any) -> None:
        """The queue starts empty. To change the rate under a queue, give the model a `capacity`."""
        self.wire.change(replace(self.model, **changes))

    def carry(self, packet: bytes, header_bytes: int, now: float, deliver: Deliver) -> None:
        self.packets += 1
        self.bytes += len(packet) + header_bytes
        if self.tap:
            self.tap(packet)
        self.wire.send(len(packet) + header_bytes, now, partial(self._arrive, packet, deliver))

    def _arrive(self, packet: bytes, deliver: Deliver, moment: float) -> None:
        if self.tamper is None:
            deliver(moment, packet)
            return
        for extra, copy in self.tamper(packet):
            deliver(moment + extra, copy)


class Network:
    def __init__(self, seed: int, now: float = 0.0) -> None:
        self.now = now
        self.rng = Random(seed)
        self.hosts: dict[str, Host] = {}
        self.ways: dict[tuple[str, str], Direction] = {}
        self.air = Air(self.at)  # of all the links that are radios
        self._seed = seed
        self._events: list[tuple[float, int, Callable[[], object]]] = []
        self._order = count()

    def lay(self, scenario: Scenario[NodeConfig | Flags], first: FirstNumbers | None = None) -> None:
        """Adds its hosts and links. Raises SettingsError."""
        for name, settings in scenario.nodes.items():
            if not isinstance(settings, NodeConfig):
                settings = load_node({"insecure": True, **settings}, environment={}).config
            self.add_host(name, settings, first)
        for link in scenario.links:
            self.connect(*link)

    def start(self) -> None:
        for host in self.hosts.values():
            host.start()

    def add_host(self, name: str, config: NodeConfig, first: FirstNumbers | None = None) -> Host:
        host = self.hosts[name] = Host(self, name, config, first)
        return host

    def connect(self, one: str, other: str, model: WireModel, back: WireModel | None = None) -> None:
        link, fading = Link(one, other, model, back), Fading(f"{self._seed}/{one}/{other}")
        for way in link, link.reversed():
            station = self.air.station(way.near) if way.model.is_radio else None
            self.ways[way.near, way.far] = Direction(
                Wire(way.model, Random(self.rng.random()), station, fading)
            )

    def discover(self, one: str, other: str, interface: str = "") -> None:
        """Has a link's ends find each other. Radios share an interface, and other links have their own."""
        link = Link(one, other)
        for way in link, link.reversed():
            usual = RADIO if self.ways[way.near, way.far].model.is_radio else f"to-{way.far}"
            self.hosts[way.near].discover(interface or usual, way.far)

    def directions(self, one: str, other: str) -> tuple[Direction, Direction]:
        """A link's way there and its way back."""
        back = Link(one, other).reversed()
        return self.ways[one, other], self.ways[back.near, back.far]

    def cut(self, one: str, other: str, *, down: bool = True) -> None:
        for way in self.directions(one, other):
            way.down = down

    def at(self, moment: float, action: Callable[[], object]) -> None:
        heapq.heappush(self._events, (moment, next(self._order), action))

    def run(self, seconds: float) -> None:
        end, events = self.now + seconds, self._events
        while events and events[0][0] <= end:
            moment, _, action = heapq.heappop(events)
            self.now = max(self.now, moment)
            action()
        self.now = end

    def radio_of(self, sender: Host, route: Route) -> int:
        """As in `Node.ask_for_radios`. A host has one radio."""
        way = self.ways.get((sender.name, route.remote[0]))
        return int(way is not None and way.model.is_radio)

    def send(self, sender: Host, packet: bytes, route: Route) -> None:
        name, port = route.remote[:2]
        if port == GROUP_PORT:
            neighbours = sender.interfaces[name].neighbours
            self._multicast(sender, packet, route.header_bytes, neighbours, Host.hear_group)
            return
        way = self.ways.get((sender.name, name))
        if way is None:
            return
        host, mark, suffix = name.partition("/")
        receiver, origin = self.hosts[host], Route((sender.name + mark + suffix, sender.port))

        def deliver(arrival: float, copy: bytes) -> None:
            if port == receiver.port:
                self.at(arrival, partial(receiver.receive, copy, origin))

        way.carry(packet, route.header_bytes, self.now, deliver)

    def announce(self, sender: Host, packet: bytes, neighbours: Collection[str]) -> None:
        self._multicast(sender, packet, ANNOUNCEMENT_HEADER_BYTES, neighbours, Host.hear)

    def _multicast(
        self,
        sender: Host,
        packet: bytes,
        header_bytes: int,
        neighbours: Collection[str],
        take: Callable[[Host, bytes, str], None],
    ) -> None:
        def hear(far: str) -> None:
            back = Link(sender.name, far).reversed()
            for delay, copy in self.ways[sender.name, far].tamper_multicast(packet):
                self.at(self.now + delay, partial(take, self.hosts[back.near], copy, back.far))

        self.broadcast(sender.name, len(packet) + header_bytes, hear, neighbours)

    def broadcast(
        self, sender: str, size: int, hear: Callable[[str], None], neighbours: Collection[str] = ()
    ) -> None:
        """Sends an IP packet to these neighbours, or to all: once on the air, and once down each other link.

        `hear` is called with the far end of each link that it crosses, when it arrives there.
        """
        ends = neighbours or [far for near, far in self.ways if near == sender]
        wires = {far: self.ways[sender, far].wire for far in ends}

        def arrive(far: str, moment: float) -> None:
            self.at(moment, partial(hear, far))

        def spread(departure: float) -> None:
            for far, wire in wires.items():
                if wire.station and (arrival := wire.cross(departure)) is not None:
                    arrive(far, arrival)

        for far, wire in wires.items():
            if not wire.station:
                wire.send(size, self.now, partial(arrive, far))
        if any(wire.station for wire in wires.values()):
            self.air.station(sender).broadcast(size, self.now, spread)
