"""`bncd members`"""

from __future__ import annotations

import json

import click
from rich.console import Console
from rich.table import Table
from rich.text import Text

from bncd.cli import asking
from bncd.cli.asking import Report
from bncd.cli.cells import NONE, new_table
from bncd.daemon.status import words

UNLIMITED_WIDTH = 10_000


@click.command("members")
@asking.metrics_option
@asking.config_option
@click.option(
    "--forget", multiple=True, metavar="NAME", help="Take a member that has gone off this node's list."
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def command(forget: tuple[str, ...], as_json: bool, **flags: object) -> None:
    """List every member that is in the mesh, or was when a running node last saw it."""
    address = asking.node_address(flags)
    for name in forget:
        asking.forget(address, name)
    mesh = asking.fetch(address)["mesh"]
    if not mesh:
        raise click.ClickException(f"the node at {address} is no member of a mesh that keeps a map")
    if "absent" not in mesh:
        raise click.ClickException(f"the node at {address} runs an earlier release; restart it")
    members = sorted(
        [*map(_present, mesh["members"]), *map(_absent, mesh["absent"])], key=lambda each: each["name"]
    )
    if as_json:
        click.echo(json.dumps(members, indent=2))
        return
    console = Console()
    if not console.is_terminal:  # for grep, each member is one line
        console.width = UNLIMITED_WIDTH
    console.print(_table(members, mesh["name"]))


def _present(member: Report) -> Report:
    return _listed(member) | {"in_reach": True, "seen_seconds_ago": 0, "seen_before_restart": False}


def _absent(member: Report) -> Report:
    seen = {key: member[key] for key in ("seen_seconds_ago", "seen_before_restart")}
    return _listed(member) | {"in_reach": False, **seen}


def _listed(member: Report) -> Report:
    claims = {
        kind: [each for tunnel in member["tunnels"] for each in tunnel[kind]]
        for kind in ("addresses", "offers")
    }
    return {key: member[key] for key in ("name", "hops", "release", "settings_digest")} | claims


def _table(members: list[Report], own_name: str) -> Table:
    table = new_table(["Member", "Addresses", "Offers", "Hops", "Release", "Settings", "Last seen"], [])
    table.show_edge = False
    for member in members:
        cells = (
            member["name"],
            " ".join(member["addresses"]),
            " ".join(member["offers"]),
            "" if member["hops"] is None else str(member["hops"]),
            member["release"],
            member["settings_digest"],
            "this node" if member["name"] == own_name else _last_seen(member),
        )
        table.add_row(*(Text(cell or NONE) for cell in cells), style=None if member["in_reach"] else "red")
    return table


def _last_seen(member: Report) -> str:
    if member["in_reach"]:
        return "now"
    return f"gone, {words.ago(member['seen_seconds_ago'], is_rough=member['seen_before_restart'])}"
