"""A source, a relay and a destination in virtual time, with the fuzzer on the links between them."""

import math
import random
from dataclasses import replace

from bncd.protocol.config import LinkConfig, NodeConfig, Rate, Route, TunnelConfig
from bncd.protocol.node import Node
from bncd.protocol.state import State
from bncd.schedule.schemes import BR_BI

KEY, TUNNEL_KEY = bytes(range(32)), bytes(range(32, 64))
TUNNEL = "fuzzed"
SOURCE, RELAY, DESTINATION = ROUTES = [Route((f"192.0.2.{number}", 4256)) for number in (1, 2, 3)]
ONWARD = {SOURCE: RELAY, RELAY: DESTINATION}
# Slow links keep the packets of one input few, even when a forged report asks for all that a link can carry.
RATE = Rate(250_000)
# Long pauses and restarts are rare, since each throws away the state that an input has built up.
PAUSES = [0.005] * 40 + [0.02] * 20 + [0.3, 0.3, 3.0, 190.0]  # the last outlasts a link's keys
ACTIONS = ["send"] * 20 + ["reply"] * 8 + ["wait"] * 32 + ["reload"] * 3 + ["restart"]
CLOSING_PAUSES = [0.02] * 6 + [0.3, 3.0, 100.0]  # these let timers find whatever state was left behind
MESSAGE_SIZES = [4, 60, 1200, 4000]
SETTINGS = [
    {},
    {},
    {"ordered": False},
    {"latency": 0.1},
    {"scheme": BR_BI},
    {"batch_size": 2, "block_size": 2, "block_packets": 6},
]
MOST_STEPS = 40


class Network:
    opening_pauses = (PAUSES[0],) * 12  # for the handshakes

    def __init__(self, data):
        self.now = 0.0
        self.sent = set()
        self.delivered = []
        self._data = data
        self._rng = random.Random(0)
        self.link = LinkConfig((KEY,), RATE, data.PickValueInList([1400, 256]), feedback=not rarely(data))
        self._settings = data.PickValueInList(SETTINGS)
        self.tunnel_keys = data.PickValueInList([(), (TUNNEL_KEY,)])
        self._states = {route: State(self._rng.randbytes(8)) for route in ROUTES}
        self._nodes = {route: self._start(route) for route in ROUTES}

    def run(self, meddle):
        """`meddle(packet, sender)` gives the packets that arrive in its place, each with its sender."""
        for pause in self._data.PickValueInList([self.opening_pauses, self.opening_pauses, ()]):
            self._step(pause, hands_off)
        for _ in range(MOST_STEPS):
            if not self._data.remaining_bytes():
                break
            self._act()
            self._step(self._data.PickValueInList(PAUSES), meddle)
        for pause in CLOSING_PAUSES:
            self._step(pause, hands_off)
        for node in self._nodes.values():
            node.status(self.now)
            node.tracer.traces(TUNNEL, self.now)
            node.tracer.transit(self.now)

    def _config(self, route):
        onward = ONWARD.get(route)
        tunnel = TunnelConfig(next=("next",) if onward else (), starts=route == SOURCE, **self._settings)
        tunnel = replace(
            tunnel, keys=() if route == RELAY else self.tunnel_keys, challenge=self.link.feedback
        )
        return NodeConfig(self.link, {"next": self.link} if onward else {}, {TUNNEL: tunnel})

    def _next_state(self, route):
        state = self._states[route] = replace(self._states[route], run=self._states[route].run + 1)
        return state

    def _start(self, route):
        node = Node(self._config(route), self.now, self._rng.randbytes, state=self._next_state(route))
        if onward := ONWARD.get(route):
            node.locate("next", onward, self.now)
        return node

    def _act(self):
        match self._data.PickValueInList(ACTIONS):
            case "send":
                self._nodes[SOURCE].submit(TUNNEL, [self._message()], self.now)
            case "reply":
                for flow in self._nodes[DESTINATION].flows(TUNNEL)[:1]:
                    self._nodes[DESTINATION].reply(flow, [self._message()], self.now)
            case "reload":
                route, self._settings = (
                    self._data.PickValueInList(ROUTES),
                    self._data.PickValueInList(SETTINGS),
                )
                self._nodes[route].reconfigure(self._config(route), self.now)
            case "restart":
                route = self._data.PickValueInList(ROUTES)
                self._nodes[route] = self._start(route)

    def _message(self):
        message = self._rng.randbytes(self._data.PickValueInList(MESSAGE_SIZES))
        self.sent.add(message)
        return message

    def _step(self, pause, meddle):
        self.now += pause
        for sender, node in self._nodes.items():
            bursts, deliveries, _ = node.poll(self.now)
            assert math.isfinite(node.deadline) or not node.link_addresses(
                self.now
            )  # with no link, nothing is due
            self.delivered += [message for each in deliveries for message in each.messages]
            for packet, route in [(packet, route) for run, route, _ in bursts for packet in run]:
                assert len(packet) + route.header_bytes <= self.link.mtu
                if receiver := self._nodes.get(route):
                    for arriving, claimed_sender in meddle(packet, sender):
                        receiver.receive([arriving], claimed_sender, self.now)


def hands_off(packet, sender):
    return [(packet, sender)]


def rarely(data):
    return data.ConsumeIntInRange(0, 7) == 7


def damage(data, original):
    """Overwrites a few bytes near the start, where the headers are, and may cut or extend the end."""
    changed = bytearray(original)
    for _ in range(data.ConsumeIntInRange(1, 3)):
        start, length = data.ConsumeIntInRange(0, min(len(changed), 160)), data.ConsumeIntInRange(1, 4)
        patch = data.PickValueInList([bytes(length), b"\xff" * length, data.ConsumeBytes(length)])
        changed[start : start + len(patch)] = patch
    if rarely(data):
        changed[data.ConsumeIntInRange(0, len(changed)) :] = data.ConsumeBytes(data.ConsumeIntInRange(0, 8))
    return bytes(changed)
