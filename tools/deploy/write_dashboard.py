#!/usr/bin/env python3
"""Writes deploy/grafana/dashboard.json. Each row of the dashboard answers one question."""

import itertools
import json
from pathlib import Path

DASHBOARD = Path(__file__).parents[2] / "deploy/grafana/dashboard.json"
DATASOURCE = {"type": "prometheus", "uid": "${datasource}"}
GRID_WIDTH, PANEL_HEIGHT, PANELS_ACROSS = 24, 8, 3

NODE = "{{instance}}"
END = "{{instance}} {{tunnel}}"
OUT = "{{instance}} → {{peer}}"
BACK = "{{instance}} ← {{peer}}"

# A link has two ends. Asking only the one that names the other shows each direction once.
NAMED = 'peer!~"caller-[0-9]+"'


def now(metric, *matchers):
    return metric + "{" + ", ".join(['instance=~"$node"', *matchers]) + "}"


def rate(metric, *matchers):
    return f"rate({now(metric, *matchers)}[$__rate_interval])"


def mean(metric, *matchers):
    return f"{rate(metric + '_sum', *matchers)} / ({rate(metric + '_count', *matchers)} > 0)"


def at_ends(expression, role):
    return f'{expression} and on (instance, tunnel) bncd_tunnel_info{{role="{role}"}}'


def both_ways(metric):
    return {OUT: now(metric, NAMED, 'direction="out"'), BACK: now(metric, NAMED, 'direction="in"')}


def graph(title, description, unit, queries, **limits):
    """`queries` maps a legend to its expression."""
    return {
        "type": "timeseries",
        "title": title,
        "description": description,
        "datasource": DATASOURCE,
        "fieldConfig": {"defaults": {"unit": unit, "min": 0, **limits}, "overrides": []},
        "options": {"tooltip": {"mode": "multi", "sort": "desc"}},
        "targets": [
            {"refId": chr(ord("A") + number), "datasource": DATASOURCE, "expr": query, "legendFormat": legend}
            for number, (legend, query) in enumerate(queries.items())
        ],
    }


def delivery():
    yield graph(
        "Goodput",
        "The two lines lie on each other while all is well.",
        "bps",
        {
            f"offered at {END}": at_ends("8 * " + rate("bncd_accepted_bytes_total"), "source"),
            f"delivered at {END}": at_ends("8 * " + rate("bncd_delivered_bytes_total"), "destination"),
        },
    )
    yield graph(
        "Datagrams not delivered",
        "Shed: the source was offered more than the path can carry. Lost: not decoded within the latency.",
        "pps",
        {
            f"shed at {END}": at_ends(rate("bncd_datagrams_shed_total"), "source"),
            f"lost at {END}": at_ends(rate("bncd_datagrams_lost_total"), "destination"),
        },
    )
    yield graph(
        "Path capacity",
        "What the source reckons that the path can carry for the application.",
        "bps",
        {END: "8 * " + now("bncd_path_capacity_bytes_per_second")},
    )


def links():
    yield graph("Loss", "Before any repair.", "percentunit", both_ways("bncd_link_loss_ratio"))
    yield graph(
        "Round trip and silence",
        "A round trip that grows is a queue that fills. Silence that grows is a link that is down.",
        "s",
        {
            f"round trip {OUT}": now("bncd_link_round_trip_seconds", NAMED),
            f"silence {BACK}": now("bncd_link_silent_seconds", NAMED),
        },
    )
    yield graph(
        "Packets dropped by the nodes",
        "These are not the link's losses. docs/metrics.md explains each reason.",
        "pps",
        {"{{reason}}": f"sum by (reason) ({rate('bncd_packets_dropped_total')})"},
    )


def limits():
    yield graph(
        "Rate found and sent",
        "A link that was never full has found only a lower bound.",
        "bps",
        {
            f"found {OUT}": "8 * " + now("bncd_link_rate_bytes_per_second", NAMED),
            f"sent {OUT}": "8 * " + rate("bncd_link_bytes_total", NAMED, 'direction="out"'),
        },
    )
    yield graph(
        "What limits the rate",
        "Its cap, a queue, a policer, the CPU, or none: the link has room.",
        "none",
        {OUT + ": {{limit}}": now("bncd_link_limit") + " == 1"},
    )
    yield graph(
        "Backoffs a second",
        "Routine on a full link, which rises until a queue shows and then eases off.",
        "none",
        {OUT: rate("bncd_link_backoffs_total")},
    )


def bursts():
    yield graph(
        "Mean run of losses",
        "In packets. Independent loss gives 1 / (1 - loss).",
        "none",
        both_ways("bncd_link_burst_packets"),
    )
    for title, description, parameters in [
        ("Changes of state", "Gilbert-Elliott fit: p is good to bad, q is bad to good, per packet.", "pq"),
        ("Loss in each state", "Gilbert-Elliott fit: g is the loss when good, b when bad.", "gb"),
    ]:
        queries = {f"{name} {OUT}": both_ways(f"bncd_link_ge_{name}")[OUT] for name in parameters}
        yield graph(title, description, "percentunit", queries, max=1)


def ranks():
    yield graph(
        "Mean rank of a batch",
        "At each node, a batch lost whole counting as 0. Light traffic leaves batches short of the size.",
        "none",
        {END: mean("bncd_batch_rank"), f"batch size at {END}": now("bncd_path_batch_size")},
    )
    yield graph(
        "Rank arriving a second",
        "A step down from one node to the next is rank that the link between them lost for good.",
        "none",
        {END: rate("bncd_batch_rank_sum")},
    )
    yield graph(
        "Rank that reaches the destination",
        "As a share of what the source sent.",
        "percentunit",
        {END: now("bncd_path_arriving_ratio")},
    )


def redundancy():
    data, recoded = (
        rate("bncd_link_data_packets_total"),
        rate("bncd_link_data_packets_total", 'kind="recoded"'),
    )
    yield graph(
        "Recoded share of data packets",
        "The redundancy on each link. It cannot be less than the link's loss for long.",
        "percentunit",
        {OUT: f"sum without (kind) ({recoded}) / (sum without (kind) ({data}) > 0)"},
        max=1,
    )
    useless = rate("bncd_link_redundant_packets_total")
    arrived = rate("bncd_link_packets_total", 'direction="in"')
    yield graph(
        "Overhead",
        "Useless: packets that arrived and added no rank. Repair: the outer code's share of the rows.",
        "percentunit",
        {
            f"useless {BACK}": f"{useless} / ignoring (direction) ({arrived} > 0)",
            f"repair at {END}": "1 - " + now("bncd_path_code_rate_ratio"),
        },
    )
    sent = rate("bncd_link_bytes_total", 'direction="out"')
    yield graph(
        "Share of the link's rate in use",
        "All that is sent, against the rate that the link has found.",
        "percentunit",
        {OUT: f"{sent} / ignoring (direction) {now('bncd_link_rate_bytes_per_second')}"},
    )


def processor():
    ours = " and on (instance, job) bncd_build_info"
    yield graph(
        "CPU",
        "Of one core, which is all that a node can use. Planning is part of it.",
        "percentunit",
        {
            NODE: rate("process_cpu_seconds_total") + ours,
            f"planning at {NODE}": rate("bncd_planning_seconds_sum"),
        },
    )
    yield graph(
        "Pacer lateness",
        "Up to 1 ms is normal under heavy traffic.",
        "s",
        {OUT: mean("bncd_link_pacing_lateness_seconds")},
    )
    yield graph("Memory", "Resident.", "bytes", {NODE: now("process_resident_memory_bytes") + ours})


QUESTIONS = {
    "Is data getting through?": delivery,
    "Which link is the bad one?": links,
    "What limits each link?": limits,
    "How bursty is it?": bursts,
    "How much rank survives each hop?": ranks,
    "What does the redundancy cost?": redundancy,
    "Is a node short of CPU?": processor,
}

VARIABLES = [
    {"type": "datasource", "name": "datasource", "label": "Data source", "query": "prometheus"},
    {
        "type": "query",
        "name": "node",
        "label": "Node",
        "datasource": DATASOURCE,
        "query": "label_values(bncd_build_info, instance)",
        "refresh": 2,  # whenever the time range changes
        "multi": True,
        "includeAll": True,
        "allValue": ".*",
        "current": {"text": "All", "value": "$__all"},
    },
]


def panels():
    width = GRID_WIDTH // PANELS_ACROSS
    for top, (question, graphs) in zip(itertools.count(0, 1 + PANEL_HEIGHT), QUESTIONS.items()):
        place = {"x": 0, "y": top, "w": GRID_WIDTH, "h": 1}
        yield {"type": "row", "title": question, "collapsed": False, "panels": [], "gridPos": place}
        for column, panel in enumerate(graphs()):
            yield panel | {"gridPos": {"x": column * width, "y": top + 1, "w": width, "h": PANEL_HEIGHT}}


def dashboard():
    document = {
        "uid": "bncd",
        "title": "bncd",
        "schemaVersion": 39,
        "graphTooltip": 1,  # one crosshair across all panels
        "refresh": "5s",
        "time": {"from": "now-15m", "to": "now"},
        "templating": {"list": VARIABLES},
        "panels": [{"id": number, **panel} for number, panel in enumerate(panels(), 1)],
    }
    return json.dumps(document, indent=2) + "\n"


if __name__ == "__main__":
    DASHBOARD.write_text(dashboard())
