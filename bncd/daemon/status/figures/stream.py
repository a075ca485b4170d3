"""The figures of a stream from end to end, and of each of its paths."""

from __future__ import annotations

from typing import get_args

from bncd.daemon.status.figures.figure import Figure, Report, read_all
from bncd.daemon.status.snapshot import TunnelSnapshot
from bncd.protocol.status import DELAY_BUCKETS, PathState, SubflowStatus


def _delays(tunnel: TunnelSnapshot) -> Report | None:
    """A node that delivers nothing is spared the many series."""
    delays = tunnel.status.counters.delays
    if tunnel.status.role != "destination" and not any(delays.counts):
        return None
    return {"bounds": list(DELAY_BUCKETS), "counts": list(delays.counts), "seconds": delays.seconds}


STREAM: list[Figure[TunnelSnapshot]] = [
    Figure(
        "up",
        lambda tunnel: tunnel.status.answers and tunnel.status.answers.is_up,
        "bncd_path_up",
        "1 while the destination itself answers.",
    ),
    Figure(
        "answered_seconds_ago", lambda tunnel: tunnel.status.answers and tunnel.status.answers.silent_seconds
    ),
    Figure(
        "confirmed",
        lambda tunnel: tunnel.status.counters.confirmed,
        "bncd_datagrams_confirmed_total",
        "Datagrams that the far end says it delivered.",
    ),
    Figure("given_up", lambda tunnel: tunnel.status.counters.given_up),
    Figure(
        "resent_rows",
        lambda tunnel: tunnel.status.counters.resent_rows,
        "bncd_tunnel_rows_resent_total",
        "Rows sent again, because their path was late.",
    ),
    Figure(
        "delays",
        _delays,
        "bncd_datagram_delay_seconds",
        "Time from entering the far end to delivery here.",
        shape="delays",
    ),
    Figure("paths", lambda tunnel: [read_all(SUBFLOW, path) for path in tunnel.status.paths]),
]

SUBFLOW: list[Figure[SubflowStatus]] = [
    Figure("name", lambda path: path.name),
    Figure(
        "state",
        lambda path: path.state,
        "bncd_subflow_state",
        "1 for the state that this path is in.",
        label="state",
        shape="choice",
        choices=get_args(PathState),
    ),
    Figure("metered", lambda path: path.is_metered),
    Figure("hops", lambda path: path.hops),
    Figure(
        "share_ratio",
        lambda path: path.share,
        "bncd_subflow_share_ratio",
        "This path's share of the rows lately sent.",
    ),
    Figure(
        "capacity_bytes_per_second",
        lambda path: path.capacity,
        "bncd_subflow_capacity_bytes_per_second",
        "What this path can carry.",
    ),
    Figure(
        "loss_ratio", lambda path: path.loss, "bncd_subflow_loss_ratio", "Loss on this path's worst link."
    ),
    Figure(
        "delay_seconds",
        lambda path: path.delay_seconds,
        "bncd_subflow_delay_seconds",
        "Delay of this path, one way.",
    ),
]
