"""One moment of a running node: what the protocol says of itself, and what the daemon adds."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from bncd.daemon.endpoints.port import Problem
from bncd.daemon.io.drops import DropCounter
from bncd.daemon.settings.values import Address
from bncd.daemon.status.failure_log import Cause
from bncd.daemon.status.hops import TracedPath
from bncd.daemon.status.tunnel_watch import Verdict
from bncd.protocol.status import Drop, NodeStatus, TunnelStatus


class TunnelSnapshot(NamedTuple):
    status: TunnelStatus
    clients: int
    drops: DropCounter  # at its endpoints
    verdict: Verdict
    evictions: int = 0  # of UDP clients
    problems: Sequence[Problem] = ()  # at its endpoints
    open_connections: int = 0  # of TCP
    ended_connections: Mapping[str, int] = {}  # by outcome


class Snapshot(NamedTuple):
    status: NodeStatus
    tunnels: list[TunnelSnapshot]
    listen: Address
    uptime_seconds: float
    socket_drops: DropCounter  # at the peers' socket
    stalls: int
    stale_packets: int
    reloads: Mapping[str, int]  # by result
    causes: list[Cause]  # of the drops that last
    transit: list[TracedPath]
    questions_asked: Mapping[str, int] = {}  # of other members, by outcome
    questions_taken: Mapping[str, int] = {}  # from them

    @property
    def refusals(self) -> list[str]:
        """What the mesh's rules have lately stopped, unless a verdict says so."""
        return [
            f"tunnel {tunnel.status.name}: {refusal.text}"
            for tunnel in self.tunnels
            for refusal in tunnel.status.refusals
            if refusal.text not in tunnel.verdict.text
        ]

    @property
    def dropped_packets(self) -> dict[str, int]:
        drops = {reason.value: self.status.drops.get(reason, 0) for reason in Drop}
        return drops | {"socket_overflow": self.socket_drops["socket_overflow"], "stale": self.stale_packets}
