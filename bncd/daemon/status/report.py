"""The running node's state as plain data. It is the JSON of `/status`, and the metrics are read from it."""

from __future__ import annotations

import math
import platform
import socket
from importlib.metadata import version
from typing import Any

from bncd import field
from bncd.channel import Channel
from bncd.daemon.io.drops import ERROR_REASONS
from bncd.daemon.status.snapshot import Snapshot, TunnelSnapshot
from bncd.protocol.status import Drop, LinkStatus, PathStatus, Timing

FORMAT = 1  # later releases add keys; a change to one that exists raises this
ENDPOINT_REASONS = (*ERROR_REASONS, "no_endpoint", "no_client", "unresolved", "malformed", "socket_overflow")

_VERSION = version("bncd")

Report = dict[str, Any]


def report(node: Snapshot) -> Report:
    status = node.status
    drops = {reason.value: status.drops.get(reason, 0) for reason in Drop}
    return {
        "format": FORMAT,
        "version": _VERSION,
        "python": platform.python_version(),
        "kernel": field.kernel(),
        "host": socket.gethostname(),
        "listen": str(node.listen),
        "uptime_seconds": node.uptime_seconds,
        "tunnels": [_tunnel(tunnel) for tunnel in node.tunnels],
        "links": [_link(link) for link in status.links],
        "dropped": drops
        | {"socket_overflow": node.socket_drops["socket_overflow"], "stale": node.stale_packets},
        "send_errors": {reason: node.socket_drops[reason] for reason in ERROR_REASONS},
        "planning": _timing(status.planning),
        "stalls": node.stalls,
        "reloads": {result: node.reloads[result] for result in ("ok", "failed")},
    }


def _tunnel(snapshot: TunnelSnapshot) -> Report:
    tunnel = snapshot.status
    counters = tunnel.counters
    return {
        "name": tunnel.name,
        "role": tunnel.role,
        "next": tunnel.next,
        "flows": tunnel.flows,
        "blocks": tunnel.blocks,
        "queue_bytes": tunnel.queue_bytes,
        "clients": snapshot.clients,
        "accepted": counters.accepted,
        "accepted_bytes": counters.accepted_bytes,
        "shed": counters.shed,
        "delivered": counters.delivered,
        "delivered_bytes": counters.delivered_bytes,
        "lost": counters.lost,
        "rows": {"source": counters.source_rows, "repair": counters.repair_rows},
        "batches_by_rank": list(counters.batches_by_rank),
        "dropped": {reason: snapshot.drops[reason] for reason in ENDPOINT_REASONS},
        "path": _path(tunnel.path) if tunnel.path else None,
    }


def _path(path: PathStatus) -> Report:
    return {
        "reported": path.reported,
        "hops": path.hops,
        "delay_seconds": _finite(path.delay_seconds),
        "capacity_bytes_per_second": _finite(path.capacity),
        "arriving_ratio": _finite(path.arriving_share),
        "code_rate_ratio": _finite(path.code_rate),
        "row_bytes": path.row_bytes,
        "batch_size": path.batch_size,
        "block_size": path.block_size,
    }


def _link(link: LinkStatus) -> Report:
    counters = link.counters
    return {
        "peer": link.peer,
        "address": link.address,
        "up": link.up,
        "feedback": link.feedback,
        "silent_seconds": _finite(link.silent_seconds),
        "in": _direction(counters.packets_in, counters.bytes_in, link.loss_in, link.channel_in),
        "out": _direction(counters.packets_out, counters.bytes_out, link.loss_out, link.channel_out),
        "data_packets": {"forwarded": counters.forwarded, "recoded": counters.recoded},
        "redundant_packets": counters.redundant,
        "round_trip_seconds": _finite(link.round_trip_seconds),
        "rate_limit_bytes_per_second": link.rate_limit,
        "rate_bytes_per_second": link.rate,
        "backoffs": counters.backoffs,
        "mtu_bytes": link.mtu,
        "queue_packets": link.queue_packets,
        "pacing_lateness": _timing(counters.lateness),
        "last_sequence": list(link.last_sequence),
    }


def _direction(packets: int, count: int, loss: float | None, channel: Channel | None) -> Report:
    fit = {
        name: _finite(getattr(channel, name)) if channel else None for name in ("burst", "p", "q", "g", "b")
    }
    return {"packets": packets, "bytes": count, "loss": _finite(loss), **fit}


def _timing(timing: Timing) -> Report:
    return {"count": timing.count, "seconds": timing.seconds}


def _finite(number: float | None) -> float | None:
    """JSON has no infinity, and a dead link's bursts are endless."""
    return number if number is not None and math.isfinite(number) else None
