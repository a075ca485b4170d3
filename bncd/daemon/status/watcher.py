"""Looks at the node once a second, and keeps what takes more than one look: verdicts, causes and history."""

from __future__ import annotations

import asyncio
import socket
from collections import Counter

from bncd.daemon.endpoints.port import Problem
from bncd.daemon.io.drops import DropCounter
from bncd.daemon.settings.setup import Setup
from bncd.daemon.status.evidence import Surroundings
from bncd.daemon.status.failure_log import Cause, FailureLog
from bncd.daemon.status.hops import TracedPath, distinct, traced_paths
from bncd.daemon.status.recorder import Recorder
from bncd.daemon.status.snapshot import Snapshot, TunnelSnapshot
from bncd.daemon.status.tunnel_watch import STARTING, TunnelWatch, Verdict
from bncd.protocol.mesh import Mesh
from bncd.protocol.status import TunnelStatus
from bncd.protocol.trace import HostFacts
from bncd.protocol.tracer import Tracer

REFUSED_SECONDS = 5.0  # for which a refusal weighs on the verdict


class Watcher:
    def __init__(self, tracer: Tracer, mesh: Mesh) -> None:
        self.recorder = Recorder()
        self.causes: list[Cause] = []  # of the drops that last
        self.transit: list[TracedPath] = []  # that this member relays for others
        self._tracer, self._mesh = tracer, mesh
        self._failures = FailureLog()
        self._watches: dict[str, TunnelWatch] = {}
        self._tell_tracer()

    def verdict(self, tunnel: str) -> Verdict:
        return self._watches[tunnel].verdict if tunnel in self._watches else STARTING

    async def review(self, node: Snapshot, setup: Setup, now: float) -> None:
        """The packet loop gets a turn after each tunnel."""
        self._review_drops(node, setup, now)
        names = setup.tunnels
        self._watches = {name: self._watches.get(name) or TunnelWatch(name, now) for name in names}
        for tunnel in node.tunnels:
            await asyncio.sleep(0)
            self._review_tunnel(tunnel, node, setup, now)
        self.causes = self._failures.current(now)
        self.transit = distinct(
            TracedPath(each, self._mesh.channel_between) for each in self._tracer.transit(now)
        )
        self._tell_tracer()
        await self.recorder.review(
            {name: self.verdict(name) for name in names}, node.status.links, node.uptime_seconds
        )

    def _review_drops(self, node: Snapshot, setup: Setup, now: float) -> None:
        """Inbound peers may leave. A link that works fills a queue to find its rate, and probes its MTU."""
        links = node.status.links
        inbound = {link.address for link in links if link.peer not in setup.config.peers}
        adapting = {link.address for link in links if link.feedback and link.up}
        routine = {"refused": inbound, "no_neighbour": inbound, "no_buffer": adapting, "too_big": adapting}
        members = {link.address: link.member for link in links}
        self._failures.review_sending(node.socket_drops, routine, members, now)
        packets = sum(link.counters.packets_in + link.counters.packets_out for link in links)
        has_trouble = any(watch.verdict.fault != "none" for watch in self._watches.values())
        has_trouble |= any(path.broken or path.lapsed for path in self.transit)
        self._failures.review_packets(node.dropped_packets, packets, now, has_trouble=has_trouble)

    def _review_tunnel(self, tunnel: TunnelSnapshot, node: Snapshot, setup: Setup, now: float) -> None:
        status, dropped = tunnel.status, _fresh_by_cause(tunnel.drops)
        self._failures.review_endpoint(status.name, dropped, now)
        settings = setup.tunnels.get(status.name)  # a reload may have come between two turns
        if settings is None or setup.config.is_send_only:  # `bncd send` has its own words for how it fares
            return
        members = settings.to if setup.config.keeps_map else ()
        is_static = not setup.config.name
        surroundings = Surroundings(
            latency=settings.latency,
            expects_source=bool(
                settings.next or settings.target or (is_static and (settings.tun or settings.has_program))
            ),
            onward=[link for link in node.status.links if link.peer in settings.next],
            out_of_reach=[reason for name in members if (reason := self._mesh.explain(name, status.name))],
            problems=[*tunnel.problems, *_refused_elsewhere(status, len(settings.to), now)],
            is_two_way=bool(settings.tun and setup.config.name) and status.role == "destination",
        )
        paths = traced_paths(self._tracer.traces(status.name, now), status, self._mesh.channel_between)
        self._watches[status.name].review(status, paths, dropped, surroundings, now)

    def _tell_tracer(self) -> None:
        sending = {
            (each.subject, each.interface): each.reason for each in self.causes if each.place == "sending"
        }
        delivery = {name: watch.trouble for name, watch in self._watches.items()}
        self._tracer.observe(HostFacts(self._mesh.name or socket.gethostname(), sending, delivery))


def _refused_elsewhere(status: TunnelStatus, destinations: int, now: float) -> list[Problem]:
    """What this node refuses is no fault of its own tunnel, so that is only listed."""
    stops_data = status.role == "source" and destinations <= 1
    recent = [each for each in status.refusals if each.is_sent and now - each.at < REFUSED_SECONDS]
    return [Problem(each.text, stops_data) for each in recent]


def _fresh_by_cause(drops: DropCounter) -> Counter[str]:
    causes: Counter[str] = Counter()
    for failure, count in drops.take_fresh().items():
        causes[failure.cause] += count
    return causes
