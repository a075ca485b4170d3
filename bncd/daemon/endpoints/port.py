"""What an endpoint may ask of the node and the packet loop."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable, Iterator
from typing import NamedTuple

from bncd.daemon.io.backlog import Backlog, Waiting
from bncd.daemon.io.clock import clock
from bncd.daemon.io.drops import DropCounter
from bncd.daemon.io.loop import PacketLoop, Reader
from bncd.multicast.forwarder import Forwarder, Loss
from bncd.protocol.config import MAX_LATENCY
from bncd.protocol.lane import FIRST_LANE, Lane
from bncd.protocol.node import Node
from bncd.protocol.status import LinkAddress
from bncd.reliable.carrier import TunnelCarrier

REPEAT_SECONDS = 300.0  # of one warning, while its cause lasts

log = logging.getLogger("bncd")


class Problem(NamedTuple):
    """Something that is wrong at an endpoint for now, in words for the log and the verdict."""

    text: str
    stops_data: bool = False


class Port:
    """One tunnel of the running node, as its endpoints see it. For the loop's thread only."""

    def __init__(self, tunnel: str, node: Node, loop: PacketLoop) -> None:
        self.tunnel = tunnel
        self.loop = loop  # wake it after a submit or a reply that it did not itself call for
        self.drops = DropCounter()
        self.latency = MAX_LATENCY  # the table of endpoints keeps it up to date
        self.evictions = 0  # of UDP clients
        self.connections: Counter[str] = Counter()  # of TCP that have ended, by outcome
        self.problems: list[Problem] = []
        self.mesh, self.kernel_routes = node.mesh, node.kernel_routes
        self.access = node.access
        self.carrier, self.timers = TunnelCarrier(node, tunnel), node.timers
        self._node = node
        self._quiet_until: dict[str, float] = {}

    def warn(self, subject: str, text: str, now: float) -> None:
        """Log it, unless a line on the same subject is recent."""
        if self._may_log(subject, now):
            log.warning("tunnel %s: %s", self.tunnel, text)

    def report(self, problems: list[Problem], now: float) -> None:
        """Take all that hold now. The log tells of each as it begins and ends, unless it is flapping."""
        self._quiet_until = {subject: until for subject, until in self._quiet_until.items() if until > now}
        for problem in problems:
            if problem not in self.problems:
                self.warn(problem.text, problem.text, now)
        for problem in self.problems:
            if problem not in problems and self._may_log(f"end of {problem.text}", now):
                log.info("tunnel %s: this has ended: %s", self.tunnel, problem.text)
        self.problems = problems

    def watch(
        self,
        descriptor: int,
        read: Reader,
        read_errors: Callable[[], object] | None,
        read_backlog: Callable[[float, float], Iterator[Waiting]],
    ) -> None:
        """Have the loop read what the application sends, unless it has waited longer than the latency."""
        self.loop.watch(descriptor, read, read_errors, Backlog(read_backlog, lambda: self.latency))

    def submit(self, messages: list[bytes], arrived: float, lane: Lane = FIRST_LANE, to: str = "") -> None:
        """Send messages along the tunnel, or `to` a member. Lanes take turns, and each keeps its order."""
        self._node.submit(self.tunnel, messages, arrived, lane, to)

    def reply(self, flow: int, messages: list[bytes], arrived: float, lane: Lane = FIRST_LANE) -> bool:
        """At the destination: send messages back. False if that flow is gone."""
        return self._node.reply(flow, messages, arrived, lane)

    def new_forwarder(self, drop: Callable[[Loss, str, float], None]) -> Forwarder:
        """For multicast among the members."""
        return Forwarder(self._node, self.tunnel, drop, clock())

    def flows(self) -> list[int]:
        """At the destination: the live flows, most recently heard first."""
        return self._node.flows(self.tunnel)

    def link_addresses(self, now: float) -> list[LinkAddress]:
        """The node's links that have an address, whichever tunnels use them."""
        return self._node.link_addresses(now)

    def room(self, lane: Lane = FIRST_LANE, to: str = "") -> int:
        """The bytes that can be submitted in this lane now, without waiting long."""
        return self._node.room(self.tunnel, clock(), lane, to)

    def reply_room(self, flow: int, lane: Lane = FIRST_LANE) -> int:
        """The same for replies. There is none once the flow is gone."""
        return self._node.reply_room(flow, clock(), lane)

    def easy_bytes(self) -> float:
        """How large a message can be and hold up no other for long. Infinite until this end has sent one."""
        return self._node.easy_bytes(self.tunnel)

    def _may_log(self, subject: str, now: float) -> bool:
        is_due = now >= self._quiet_until.get(subject, now)
        if is_due:
            self._quiet_until[subject] = now + REPEAT_SECONDS
        return is_due
