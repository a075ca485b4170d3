"""`bncd selftest`: is this machine's arithmetic right, and how much can it carry?"""

from __future__ import annotations

import json
import platform
from typing import Any

import click
from rich import box
from rich.console import Console
from rich.table import Table

from bncd import field
from bncd.channel import Channel
from bncd.lab import arithmetic
from bncd.lab.live.headroom import ROLES, measure_headroom
from bncd.lab.machine import LabError

LINKS = {"clean": Channel.parse("clean"), "45% loss": Channel.parse("harsh")}
SECONDS_AT_EACH_RATE = 2


@click.command()
@click.option("--quick", is_flag=True, help="Check the kernels only; start no nodes.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
def command(quick: bool, as_json: bool) -> None:
    """Check this machine's GF(256) kernels, and measure the rate that it can sustain in each role."""
    console = Console(highlight=False, quiet=as_json)
    report = _check_kernels()
    _show_kernels(console, report)
    wrong = [name for name, kernel in report["kernels"].items() if not kernel["correct"]]
    if not quick and not wrong:
        report["links"] = {name: _measure(name, channel) for name, channel in LINKS.items()}
        _show_rates(console, report["links"])
    if as_json:
        click.echo(json.dumps(report))
    if wrong:
        raise click.ClickException(
            f"wrong results from the {' and '.join(wrong)} kernel; do not use this build"
        )


def _check_kernels() -> dict[str, Any]:
    reference, table = arithmetic.reference()
    kernels = {}
    for name in field.kernels():
        with arithmetic.using(name):
            kernels[name] = {
                "correct": arithmetic.agrees_with(table),
                "bytes_per_second": round(arithmetic.speed()),
            }
    return {
        "machine": platform.machine(),
        "kernel": field.kernel(),
        "reference": reference,
        "kernels": kernels,
    }


def _measure(name: str, channel: Channel) -> dict[str, Any]:
    click.echo(f"Running three nodes on loopback at rising rates ({name})...", err=True)
    try:
        headroom = measure_headroom(channel, SECONDS_AT_EACH_RATE)
    except LabError as error:
        raise click.ClickException(str(error)) from None
    if headroom is None:
        raise click.ClickException(f"the nodes lost data at every rate tried ({name}); is this machine busy?")
    return {
        "carried_bits_per_second": round(headroom.rate * 8),
        "cpu": {role: round(headroom.cpu[role], 3) for role in ROLES},
        "limit_bits_per_second": {role: round(headroom.limit(role) * 8) for role in ROLES},
    }


def _show_kernels(console: Console, report: dict[str, Any]) -> None:
    console.print(f"This {report['machine']} machine uses the [bold]{report['kernel']}[/] kernel.")
    table = Table("Kernel", f"Against {report['reference']}", box=box.SIMPLE_HEAD)
    table.add_column("Recoding 16 rows", justify="right")
    for name, kernel in report["kernels"].items():
        verdict = "[green]correct" if kernel["correct"] else "[red]WRONG"
        table.add_row(name, verdict, f"{kernel['bytes_per_second'] / 1e6:,.0f} MB/s")
    console.print(table)


def _show_rates(console: Console, links: dict[str, Any]) -> None:
    table = Table("Links", box=box.SIMPLE_HEAD)
    for heading in ("Carried", *map(str.capitalize, ROLES)):
        table.add_column(heading, justify="right")
    for name, link in links.items():
        rates = link["carried_bits_per_second"], *link["limit_bits_per_second"].values()
        table.add_row(name, *(f"{rate / 1e6:,.0f} Mbit/s" for rate in rates))
    console.print(table)
    console.print(
        "Each role's figure is the link rate that would fill one core, scaled up from its\n"
        "CPU time at the rate carried. Keep the sum of a node's --rate settings under half of it."
    )
