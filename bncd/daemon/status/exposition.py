"""Prometheus's view of a report. Nothing here runs until a scrape, so a packet pays for no metric."""

from __future__ import annotations

import asyncio
from collections.abc import Iterable, Iterator
from itertools import accumulate
from typing import Any, NamedTuple

from prometheus_client import ProcessCollector, generate_latest
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
    SummaryMetricFamily,
)

from bncd.daemon.status.figures.figure import Figure, Report
from bncd.daemon.status.figures.link import DIRECTION, LINK
from bncd.daemon.status.figures.mesh import CHANNEL, MESH
from bncd.daemon.status.figures.node import NODE
from bncd.daemon.status.figures.stream import SUBFLOW
from bncd.daemon.status.figures.tunnel import PATH, TUNNEL
from bncd.daemon.status.figures.verdict import HOP, VERDICT

RANK_BUCKETS = (0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 56, 64)
HEADING_LINES = 2  # HELP and TYPE, which a family has once
# Subjects whose samples take about half a millisecond: those that have one each, and those that have many.
SIMPLE_PER_TURN, OTHERS_PER_TURN = 32, 2


Subjects = list[tuple[list[str], Report]]  # label values, and the part of the report that they name
Samples = list[tuple[list[str], Any]]  # label values, and one figure

_process = ProcessCollector(registry=None)


class _Collector(NamedTuple):
    family: Metric

    def collect(self) -> Iterable[Metric]:
        return [self.family]


async def render(report: Report) -> bytes:
    """In short turns, since a node with many tunnels has thousands of samples."""
    parts, name = [], ""
    for family in families(report):
        text = generate_latest(_Collector(family))
        parts.append(text.split(b"\n", HEADING_LINES)[-1] if family.name == name else text)
        name = family.name
        await asyncio.sleep(0)
    return b"".join(parts)


def families(report: Report) -> Iterator[Metric]:
    """A family with many samples comes in several parts, one after the other."""
    tunnels: Subjects = [([tunnel["name"]], tunnel) for tunnel in report["tunnels"]]
    links: Subjects = [([link["peer"]], link) for link in report["links"]]
    paths = [(labels, tunnel["path"]) for labels, tunnel in tunnels if tunnel["path"]]
    subflows = [([*labels, path["name"]], path) for labels, tunnel in tunnels for path in tunnel["paths"]]
    directions = [([*labels, way], link[way]) for labels, link in links for way in ("in", "out")]

    yield _info(
        "bncd_build_info", "The release and its GF(256) kernel.", ["version", "kernel", "python"], [report]
    )
    roles = [tunnel | {"tunnel": tunnel["name"]} for tunnel in report["tunnels"]]
    yield _info("bncd_tunnel_info", "This node's part in a tunnel.", ["tunnel", "role", "next"], roles)
    yield from _families(NODE, [], [([], report)])
    yield from _families(TUNNEL, ["tunnel"], tunnels)
    yield from _families(VERDICT, ["tunnel"], [(labels, tunnel["verdict"]) for labels, tunnel in tunnels])
    yield from _families(HOP, ["tunnel", "path", "hop", "from", "to"], _hops(report))
    yield from _families(PATH, ["tunnel"], paths)
    yield from _families(SUBFLOW, ["tunnel", "path"], subflows)
    yield from _families(LINK, ["peer"], links)
    yield from _families(DIRECTION, ["peer", "direction"], directions)
    yield from _families(MESH, [], [([], report["mesh"])] if report["mesh"] else [])
    channel = report["mesh"] and report["mesh"]["channel"]
    yield from _families(CHANNEL, [], [([], channel)] if channel else [])
    yield from _process.collect()


def _hops(report: Report) -> Subjects:
    """Only at a source, so that a fleet has each hop once. The branches of a tree share theirs."""
    hops = {
        (tunnel["name"], trace["path"], str(hop["number"]), hop["from"], hop["to"]): hop
        for tunnel in report["tunnels"]
        for trace in tunnel["traces"]
        if trace["path"] is not None
        for hop in trace["hops"]
    }
    return [(list(labels), hop) for labels, hop in hops.items()]


def _families(figures: Iterable[Figure[Any]], labels: list[str], subjects: Subjects) -> Iterator[Metric]:
    for figure in figures:
        if not figure.metric:
            continue
        step = SIMPLE_PER_TURN if figure.shape == "number" and not figure.label else OTHERS_PER_TURN
        for start in range(0, max(len(subjects), 1), step):
            samples = [(names, subject[figure.key]) for names, subject in subjects[start : start + step]]
            yield _BUILDERS[figure.shape](figure, labels, samples)


def _numbers(figure: Figure[Any], labels: list[str], samples: Samples) -> Metric:
    if figure.label:
        labels = [*labels, figure.label]
        samples = [([*names, name], count) for names, counts in samples for name, count in counts.items()]
    kind = CounterMetricFamily if figure.metric.endswith("_total") else GaugeMetricFamily
    family = kind(figure.metric, figure.help, labels=labels)
    for names, value in samples:
        if value is not None:
            family.add_metric(names, float(value))
    return family


def _choice(figure: Figure[Any], labels: list[str], samples: Samples) -> Metric:
    flags = [(names, {each: each == chosen for each in figure.choices}) for names, chosen in samples]
    return _numbers(figure, labels, flags)


def _info(name: str, text: str, labels: list[str], subjects: list[Report]) -> Metric:
    family = GaugeMetricFamily(name, text, labels=labels)
    for subject in subjects:
        family.add_metric([subject[label] or "" for label in labels], 1)
    return family


def _timing(figure: Figure[Any], labels: list[str], samples: Samples) -> Metric:
    family = SummaryMetricFamily(figure.metric, figure.help, labels=labels)
    for names, timing in samples:
        family.add_metric(names, timing["count"], timing["seconds"])
    return family


def _ranks(figure: Figure[Any], labels: list[str], samples: Samples) -> Metric:
    family = HistogramMetricFamily(figure.metric, figure.help, labels=labels)
    for names, counts in samples:
        at_most = list(accumulate(counts))
        buckets = [(f"{rank}.0", at_most[rank]) for rank in RANK_BUCKETS]
        total_rank = sum(rank * count for rank, count in enumerate(counts))
        family.add_metric(names, [*buckets, ("+Inf", at_most[-1])], total_rank)
    return family


def _delays(figure: Figure[Any], labels: list[str], samples: Samples) -> Metric:
    family = HistogramMetricFamily(figure.metric, figure.help, labels=labels)
    for names, delays in samples:
        if delays:
            bounds = [*map(str, delays["bounds"]), "+Inf"]
            buckets = list(zip(bounds, accumulate(delays["counts"]), strict=True))
            family.add_metric(names, buckets, delays["seconds"])
    return family


_BUILDERS = {"number": _numbers, "timing": _timing, "ranks": _ranks, "delays": _delays, "choice": _choice}
