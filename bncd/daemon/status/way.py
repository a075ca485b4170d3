"""The way to a member, hop by hop, whether or not any traffic goes there."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

from bncd.daemon.io.clock import clock
from bncd.daemon.status.hops import TracedPath
from bncd.protocol.config import STATUS_TUNNEL
from bncd.protocol.lane import FIRST_LANE
from bncd.protocol.node import Node

PATIENCE = 4.0  # seconds, by when a hop that has broken is known to be silent
CHECK_SECONDS = 0.1


class Way(NamedTuple):
    paths: list[TracedPath]
    is_fresh: bool = True  # or else the member has not answered, and what is known of far hops may be old


async def trace_way(node: Node, member: str, tunnels: Collection[str], wake: Callable[[], None]) -> Way:
    way = await _way_there(node, member, tunnels, wake)
    return way._replace(paths=[*way.paths, *paths_back(node, member, tunnels, clock())])


def paths_back(node: Node, member: str, tunnels: Iterable[str], now: float) -> list[TracedPath]:
    """Those by which its data now comes here. It is on these that a download is slow."""
    traces = (trace for tunnel in tunnels for trace in node.tracer.traces(tunnel, now) if trace.here)
    paths = (TracedPath(trace, node.mesh.channel_between) for trace in traces)
    return [path for path in paths if path.is_in_use and path.nodes[0] == member]


async def _way_there(node: Node, member: str, tunnels: Iterable[str], wake: Callable[[], None]) -> Way:
    """The paths that these tunnels' traffic takes there. With none, probes try those that it would take."""
    if paths := [path for tunnel in tunnels for path in _paths(node, tunnel, member)]:
        by_hops = {tuple(path.nodes): path for path in sorted(paths, key=lambda path: not path.is_spare)}
        return Way(sorted(by_hops.values(), key=lambda path: path.is_spare))

    began, way = clock(), Way([], is_fresh=False)
    while clock() < began + PATIENCE and (source := node.outlet(STATUS_TUNNEL, member, clock())):
        source.submit([], clock(), FIRST_LANE)  # which keeps it probing
        wake()
        await asyncio.sleep(CHECK_SECONDS)
        way = Way(_paths(node, STATUS_TUNNEL, member), source.answers.answered_at > began)
        if way.is_fresh and all(path.destination or path.broken for path in way.paths):
            break
    return way


def _paths(node: Node, tunnel: str, member: str) -> list[TracedPath]:
    traces = node.tracer.towards(tunnel, member, clock())
    return [TracedPath(trace, node.mesh.channel_between) for trace in traces]
