"""The figures of a tunnel, and of the way ahead of its source."""

from __future__ import annotations

from dataclasses import replace

from bncd.daemon.endpoints.tcp.endpoint import OUTCOMES
from bncd.daemon.io.drops import ERROR_REASONS
from bncd.daemon.status.figures.figure import Figure, Report, by_reason, read_all
from bncd.daemon.status.figures.stream import STREAM
from bncd.daemon.status.figures.verdict import VERDICT, traces
from bncd.daemon.status.snapshot import TunnelSnapshot
from bncd.protocol.status import PathStatus

ENDPOINT_REASONS = (
    *ERROR_REASONS,
    "no_endpoint",
    "no_client",
    "unresolved",
    "malformed",
    "socket_overflow",
    "stranger",
    "echo",
    "too_many_clients",
    "no_owner",
    "own_packet",
    "wrong_source",
    "wrong_destination",
    "not_carried",
    "multicast_rate",
    "multicast_duplicate",
    "multicast_rules",
    "unwanted",
)


def _path(tunnel: TunnelSnapshot) -> Report | None:
    """A path that is down carries nothing, whatever was last reported of it."""
    path, answers = tunnel.status.path, tunnel.status.answers
    if path and answers and answers.is_up is False:
        path = replace(path, reported=False, capacity=0.0, arriving_share=0.0)
    return read_all(PATH, path) if path else None


TUNNEL: list[Figure[TunnelSnapshot]] = [
    Figure("name", lambda tunnel: tunnel.status.name),
    Figure("role", lambda tunnel: tunnel.status.role),
    Figure("two_way", lambda tunnel: tunnel.verdict.is_two_way),
    Figure("verdict", lambda tunnel: read_all(VERDICT, tunnel.verdict)),
    Figure("traces", lambda tunnel: traces(tunnel.verdict.paths, tunnel.status.paths)),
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
        "evicted",
        lambda tunnel: tunnel.evictions,
        "bncd_tunnel_clients_evicted_total",
        "UDP clients forgotten early, to make room for new ones.",
    ),
    Figure(
        "connections",
        lambda tunnel: tunnel.open_connections,
        "bncd_tcp_connections",
        "TCP connections whose bytes are being carried.",
    ),
    Figure(
        "connections_ended",
        lambda tunnel: {outcome: tunnel.ended_connections.get(outcome, 0) for outcome in OUTCOMES},
        "bncd_tcp_connections_ended_total",
        "TCP connections that have ended, or were left as plain packets.",
        label="outcome",
    ),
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
        "merged",
        lambda tunnel: tunnel.status.counters.merged,
        "bncd_datagrams_merged_total",
        "Accepted TCP packets that went in one datagram with another, or that a later one made needless.",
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
    Figure("mean_batch_size", lambda tunnel: tunnel.status.counters.mean_batch_size),
    Figure("mean_block_size", lambda tunnel: tunnel.status.counters.mean_block_size),
    Figure(
        "batches_by_rank",
        lambda tunnel: list(tunnel.status.counters.batches_by_rank),
        "bncd_batch_rank",
        "Rank of each batch that arrived.",
        shape="ranks",
    ),
    Figure(
        "dropped",
        lambda tunnel: by_reason(tunnel.drops, ENDPOINT_REASONS),
        "bncd_endpoint_dropped_total",
        "Datagrams dropped next to the application.",
        label="reason",
    ),
    *STREAM,
    Figure("path", _path),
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
