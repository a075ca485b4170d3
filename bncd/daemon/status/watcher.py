"""Looks at the node once a second, and keeps what takes more than one look."""

from __future__ import annotations

from collections import Counter

from bncd.daemon.io.drops import DropCounter
from bncd.daemon.settings.setup import Setup
from bncd.daemon.status.failure_log import FailureLog
from bncd.daemon.status.snapshot import Snapshot


class Watcher:
    def __init__(self) -> None:
        self._failures = FailureLog()

    def review(self, node: Snapshot, setup: Setup, now: float) -> None:
        self._review_drops(node, setup, now)
        for tunnel in node.tunnels:
            self._failures.review_endpoint(tunnel.status.name, _fresh_by_cause(tunnel.drops), now)

    def _review_drops(self, node: Snapshot, setup: Setup, now: float) -> None:
        """Callers are free to leave. A link that works fills a queue to find its rate, and probes its MTU."""
        links = node.status.links
        callers = {link.address for link in links if link.peer not in setup.config.peers}
        adapting = {link.address for link in links if link.feedback and link.up}
        routine = {"refused": callers, "no_neighbour": callers, "no_buffer": adapting, "too_big": adapting}
        self._failures.review_sending(node.socket_drops, routine, now)
        packets = sum(link.counters.packets_in + link.counters.packets_out for link in links)
        self._failures.review_packets(node.dropped_packets, packets, now)


def _fresh_by_cause(drops: DropCounter) -> Counter[str]:
    causes: Counter[str] = Counter()
    for failure, count in drops.take_fresh().items():
        causes[failure.cause] += count
    return causes
