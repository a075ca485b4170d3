"""`bncd path`"""

from __future__ import annotations

import json
from collections.abc import Callable

import click
from rich.console import Console, RenderableType

from bncd.cli import asking, path_view
from bncd.cli.asking import Report
from bncd.cli.cells import check_release


@click.command("path")
@click.argument("name", required=False)
@asking.metrics_option
@asking.config_option
@click.option("--watch", is_flag=True, help="Refresh every second until Ctrl-C.")
@click.option("--verbose", is_flag=True, help="Show every hop of every path, and its runs of losses.")
@click.option("--json", "as_json", is_flag=True, help="Print each tunnel's paths as JSON.")
def command(name: str | None, watch: bool, verbose: bool, as_json: bool, **flags: object) -> None:
    """Show each hop of each path of every tunnel, as a running node knows it.

    With NAME it shows only that tunnel, or else the way to the member of that name.
    """
    if watch and as_json:
        raise click.UsageError("to follow the paths as JSON, use 'bncd status --watch --json'")
    address = asking.node_address(flags)
    status = asking.fetch(address)
    if name is not None and not asking.is_tunnel(status, name):
        _show_way(lambda: asking.fetch_way(address, name), watch=watch, verbose=verbose, as_json=as_json)
    elif watch:
        asking.watch(lambda: asking.fetch(address), status, lambda latest, _: _view(latest, name, verbose))
    elif as_json:
        click.echo(json.dumps({each["name"]: each["traces"] for each in _chosen(status, name)}, indent=2))
    else:
        Console().print(_view(status, name, verbose))


def _show_way(ask: Callable[[], Report], *, watch: bool, verbose: bool, as_json: bool) -> None:
    way = ask()
    if watch:
        asking.watch(ask, way, lambda latest, _: path_view.way(latest, is_verbose=verbose))
    elif as_json:
        click.echo(json.dumps({way["name"]: way["traces"]}, indent=2))
    else:
        Console().print(path_view.way(way, is_verbose=verbose))


def _chosen(status: Report, name: str | None) -> list[Report]:
    tunnels = [tunnel for tunnel in status["tunnels"] if name in (None, tunnel["name"])]
    if name is not None and not tunnels:
        names = ", ".join(tunnel["name"] for tunnel in status["tunnels"]) or "none"
        raise click.UsageError(f"the node has no tunnel '{name}' (it has: {names})")
    return tunnels


def _view(status: Report, name: str | None, is_verbose: bool) -> RenderableType:
    check_release(status)
    transit = status["transit"] if name is None else []
    return path_view.view(_chosen(status, name), transit, is_verbose=is_verbose)
