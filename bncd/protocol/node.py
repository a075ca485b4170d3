"""One node, as its shell sees it."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache
from itertools import groupby
from operator import itemgetter

from bncd.protocol.config import NodeConfig, Route
from bncd.protocol.context import Context, FirstNumbers
from bncd.protocol.dispatcher import Dispatcher
from bncd.protocol.flows import Flows
from bncd.protocol.gate import Gate
from bncd.protocol.peers import Peers
from bncd.protocol.relay import Relay
from bncd.protocol.sealing import Entropy
from bncd.protocol.shortcut import Shortcut
from bncd.protocol.source import Source
from bncd.protocol.status import NodeStatus, Output
from bncd.protocol.tunnel import tunnel_tag

PRUNE_INTERVAL = 0.5
USUAL_LEEWAY, MAX_LEEWAY = 0.0012, 0.003
LEEWAY_SHARE = 0.005  # of the latency
LEEWAY_SLOTS = 32  # a burst that any interface's queue holds
HEAVY_PACKETS_PER_TICK = 3.5  # read and sent together
REVIEW_SECONDS = 0.25  # long enough that one block's burst is not heavy traffic

_tag = lru_cache(maxsize=256)(tunnel_tag)


class Node:
    """Give it packets and messages, then call `poll`, and again at `deadline`. Times are monotonic."""

    def __init__(
        self,
        config: NodeConfig,
        now: float,
        entropy: Entropy,
        stopwatch: Callable[[], float] | None = None,
        first: FirstNumbers | None = None,
    ) -> None:
        self._context = Context(entropy, stopwatch or float, first or FirstNumbers())
        self._peers = Peers(self._context, config, now)
        self._gate = Gate(self._context, self._peers)
        self._flows = Flows(self._context, self._peers)
        self._flows.reconfigure(config.tunnels, now)
        self._dispatcher = Dispatcher(self._context, self._flows)
        self._shortcut: Shortcut | None = None
        self._prune_at = now
        self.deadline = now
        self.ticking = False  # heavy traffic: do not wake for packets, only at the deadline
        self.forced_ticking: bool | None = None
        self._tick, self._packets, self._reviewed = 0.0, 0, now

    def reconfigure(self, config: NodeConfig, now: float) -> None:
        self._leave_shortcut(now)
        self._peers.reconfigure(config, now)
        self._flows.reconfigure(config.tunnels, now)
        self._gate.prune(now)

    def locate(self, peer: str, route: Route | None, now: float) -> None:
        """A peer's name has resolved, or its address is gone."""
        self._leave_shortcut(now)
        if route:
            self._peers.locate(peer, route, now)
        else:
            self._peers.unlocate(peer, now)
        self._gate.prune(now)

    def submit(self, tunnel: str, messages: list[bytes], now: float, lane: int = 0) -> None:
        """Send messages along a tunnel that starts here. Lanes take turns, and each keeps its order."""
        source = self._flows.sources[_tag(tunnel)]
        self._packets += len(messages)
        for message in messages:
            source.submit(message, now, lane)

    def room(self, tunnel: str) -> int:
        """The bytes that can be submitted now without waiting long."""
        return self._flows.sources[_tag(tunnel)].room

    def easy_bytes(self, tunnel: str) -> float:
        """How large a message or a reply can be and hold up no other for long."""
        sources = [source for source in self._flows.sources.values() if source.tunnel.name == tunnel]
        return min((source.easy_bytes for source in sources), default=math.inf)

    def reply(self, flow: int, messages: list[bytes], now: float, lane: int = 0) -> bool:
        """Send messages back to the source of a delivery. False if that flow is gone."""
        source = self._flows.replier(flow, now)
        if source:
            self._packets += len(messages)
            for message in messages:
                source.submit(message, now, lane)
        return source is not None

    def flows(self, tunnel: str) -> list[int]:
        """The flows that end here, the most recently heard first."""
        destinations = sorted(self._flows.ending_here(tunnel), key=lambda each: -each.heard_at)
        return [destination.id for destination in destinations]

    def receive(self, packets: list[bytes], route: Route, now: float, waited: float = 0.0) -> None:
        """One run that came one way, and lay in the socket for `waited` seconds."""
        self._packets += len(packets)
        if self._shortcut and self._shortcut.route == route:
            packets = packets[self._shortcut.forward(packets, now, self._context.outgoing) :]
        if packets:
            self._leave_shortcut(now)
            for link, opened in self._gate.open(packets, route, now):
                self._dispatcher.dispatch(link, opened, now)

    def poll(self, now: float) -> Output:
        """Do what is due."""
        if self.forced_ticking is not None:
            self._tick = self._leeway if self.forced_ticking else 0.0
        elif now - self._reviewed >= REVIEW_SECONDS:
            tick = self._leeway
            heavy = self._packets >= HEAVY_PACKETS_PER_TICK * (now - self._reviewed) / tick
            self._tick, self._packets, self._reviewed = tick if heavy else 0.0, 0, now
        ahead = self._tick
        self.ticking = bool(ahead)
        if not self._shortcut or not ahead or now >= self._shortcut.ends_at:
            self._leave_shortcut(now)
            self._step(now, now + ahead)
            if ahead > USUAL_LEEWAY:
                self._shortcut = self._find_shortcut(now, ahead)
        if ahead:
            self.deadline = now + ahead
        context = self._context
        self._packets += len(context.outgoing)
        runs = [([pair[0] for pair in run], way) for way, run in groupby(context.outgoing, itemgetter(1))]
        output = Output(runs, context.deliveries, context.notices)
        context.outgoing, context.deliveries, context.notices = [], [], []
        return output

    def _step(self, now: float, until: float) -> None:
        if now >= self._prune_at:
            self._prune_at = now + PRUNE_INTERVAL
            self._peers.prune(now)
            self._gate.prune(now)
            self._flows.prune(now)
        deadline = self._prune_at
        for flow in self._flows.every():
            if flow.deadline <= now:
                flow.step(now)
            if flow.deadline < deadline:
                deadline = flow.deadline
        for link in self._peers.links:
            if link.deadline <= until:
                link.step(now, until)
            if link.deadline < deadline:
                deadline = link.deadline
        self.deadline = deadline

    @property
    def _leeway(self) -> float:
        """How long a busy shell may gather work between polls.

        A node that only passes packets on over clean links has nothing to interleave and nothing to
        mend, so it can spend a sliver of the latency to wake less often.
        """
        relays = self._flows.relays()
        if self._flows.sources or not relays or len(relays) < len(self._flows.inflows):
            return USUAL_LEEWAY
        if not all(relay.is_lossless and relay.outflow.outlook.tops_up for relay in relays):
            return USUAL_LEEWAY
        latency = min(relay.lifetime or relay.tunnel.config.latency for relay in relays)
        slot = min(relay.outflow.link.pacer.slot for relay in relays)
        return max(USUAL_LEEWAY, min(MAX_LEEWAY, LEEWAY_SHARE * latency, LEEWAY_SLOTS * slot))

    @property
    def drained(self) -> bool:
        """Nothing is left to send, or to hear of."""
        flows: list[Relay | Source] = [*self._flows.relays(), *self._flows.sources.values()]
        return all(flow.drained for flow in flows) and not (self._shortcut and self._shortcut.has_passed)

    def status(self, now: float) -> NodeStatus:
        links = [link.status(now) for link in self._peers.links]
        return NodeStatus(links, self._flows.status(), dict(self._context.drops), self._context.planning)

    def _find_shortcut(self, now: float, ahead: float) -> Shortcut | None:
        """It puts all other work off, so it is for a node with one flow that is busy."""
        if self._flows.sources:
            return None
        busy = [inflow for inflow in self._flows.inflows.values() if inflow.blocks]
        return Shortcut.open(busy[0], now, ahead) if len(busy) == 1 and isinstance(busy[0], Relay) else None

    def _leave_shortcut(self, now: float) -> None:
        if shortcut := self._shortcut:
            self._shortcut = None
            shortcut.close(self._dispatcher, now)
