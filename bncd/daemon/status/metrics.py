"""Prometheus's view of a report. Nothing here runs until a scrape, so a packet pays for no metric."""

from __future__ import annotations

import asyncio
import copy
from collections.abc import Iterable, Iterator
from itertools import accumulate
from typing import NamedTuple

from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
    SummaryMetricFamily,
)

from bncd.daemon.status.report import Report

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
RANK_BUCKETS = (0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 56, 64)
HEADING_LINES = 2  # HELP and TYPE, which a family has once
SAMPLES_PER_TURN = 64  # about half a millisecond of formatting; then the packet loop gets its turn


class Series(NamedTuple):
    """A counter if the name ends in _total, or else a gauge."""

    name: str
    key: str  # in the report
    help: str
    label: str | None = None  # where the report holds a value for each of this label's values


NODE = (
    Series("bncd_packets_dropped_total", "dropped", "Packets thrown away.", "reason"),
    Series("bncd_send_errors_total", "send_errors", "Packets for peers that failed to go.", "reason"),
    Series("bncd_stalls_total", "stalls", "Times that the process woke over a second late."),
    Series("bncd_reloads_total", "reloads", "Reloads of the settings.", "result"),
)
TUNNEL = (
    Series("bncd_datagrams_accepted_total", "accepted", "Datagrams taken from the application."),
    Series("bncd_datagrams_shed_total", "shed", "Accepted datagrams that the path had no room for."),
    Series("bncd_datagrams_delivered_total", "delivered", "Datagrams decoded and handed on."),
    Series("bncd_datagrams_lost_total", "lost", "Datagrams from the far end that were given up on."),
    Series("bncd_accepted_bytes_total", "accepted_bytes", "Bytes of accepted datagrams."),
    Series("bncd_delivered_bytes_total", "delivered_bytes", "Bytes of delivered datagrams."),
    Series("bncd_tunnel_rows_total", "rows", "Rows coded here.", "kind"),
    Series("bncd_tunnel_flows", "flows", "Live flows."),
    Series("bncd_tunnel_blocks", "blocks", "Blocks held."),
    Series("bncd_tunnel_queue_bytes", "queue_bytes", "Bytes that wait to be coded."),
    Series("bncd_tunnel_clients", "clients", "UDP clients remembered."),
    Series("bncd_endpoint_dropped_total", "dropped", "Datagrams dropped next to the application.", "reason"),
)
PATH = (
    Series("bncd_path_reported", "reported", "1 if the path is reported, 0 if it is assumed."),
    Series("bncd_path_hops", "hops", "Links to the destination."),
    Series("bncd_path_delay_seconds", "delay_seconds", "Delay of the path."),
    Series("bncd_path_capacity_bytes_per_second", "capacity_bytes_per_second", "What the path can carry."),
    Series("bncd_path_arriving_ratio", "arriving_ratio", "Share of the rank sent that arrives."),
    Series("bncd_path_code_rate_ratio", "code_rate_ratio", "Share of source rows among the rows coded."),
    Series("bncd_path_row_bytes", "row_bytes", "Size of a full row."),
    Series("bncd_path_batch_size", "batch_size", "Rows in a batch."),
    Series("bncd_path_block_size", "block_size", "Batches in a block."),
)
LINK = (
    Series("bncd_link_up", "up", "1 while the link is up."),
    Series("bncd_link_feedback", "feedback", "0 on a one-way link."),
    Series("bncd_link_silent_seconds", "silent_seconds", "Time since the peer was heard."),
    Series("bncd_link_data_packets_total", "data_packets", "Data packets sent.", "kind"),
    Series("bncd_link_redundant_packets_total", "redundant_packets", "Packets received that added no rank."),
    Series("bncd_link_round_trip_seconds", "round_trip_seconds", "Round trip to the peer."),
    Series("bncd_link_rate_limit_bytes_per_second", "rate_limit_bytes_per_second", "The configured rate."),
    Series("bncd_link_rate_bytes_per_second", "rate_bytes_per_second", "The paced rate."),
    Series("bncd_link_backoffs_total", "backoffs", "Times that the link lowered its rate."),
    Series("bncd_link_mtu_bytes", "mtu_bytes", "Largest IP packet in use."),
    Series("bncd_link_queue_packets", "queue_packets", "Packets planned and not yet sent."),
)
DIRECTION = (
    Series("bncd_link_packets_total", "packets", "Packets of every kind."),
    Series("bncd_link_bytes_total", "bytes", "IP bytes."),
    Series("bncd_link_loss_ratio", "loss", "Recent share of packets lost."),
    Series("bncd_link_burst_packets", "burst", "Mean length of a run of losses."),
    Series("bncd_link_ge_p", "p", "Gilbert-Elliott fit: chance of going from good to bad."),
    Series("bncd_link_ge_q", "q", "Gilbert-Elliott fit: chance of going from bad to good."),
    Series("bncd_link_ge_g", "g", "Gilbert-Elliott fit: loss in the good state."),
    Series("bncd_link_ge_b", "b", "Gilbert-Elliott fit: loss in the bad state."),
)

Subjects = list[tuple[list[str], Report]]  # label values, and the part of the report that they name

_process = ProcessCollector(registry=None)


class _Slice(NamedTuple):
    """A collector of one turn's samples of a family."""

    family: Metric
    start: int

    def collect(self) -> Iterable[Metric]:
        part = copy.copy(self.family)
        part.samples = self.family.samples[self.start : self.start + SAMPLES_PER_TURN]
        return [part]


async def render(report: Report) -> bytes:
    """In short turns, since a node with many tunnels has thousands of samples."""
    parts = []
    for family in families(report):
        for start in range(0, max(1, len(family.samples)), SAMPLES_PER_TURN):
            text = generate_latest(_Slice(family, start))
            parts.append(text.split(b"\n", HEADING_LINES)[-1] if start else text)
            await asyncio.sleep(0)
    return b"".join(parts)


def families(report: Report) -> Iterator[Metric]:
    tunnels: Subjects = [([tunnel["name"]], tunnel) for tunnel in report["tunnels"]]
    links: Subjects = [([link["peer"]], link) for link in report["links"]]
    paths = [(labels, tunnel["path"]) for labels, tunnel in tunnels if tunnel["path"]]
    directions = [([*labels, way], link[way]) for labels, link in links for way in ("in", "out")]

    yield _info(
        "bncd_build_info", "The release and its GF(256) kernel.", ["version", "kernel", "python"], [report]
    )
    yield from _table(NODE, [], [([], report)])
    yield _summary("bncd_planning_seconds", "planning", "Time spent planning blocks.", [], [([], report)])

    roles = [tunnel | {"tunnel": tunnel["name"]} for tunnel in report["tunnels"]]
    yield _info("bncd_tunnel_info", "This node's part in a tunnel.", ["tunnel", "role", "next"], roles)
    yield from _table(TUNNEL, ["tunnel"], tunnels)
    yield _ranks(tunnels)
    yield from _table(PATH, ["tunnel"], paths)

    yield from _table(LINK, ["peer"], links)
    yield from _table(DIRECTION, ["peer", "direction"], directions)
    yield _summary(
        "bncd_link_pacing_lateness_seconds", "pacing_lateness", "How late the pacer woke.", ["peer"], links
    )
    yield from _process.collect()


def _table(table: Iterable[Series], labels: list[str], subjects: Subjects) -> Iterator[Metric]:
    for series in table:
        kind = CounterMetricFamily if series.name.endswith("_total") else GaugeMetricFamily
        family = kind(series.name, series.help, labels=[*labels, series.label] if series.label else labels)
        for names, subject in subjects:
            value = subject[series.key]
            if series.label:
                for name, count in value.items():
                    family.add_metric([*names, name], count)
            elif value is not None:
                family.add_metric(names, float(value))
        yield family


def _info(name: str, text: str, labels: list[str], subjects: list[Report]) -> Metric:
    family = GaugeMetricFamily(name, text, labels=labels)
    for subject in subjects:
        family.add_metric([subject[label] or "" for label in labels], 1)
    return family


def _summary(name: str, key: str, text: str, labels: list[str], subjects: Subjects) -> Metric:
    family = SummaryMetricFamily(name, text, labels=labels)
    for names, subject in subjects:
        family.add_metric(names, subject[key]["count"], subject[key]["seconds"])
    return family


def _ranks(tunnels: Subjects) -> Metric:
    family = HistogramMetricFamily("bncd_batch_rank", "Rank of each batch that arrived.", labels=["tunnel"])
    for names, tunnel in tunnels:
        counts = tunnel["batches_by_rank"]
        at_most = list(accumulate(counts))
        buckets = [(f"{rank}.0", at_most[rank]) for rank in RANK_BUCKETS]
        total_rank = sum(rank * count for rank, count in enumerate(counts))
        family.add_metric(names, [*buckets, ("+Inf", at_most[-1])], total_rank)
    return family
