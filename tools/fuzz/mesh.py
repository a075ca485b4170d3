"""Members of a mesh meet damaged announcements, and forged records and routes. None may raise or stall."""

import contextlib
from dataclasses import replace
from ipaddress import ip_address, ip_network
from itertools import permutations

from bncd.protocol import wire
from bncd.protocol.config import Ending, NodeConfig, Route, TunnelConfig
from bncd.protocol.node import Node
from bncd.protocol.wire import flooding
from bncd.protocol.wire.announcements import Announcement, Keep
from bncd.protocol.wire.records import Record
from tools.fuzz.frames import forger
from tools.fuzz.network import (
    DESTINATION,
    ONWARD,
    RELAY,
    ROUTES,
    SOURCE,
    TUNNEL,
    Network,
    damage,
    hands_off,
    rarely,
)

NAMES = {SOURCE: "gate", RELAY: "roof", DESTINATION: "shed"}
PARSERS = [
    Record.unpack,
    wire.Open.unpack,
    flooding.unpack_record,
    flooding.unpack_index,
    Announcement.unpack,
    Keep.unpack,
]


class Radio:
    """A member's interface, which keeps its announcements until the next step."""

    hardware, group_route = b"", Route(("224.0.0.1", 4258))

    def __init__(self, route):
        self.address, self.port = ip_address(route.remote[0]).packed, route.remote[1]
        self.sent = []
        self.broadcast = self.sent.append

    def listen(self, is_wanted):
        pass

    def reaches(self, route):
        return True

    def introduce(self, address, hardware):
        pass


class Members(Network):
    """A row or a triangle. The source sends to the last member, or to both of the others."""

    opening_pauses = (*Network.opening_pauses, *(0.1, 0.03, 0.03) * 5)  # until the maps agree

    def __init__(self, data):
        self._routing = "kernel" if rarely(data) else "map"
        self._to = data.PickValueInList([("shed",), ("roof", "shed")])
        self._is_metered = not rarely(data)  # which spares each link its long train of padding
        is_triangle = data.ConsumeBool()
        self._earshot = [pair for pair in permutations(ROUTES, 2) if is_triangle or RELAY in pair]
        self._radios, self._segments = {route: Radio(route) for route in ROUTES}, {}
        super().__init__(data)

    def _config(self, route):
        ending = Ending((ip_address(route.remote[0]),), (ip_network("fd00::/64"),))
        tunnel = TunnelConfig(ending=ending, keys=self.tunnel_keys, **self._settings)
        if route == SOURCE:
            to = self._to if self._routing == "map" else (DESTINATION.remote[0],)
            tunnel = replace(tunnel, starts=True, to=to)
        link = replace(self.link, feedback=True, metered=self._is_metered)
        return NodeConfig(link, {}, {TUNNEL: tunnel}, NAMES[route], routing=self._routing)

    def _start(self, route):
        node = Node(self._config(route), self.now, self._rng.randbytes, state=self._next_state(route))
        node.kernel_routes.ask(lambda _: ONWARD.get(route, "here"))
        self._segments[route] = node.discovery.join(self._radios[route], self.now)
        return node

    def _step(self, pause, meddle):
        super()._step(pause, meddle)
        for speaker, hearer in self._earshot:
            radio = self._radios[speaker]
            for true in radio.sent:
                heard = damage(self._data, true) if meddle is not hands_off and rarely(self._data) else true
                assert self._segments[hearer].hear(heard, radio.address, speaker, self.now) == (heard == true)
        for radio in self._radios.values():
            radio.sent.clear()


def parsers(data):
    body = data.ConsumeBytes(data.remaining_bytes())
    for parse in PARSERS:
        with contextlib.suppress(wire.MalformedError):
            parse(body)


def members(data):
    network = Members(data)
    network.run(forger(data))
    if network.tunnel_keys:
        assert set(network.delivered) <= network.sent


def run(data):
    data.PickValueInList([parsers, members, members, members])(data)
