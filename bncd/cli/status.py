"""`bncd status`"""

from __future__ import annotations

import contextlib
import json
import time
from collections.abc import Callable
from functools import partial

import click
from rich.console import Console

from bncd.cli import asking
from bncd.cli.status_view import verdicts, view
from bncd.daemon.settings.values import Address


@click.command("status")
@click.argument("name", required=False)
@asking.metrics_option
@asking.config_option
@click.option(
    "--check", is_flag=True, help="Print only the verdicts, and exit with 1 if a tunnel is not delivering."
)
@click.option("--watch", is_flag=True, help="Refresh every second, and show rates, until Ctrl-C.")
@click.option(
    "--verbose", is_flag=True, help="Add every path, the fit of each link's loss, ranks and batches."
)
@click.option("--json", "as_json", is_flag=True, help="Print JSON; with --watch, one line a second.")
def command(name: str | None, check: bool, watch: bool, verbose: bool, as_json: bool, **flags: object) -> int:
    """Show whether a running node's tunnels deliver, and how its links fare.

    With NAME it shows only that tunnel, or else asks the member of that name, over the mesh.
    """
    if check and watch:
        raise click.UsageError("--check gives one answer, so it does not go with --watch")
    ask = _asker(asking.node_address(flags), name)
    status = ask()

    if watch and as_json:
        _watch_json(ask, status)
    elif watch:
        asking.watch(ask, status, partial(view, is_verbose=verbose))
    elif as_json:
        click.echo(json.dumps(status, indent=2))
    elif check:
        for line in verdicts(status):
            Console(soft_wrap=True).print(line)
    else:
        Console().print(view(status, is_verbose=verbose))
    return int(check and not all(tunnel["verdict"]["ok"] for tunnel in status["tunnels"]))


def _asker(address: Address, name: str | None) -> Callable[[], asking.Report]:
    if name is not None and asking.is_tunnel(asking.fetch(address), name):
        return lambda: _of_tunnel(asking.fetch(address), name)
    return lambda: asking.fetch(address, name)


def _of_tunnel(status: asking.Report, name: str) -> asking.Report:
    return status | {"tunnels": [tunnel for tunnel in status["tunnels"] if tunnel["name"] == name]}


def _watch_json(ask: Callable[[], asking.Report], status: asking.Report) -> None:
    with contextlib.suppress(KeyboardInterrupt):
        click.echo(json.dumps(status))
        while True:
            time.sleep(asking.WATCH_SECONDS)
            try:
                click.echo(json.dumps(ask()))
            except click.ClickException as error:
                click.echo(f"bncd: {error.message}", err=True)
