"""A node's paths, hop by hop."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

from rich import box
from rich.console import Group, RenderableType
from rich.table import Column, Table
from rich.text import Text

from bncd.cli.cells import NONE, Report, loss_cell, route_of, use_of, verdict_line
from bncd.daemon.settings.summary import bit_rate
from bncd.daemon.status import words

MOST_TABLES = 3  # of one tunnel; with more paths than that, each gets a line
_FIGURES: dict[str, tuple[str, Callable[[Any], str]]] = {
    "Rate": ("rate_bytes_per_second", bit_rate),
    "Round trip": ("round_trip_seconds", words.delay),
    "Queue": ("queue_seconds", lambda seconds: f"{seconds * 1000:.0f} ms"),
}
_VERBOSE_FIGURES = {"Burst": ("burst", "{:.1f}".format), **_FIGURES}


def view(tunnels: list[Report], transit: list[Report], *, is_verbose: bool) -> RenderableType:
    parts: list[RenderableType] = []
    for tunnel in tunnels:
        parts += (
            verdict_line(tunnel),
            *_paths(tunnel["traces"], tunnel["paths"], is_verbose),
            Text(),
        )
    if transit:
        parts += Text("Passing through", "bold"), *_paths(transit, [], is_verbose), Text()
    traces = [*(trace for tunnel in tunnels for trace in tunnel["traces"]), *transit]
    parts += _footnotes(traces, said="".join(tunnel["verdict"]["text"] for tunnel in tunnels))
    return Group(*parts) if parts else Text("No path starts, passes or ends at this node.")


def way(answer: Report, *, is_verbose: bool) -> RenderableType:
    """The routes from the node to one member."""
    parts: list[RenderableType] = []
    for trace in answer["traces"]:
        parts += Text(f"Path {trace['name']}{': standby' * trace['spare']}"), _hops(trace, is_verbose), Text()
    if not answer["fresh"]:
        parts.append(Text(f"{answer['name']} does not answer, so the figures of far hops may be old.", "red"))
    return Group(*parts, *_footnotes(answer["traces"]))


def _paths(traces: list[Report], choices: list[Report], is_verbose: bool) -> Iterator[RenderableType]:
    """`choices` are the tunnel's `paths`. Of many, those that matter get a line, and the weakest a table."""
    if len(traces) > MOST_TABLES and not is_verbose:
        listed = sorted(filter(_matters, traces), key=lambda trace: not trace["in_use"])
        yield from (Text(), _summary(listed, choices)) if listed else ()
        yield Text(f"--verbose shows all {len(traces)} paths, and every hop.")
        traces = [trace for trace in listed if _worst_hop(trace)][:1]
    for trace in traces:
        yield Text(f"\nPath {trace['name']}: {use_of(trace, choices)}")
        yield _hops(trace, is_verbose)


def _matters(trace: Report) -> bool:
    """Whether it carries data, or is the one that this node's own data would take."""
    return bool(trace["in_use"] or not (trace["spare"] or trace["hops_behind"]))


def _footnotes(traces: list[Report], said: str = "") -> Iterator[Text]:
    hops = [hop for trace in traces for hop in trace["hops"]]
    for text in dict.fromkeys(trace["channel"] for trace in traces):
        if text and text not in said:
            yield Text(f"Where a hop says so, {text}.")
    if any(hop["early"] and hop["loss"] is not None for hop in hops):
        yield Text("A hop's loss is left out until enough packets have crossed to measure it.")
    if any(hop["state"] == "untold" for hop in hops):
        yield Text("A hop has no figures where its sender cannot be heard here.")


def _worst_hop(trace: Report) -> Report | None:
    return next((hop for hop in trace["hops"] if hop["worst"]), None)


def _summary(traces: list[Report], choices: list[Report]) -> Table:
    table = _table(Column("Path", overflow="fold"), Column("Use", no_wrap=True), Column("Worst hop"))
    for trace in traces:
        hop = _worst_hop(trace)
        worst = f"{hop['from']} > {hop['to']} {hop['flaws']}" if hop and not hop["broken"] else ""
        table.add_row(Text(route_of(trace)), use_of(trace, choices), Text(worst), style=_style(hop))
    return table


def _hops(trace: Report, is_verbose: bool) -> Table:
    figures = _VERBOSE_FIGURES if is_verbose else _FIGURES
    numbers = (Column(title, justify="right", no_wrap=True) for title in ("Loss", *figures))
    table = _table(Column("Hop", justify="right"), Column("To", overflow="fold"), *numbers, Column(""))
    for hop in trace["hops"]:
        cells = [NONE if hop[key] is None else spell(hop[key]) for key, spell in figures.values()]
        remarks = ["worst" if hop["worst"] and not hop["broken"] else "", hop["remark"]]
        remark = ("<- " if hop["worst"] else "") + ", ".join(filter(None, remarks))
        loss = loss_cell(hop["loss"], is_early=hop["early"])
        table.add_row(str(hop["number"]), Text(hop["to"]), loss, *cells, Text(remark), style=_style(hop))
    return table


def _style(hop: Report | None) -> str | None:
    return None if not hop else "red" if hop["broken"] else "yellow" if hop["worst"] else None


def _table(*columns: Column) -> Table:
    return Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
