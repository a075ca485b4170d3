"""Every figure that a node reports, declared once. The JSON of `/status` and the metrics both follow."""

from __future__ import annotations

import math
import platform
import socket
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any, Generic, Literal, NamedTuple, TypeVar, get_args

from bncd import field
from bncd.channel import Channel
from bncd.daemon.io.drops import ERROR_REASONS, DropCounter
from bncd.daemon.status.snapshot import Snapshot, TunnelSnapshot
from bncd.protocol.status import Drop, Limit, LinkStatus, PathStatus, Timing

FORMAT = 1  # later releases add keys; a change to one that exists raises this
ENDPOINT_REASONS = (*ERROR_REASONS, "no_endpoint", "no_client", "unresolved", "malformed", "socket_overflow")

_VERSION = version("bncd")

Report = dict[str, Any]
Subject = TypeVar("Subject")


@dataclass(frozen=True)
class Figure(Generic[Subject]):
    key: str  # in the JSON
    read: Callable[[Subject], object]
    metric: str = ""  # if it has one: a counter where the name ends in _total
    help: str = ""
    label: str = ""  # where `read` gives a number for each of this label's values
    shape: Literal["number", "timing", "ranks", "choice"] = "number"
    choices: tuple[str, ...] = ()  # what `read` may give; the metric is 1 where the label has that value


class Direction(NamedTuple):
    """One way of a link."""

    packets: int
    bytes: int
    loss: float | None
    channel: Channel | None


def report(node: Snapshot) -> Report:
    return _read(NODE, node)


def _read(figures: Iterable[Figure[Subject]], subject: Subject) -> Report:
    return {figure.key: _plain(figure.read(subject)) for figure in figures}


def _plain(value: object) -> object:
    if isinstance(value, Timing):
        return {"count": value.count, "seconds": value.seconds}
    # JSON has no infinity, and a dead link's bursts are endless.
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _by_reason(drops: DropCounter, reasons: Iterable[str]) -> dict[str, int]:
    return {reason: drops[reason] for reason in reasons}


def _dropped_packets(node: Snapshot) -> dict[str, int]:
    drops = {reason.value: node.status.drops.get(reason, 0) for reason in Drop}
    return drops | {"socket_overflow": node.socket_drops["socket_overflow"], "stale": node.stale_packets}


def _fitted(name: str) -> Callable[[Direction], object]:
    return lambda way: getattr(way.channel, name) if way.channel else None


def _inward(link: LinkStatus) -> Report:
    counters = link.counters
    return _read(DIRECTION, Direction(counters.packets_in, counters.bytes_in, link.loss_in, link.channel_in))


def _outward(link: LinkStatus) -> Report:
    counters = link.counters
    return _read(
        DIRECTION, Direction(counters.packets_out, counters.bytes_out, link.loss_out, link.channel_out)
    )


NODE: list[Figure[Snapshot]] = [
    Figure("format", lambda _: FORMAT),
    Figure("version", lambda _: _VERSION),
    Figure("python", lambda _: platform.python_version()),
    Figure("kernel", lambda _: field.kernel()),
    Figure("host", lambda _: socket.gethostname()),
    Figure("listen", lambda node: str(node.listen)),
    Figure("uptime_seconds", lambda node: node.uptime_seconds),
    Figure("tunnels", lambda node: [_read(TUNNEL, tunnel) for tunnel in node.tunnels]),
    Figure("links", lambda node: [_read(LINK, link) for link in node.status.links]),
    Figure("dropped", _dropped_packets, "bncd_packets_dropped_total", "Packets thrown away.", label="reason"),
    Figure(
        "send_errors",
        lambda node: _by_reason(node.socket_drops, ERROR_REASONS),
        "bncd_send_errors_total",
        "Packets for peers that failed to go.",
        label="reason",
    ),
    Figure(
        "planning",
        lambda node: node.status.planning,
        "bncd_planning_seconds",
        "Time spent planning blocks.",
        shape="timing",
    ),
    Figure(
        "stalls",
        lambda node: node.stalls,
        "bncd_stalls_total",
        "Times that the process woke over a second late.",
    ),
    Figure(
        "reloads",
        lambda node: {result: node.reloads.get(result, 0) for result in ("ok", "failed")},
        "bncd_reloads_total",
        "Reloads of the settings.",
        label="result",
    ),
]

TUNNEL: list[Figure[TunnelSnapshot]] = [
    Figure("name", lambda tunnel: tunnel.status.name),
    Figure("role", lambda tunnel: tunnel.status.role),
    Figure("next", lambda tunnel: tunnel.status.next),
    Figure("flows", lambda tunnel: tunnel.status.flows, "bncd_tunnel_flows", "Live flows."),
    Figure("blocks", lambda tunnel: tunnel.status.blocks, "bncd_tunnel_blocks", "Blocks held."),
    Figure(
        "queue_bytes",
        lambda tunnel: tunnel.status.queue_bytes,
        "bncd_tunnel_queue_bytes",
        "Bytes that wait to be coded.",
    ),
    Figure("clients", lambda tunnel: tunnel.clients, "bncd_tunnel_clients", "UDP clients remembered."),
    Figure(
        "accepted",
        lambda tunnel: tunnel.status.counters.accepted,
        "bncd_datagrams_accepted_total",
        "Datagrams taken from the application.",
    ),
    Figure(
        "accepted_bytes",
        lambda tunnel: tunnel.status.counters.accepted_bytes,
        "bncd_accepted_bytes_total",
        "Bytes of accepted datagrams.",
    ),
    Figure(
        "shed",
        lambda tunnel: tunnel.status.counters.shed,
        "bncd_datagrams_shed_total",
        "Accepted datagrams that the path had no room for.",
    ),
    Figure(
        "delivered",
        lambda tunnel: tunnel.status.counters.delivered,
        "bncd_datagrams_delivered_total",
        "Datagrams decoded and handed on.",
    ),
    Figure(
        "delivered_bytes",
        lambda tunnel: tunnel.status.counters.delivered_bytes,
        "bncd_delivered_bytes_total",
        "Bytes of delivered datagrams.",
    ),
    Figure(
        "lost",
        lambda tunnel: tunnel.status.counters.lost,
        "bncd_datagrams_lost_total",
        "Datagrams from the far end that were given up on.",
    ),
    Figure(
        "rows",
        lambda tunnel: {
            "source": tunnel.status.counters.source_rows,
            "repair": tunnel.status.counters.repair_rows,
        },
        "bncd_tunnel_rows_total",
        "Rows coded here.",
        label="kind",
    ),
    Figure(
        "batches_by_rank",
        lambda tunnel: list(tunnel.status.counters.batches_by_rank),
        "bncd_batch_rank",
        "Rank of each batch that arrived.",
        shape="ranks",
    ),
    Figure(
        "dropped",
        lambda tunnel: _by_reason(tunnel.drops, ENDPOINT_REASONS),
        "bncd_endpoint_dropped_total",
        "Datagrams dropped next to the application.",
        label="reason",
    ),
    Figure("path", lambda tunnel: _read(PATH, tunnel.status.path) if tunnel.status.path else None),
]

PATH: list[Figure[PathStatus]] = [
    Figure(
        "reported",
        lambda path: path.reported,
        "bncd_path_reported",
        "1 if the path is reported, 0 if it is assumed.",
    ),
    Figure("hops", lambda path: path.hops, "bncd_path_hops", "Links to the destination."),
    Figure("delay_seconds", lambda path: path.delay_seconds, "bncd_path_delay_seconds", "Delay of the path."),
    Figure(
        "capacity_bytes_per_second",
        lambda path: path.capacity,
        "bncd_path_capacity_bytes_per_second",
        "What the path can carry.",
    ),
    Figure(
        "arriving_ratio",
        lambda path: path.arriving_share,
        "bncd_path_arriving_ratio",
        "Share of the rank sent that arrives.",
    ),
    Figure(
        "code_rate_ratio",
        lambda path: path.code_rate,
        "bncd_path_code_rate_ratio",
        "Share of source rows among the rows coded.",
    ),
    Figure("row_bytes", lambda path: path.row_bytes, "bncd_path_row_bytes", "Size of a full row."),
    Figure("batch_size", lambda path: path.batch_size, "bncd_path_batch_size", "Rows in a batch."),
    Figure("block_size", lambda path: path.block_size, "bncd_path_block_size", "Batches in a block."),
]

LINK: list[Figure[LinkStatus]] = [
    Figure("peer", lambda link: link.peer),
    Figure("address", lambda link: link.address),
    Figure("up", lambda link: link.up, "bncd_link_up", "1 while the link is up."),
    Figure("feedback", lambda link: link.feedback, "bncd_link_feedback", "0 on a one-way link."),
    Figure(
        "silent_seconds",
        lambda link: link.silent_seconds,
        "bncd_link_silent_seconds",
        "Time since the peer was heard.",
    ),
    Figure("in", _inward),
    Figure("out", _outward),
    Figure(
        "data_packets",
        lambda link: {"forwarded": link.counters.forwarded, "recoded": link.counters.recoded},
        "bncd_link_data_packets_total",
        "Data packets sent.",
        label="kind",
    ),
    Figure(
        "redundant_packets",
        lambda link: link.counters.redundant,
        "bncd_link_redundant_packets_total",
        "Packets received that added no rank.",
    ),
    Figure(
        "round_trip_seconds",
        lambda link: link.round_trip_seconds,
        "bncd_link_round_trip_seconds",
        "Round trip to the peer.",
    ),
    Figure(
        "rate_limit_bytes_per_second",
        lambda link: link.rate_limit,
        "bncd_link_rate_limit_bytes_per_second",
        "The cap; 10 Gbit/s if there is none.",
    ),
    Figure(
        "rate_bytes_per_second", lambda link: link.rate, "bncd_link_rate_bytes_per_second", "The rate found."
    ),
    Figure(
        "limit",
        lambda link: link.limit,
        "bncd_link_limit",
        "1 for what holds the link's rate down.",
        label="limit",
        shape="choice",
        choices=get_args(Limit),
    ),
    Figure(
        "backoffs",
        lambda link: link.counters.backoffs,
        "bncd_link_backoffs_total",
        "Times that the link lowered its rate.",
    ),
    Figure("mtu_bytes", lambda link: link.mtu, "bncd_link_mtu_bytes", "Largest IP packet in use."),
    Figure(
        "queue_packets",
        lambda link: link.queue_packets,
        "bncd_link_queue_packets",
        "Packets planned and not yet sent.",
    ),
    Figure(
        "pacing_lateness",
        lambda link: link.counters.lateness,
        "bncd_link_pacing_lateness_seconds",
        "How late the pacer woke.",
        shape="timing",
    ),
    Figure("last_sequence", lambda link: list(link.last_sequence)),
]

DIRECTION: list[Figure[Direction]] = [
    Figure("packets", lambda way: way.packets, "bncd_link_packets_total", "Packets of every kind."),
    Figure("bytes", lambda way: way.bytes, "bncd_link_bytes_total", "IP bytes."),
    Figure("loss", lambda way: way.loss, "bncd_link_loss_ratio", "Recent share of packets lost."),
    Figure("burst", _fitted("burst"), "bncd_link_burst_packets", "Mean length of a run of losses."),
    Figure("p", _fitted("p"), "bncd_link_ge_p", "Gilbert-Elliott fit: chance of going from good to bad."),
    Figure("q", _fitted("q"), "bncd_link_ge_q", "Gilbert-Elliott fit: chance of going from bad to good."),
    Figure("g", _fitted("g"), "bncd_link_ge_g", "Gilbert-Elliott fit: loss in the good state."),
    Figure("b", _fitted("b"), "bncd_link_ge_b", "Gilbert-Elliott fit: loss in the bad state."),
]
