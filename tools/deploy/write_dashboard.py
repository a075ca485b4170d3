#!/usr/bin/env python3
"""Writes deploy/grafana/dashboard.json. Each row of the dashboard answers one question."""

import json
from pathlib import Path

from panels import DATASOURCE, graph, mean, now, rate, tiles, timeline

DASHBOARD = Path(__file__).parents[2] / "deploy/grafana/dashboard.json"
GRID_WIDTH, PANEL_HEIGHT, PANELS_ACROSS = 24, 8, 3

NODE = "{{instance}}"
END = "{{instance}} {{tunnel}}"
OUT = "{{instance}} → {{peer}}"
BACK = "{{instance}} ← {{peer}}"
PATH = "{{instance}} {{tunnel}} by {{path}}"
HOP = "{{tunnel}} hop {{hop}}: {{from}} → {{to}}"

STATE_COLOURS = {
    "delivering": "green",
    "relaying": "green",
    "idle": "blue",
    "unconfirmed": "purple",
    "starting": "purple",
    "waiting": "orange",
    "degraded": "orange",
    "failing": "red",
}

# A link has two ends. Asking only the one that names the other shows each direction once.
NAMED = 'peer!~"caller-[0-9]+"'


def at_ends(expression, role):
    return f'{expression} and on (instance, tunnel) bncd_tunnel_info{{role="{role}"}}'


def both_ways(metric):
    return {OUT: now(metric, NAMED, 'direction="out"'), BACK: now(metric, NAMED, 'direction="in"')}


def verdict():
    yield tiles(
        "Verdict",
        "The state that each node gives its tunnels. Its page and 'bncd status' have the whole sentence.",
        {END + ": {{state}}": now("bncd_tunnel_state") + " == 1"},
        STATE_COLOURS,
    )
    yield tiles(
        "At fault",
        "What the verdict blames: the path, the application, the latency, loss, an overload or the channel.",
        {END + ": {{fault}}": now("bncd_tunnel_fault") + " == 1"},
        {"none": "green", "loss|overload|channel": "orange", "path|application|latency": "red"},
    )
    yield timeline("Verdict over time", "Red is an outage.", END, "bncd_tunnel_state", STATE_COLOURS)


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
    delays = rate("bncd_datagram_delay_seconds_bucket")
    yield graph(
        "Delay",
        "From entering the source to delivery.",
        "s",
        {
            f"{name} at {END}": f"histogram_quantile({quantile}, {delays}) >= 0"
            for name, quantile in (("median", 0.5), ("99th percentile", 0.99))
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
        "Confirmed",
        "As the source alone sees it. The two lines lie on each other while all is well.",
        "pps",
        {
            f"accepted at {END}": at_ends(rate("bncd_datagrams_accepted_total"), "source"),
            f"confirmed to {END}": at_ends(rate("bncd_datagrams_confirmed_total"), "source"),
        },
    )
    yield graph(
        "Path capacity",
        "What the source reckons that the path can carry for the application.",
        "bps",
        {END: "8 * " + now("bncd_path_capacity_bytes_per_second")},
    )
    yield graph(
        "Dropped at the application",
        "'refused' means that the application has died. docs/watching.md explains each reason.",
        "pps",
        {END + ": {{reason}}": f"topk by (instance, tunnel) (1, {rate('bncd_endpoint_dropped_total')})"},
    )


def hops():
    yield graph(
        "Hop up", "As the source hears it. 0 is where a path stops.", "none", {HOP: now("bncd_hop_up")}, max=1
    )
    yield graph("Loss of each hop", "Before any repair.", "percentunit", {HOP: now("bncd_hop_loss_ratio")})
    yield graph(
        "Round trip of each hop", "It includes the queue.", "s", {HOP: now("bncd_hop_round_trip_seconds")}
    )


def paths():
    colours = {"active": "green", "standby": "blue", "down": "red"}
    yield timeline(
        "State of each path", "A source names a path by its first hop.", PATH, "bncd_subflow_state", colours
    )
    yield graph(
        "Share of the data",
        "A light load stays on the best path.",
        "percentunit",
        {PATH: now("bncd_subflow_share_ratio")},
        max=1,
    )
    yield graph(
        "Capacity of each path",
        "A path that was never full has found only a lower bound.",
        "bps",
        {PATH: "8 * " + now("bncd_subflow_capacity_bytes_per_second")},
    )


def mesh():
    yield graph(
        "Members in reach",
        "All members agree on it, unless the mesh has split.",
        "none",
        {NODE: now("bncd_mesh_members")},
    )
    yield graph(
        "Neighbours and problems",
        "A problem is a name or an address that two members claim, or the like. The node's page says which.",
        "none",
        {
            f"neighbours of {NODE}": now("bncd_mesh_neighbours"),
            f"problems at {NODE}": now("bncd_mesh_problems"),
        },
    )
    yield graph(
        "Changes to the map a second",
        "Next to none, unless a link flaps.",
        "none",
        {NODE: rate("bncd_mesh_records_total")},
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
        "These are not the link's losses. docs/watching.md explains each reason.",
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


def versions():
    yield tiles(
        "Release of each node",
        "And its GF(256) kernel.",
        {NODE + ": {{version}}, {{kernel}}": now("bncd_build_info")},
        {},
    )
    yield graph(
        "Nodes on each release",
        "It shows how far an upgrade has come.",
        "none",
        {"{{version}}": f"count by (version) ({now('bncd_build_info')})"},
    )


QUESTIONS = {
    "Is data getting through?": verdict,
    "How much, and how late?": delivery,
    "Which hop is at fault?": hops,
    "How are the paths used?": paths,
    "Which link is the bad one?": links,
    "What limits each link?": limits,
    "How bursty is it?": bursts,
    "How much rank survives each hop?": ranks,
    "What does the redundancy cost?": redundancy,
    "Is a node short of CPU?": processor,
    "Is the mesh whole?": mesh,
    "Which releases run?": versions,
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
    width, top = GRID_WIDTH // PANELS_ACROSS, 0
    for question, graphs in QUESTIONS.items():
        place = {"x": 0, "y": top, "w": GRID_WIDTH, "h": 1}
        yield {"type": "row", "title": question, "collapsed": False, "panels": [], "gridPos": place}
        for number, panel in enumerate(graphs()):
            line, column = divmod(number, PANELS_ACROSS)
            place = {"x": column * width, "y": top + 1 + line * PANEL_HEIGHT, "w": width, "h": PANEL_HEIGHT}
            yield panel | {"gridPos": place}
        top = place["y"] + PANEL_HEIGHT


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
