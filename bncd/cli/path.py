"""`bncd path`"""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator
from typing import Any

import click
from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Column, Table
from rich.text import Text

from bncd.cli import asking
from bncd.cli.asking import Report
from bncd.cli.status_view import EARLY, NONE, describe_use, verdict_line
from bncd.daemon.settings.summary import bit_rate
from bncd.daemon.status import words

_FIGURES: dict[str, tuple[str, Callable[[Any], str]]] = {
    "Loss": ("loss", "{:.1%}".format),
    "Burst": ("burst", "{:.1f}".format),
    "Rate": ("rate_bytes_per_second", bit_rate),
    "Round trip": ("round_trip_seconds", words.delay),
    "Queue": ("queue_seconds", lambda seconds: f"{seconds * 1000:.0f} ms"),
}


@click.command("path")
@click.argument("name", required=False)
@asking.metrics_option
@asking.config_option
@click.option("--watch", is_flag=True, help="Refresh every second until Ctrl-C.")
@click.option("--json", "as_json", is_flag=True, help="Print each tunnel's paths as JSON.")
def command(name: str | None, watch: bool, as_json: bool, **flags: object) -> None:
    """Show each hop of each path of every tunnel, as a running node knows it.

    With NAME it shows only that tunnel, or else the way to the member of that name.
    """
    if watch and as_json:
        raise click.UsageError("to follow the paths as JSON, use 'bncd status --watch --json'")
    address = asking.node_address(flags)
    status = asking.fetch(address)
    if name is not None and not asking.is_tunnel(status, name):
        _show_way(lambda: asking.fetch_way(address, name), watch=watch, as_json=as_json)
    elif watch:
        asking.watch(lambda: asking.fetch(address), status, lambda latest, _: _view(latest, name))
    elif as_json:
        click.echo(json.dumps({each["name"]: each["traces"] for each in _chosen(status, name)}, indent=2))
    else:
        Console().print(_view(status, name))


def _show_way(ask: Callable[[], Report], *, watch: bool, as_json: bool) -> None:
    way = ask()
    if watch:
        asking.watch(ask, way, lambda latest, _: _way_view(latest))
    elif as_json:
        click.echo(json.dumps({way["name"]: way["traces"]}, indent=2))
    else:
        Console().print(_way_view(way))


def _way_view(way: Report) -> RenderableType:
    parts: list[RenderableType] = []
    for trace in way["traces"]:
        parts += Text(f"Path {trace['name']}{': standby' * trace['spare']}"), _table(trace["hops"]), Text()
    if not way["fresh"]:
        parts.append(Text(f"{way['name']} does not answer, so the figures of far hops may be old.", "red"))
    return Group(*parts)


def _chosen(status: Report, name: str | None) -> list[Report]:
    tunnels = [tunnel for tunnel in status["tunnels"] if name in (None, tunnel["name"])]
    if name is not None and not tunnels:
        names = ", ".join(tunnel["name"] for tunnel in status["tunnels"]) or "none"
        raise click.UsageError(f"the node has no tunnel '{name}' (it has: {names})")
    return tunnels


def _view(status: Report, name: str | None) -> RenderableType:
    tunnels, transit = _chosen(status, name), status["transit"] if name is None else []
    parts = [part for tunnel in tunnels for part in _tunnel(tunnel)]
    for trace in transit:
        parts += Text(f"Passing through: the path {trace['name']}"), _table(trace["hops"]), Text()
    traces = [*(trace for tunnel in tunnels for trace in tunnel["traces"]), *transit]
    hops = [hop for trace in traces for hop in trace["hops"]]
    said = "".join(tunnel["verdict"]["text"] for tunnel in tunnels)
    for text in dict.fromkeys(trace["channel"] for trace in traces):
        if text and text not in said:
            parts.append(Text(f"Where a hop says so, {text}."))
    if any(hop["early"] and hop["loss"] is not None for hop in hops):
        parts.append(Text(f"{EARLY} Few packets have crossed, so this loss is partly assumed."))
    if any(hop["state"] == "untold" for hop in hops):
        parts.append(Text("A hop has no figures where its sender cannot be heard here."))
    return Group(*parts) if parts else Text("No path starts, passes or ends at this node.")


def _tunnel(tunnel: Report) -> Iterator[RenderableType]:
    yield verdict_line(tunnel)
    uses = {path["name"]: describe_use(path) for path in tunnel["paths"]} if len(tunnel["paths"]) > 1 else {}
    for trace in tunnel["traces"]:
        use = uses.get(trace["path"], "standby" if trace["spare"] else "")
        yield Text(f"\nPath {trace['name']}: {use}" if use else f"\nPath {trace['name']}")
        yield _table(trace["hops"])
    yield Text()


def _table(hops: list[Report]) -> Table:
    figures = (Column(title, justify="right", no_wrap=True) for title in _FIGURES)
    columns = Column("Hop", justify="right"), Column("To", overflow="fold"), *figures, Column("")
    table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    for hop in hops:
        cells = [NONE if hop[key] is None else spell(hop[key]) for key, spell in _FIGURES.values()]
        if hop["early"] and hop["loss"] is not None:
            cells[0] = EARLY + cells[0]
        remarks = ["worst" if hop["worst"] and not hop["broken"] else "", hop["remark"]]
        remark = ("<- " if hop["worst"] else "") + ", ".join(filter(None, remarks))
        style = "red" if hop["broken"] else "yellow" if hop["worst"] else None
        table.add_row(str(hop["number"]), Text(hop["to"]), *cells, Text(remark), style=style)
    return table
