"""`bncd status`"""

from __future__ import annotations

import contextlib
import http.client
import json
import time
from pathlib import Path
from typing import Any

import click
from rich.console import Console
from rich.live import Live
from rich.text import Text

from bncd.cli.status_view import view
from bncd.daemon.errors import SettingsError
from bncd.daemon.settings.loading import metrics_address
from bncd.daemon.settings.schema import Settings
from bncd.daemon.settings.values import Address

WATCH_SECONDS = 1.0
TIMEOUT_SECONDS = 5.0
MAX_ANSWER_BYTES = 4 << 20  # far above a node with every peer and tunnel
KNOWN_FORMAT = 1


@click.command("status")
@click.option("--metrics", metavar="HOST:PORT", help=f"The node's HTTP address. [{Settings.metrics}]")
@click.option("--config", type=Path, metavar="FILE", help="Take that address from the node's settings.")
@click.option("--watch", is_flag=True, help="Refresh every second, and show rates, until Ctrl-C.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON; with --watch, one line a second.")
def command(watch: bool, as_json: bool, **flags: object) -> None:
    """Show a running node's tunnels and links."""
    try:
        address = _reachable(metrics_address(flags))
    except SettingsError as error:
        raise click.UsageError(str(error)) from None

    status = _fetch(address)
    if watch:
        with contextlib.suppress(KeyboardInterrupt):
            (_watch_json if as_json else _watch)(address, status)
    elif as_json:
        click.echo(json.dumps(status, indent=2))
    else:
        Console().print(view(status))


def _reachable(address: Address) -> Address:
    """A node that serves on every address is asked on loopback."""
    everywhere = not address.host or (address.literal and address.literal.is_unspecified)
    return address._replace(host="127.0.0.1") if everywhere else address


def _fetch(address: Address) -> dict[str, Any]:
    connection = http.client.HTTPConnection(address.host, address.port, timeout=TIMEOUT_SECONDS)
    try:
        connection.request("GET", "/status")
        status = json.loads(connection.getresponse().read(MAX_ANSWER_BYTES))
    except OSError as error:
        cause = error.strerror or error
        raise click.ClickException(
            f"no node answers at {address} ({cause}); name one with --metrics"
        ) from None
    except (http.client.HTTPException, ValueError):
        status = None
    finally:
        connection.close()
    if not isinstance(status, dict) or not {"format", "tunnels", "links"} <= status.keys():
        raise click.ClickException(f"what answers at {address} is not a bncd node")
    if status["format"] != KNOWN_FORMAT:
        raise click.ClickException(f"the node at {address} runs a later release; use its own 'bncd status'")
    return status


def _watch(address: Address, status: dict[str, Any]) -> None:
    """Outlasts a restart of the node."""
    console = Console()
    with Live(console=console, auto_refresh=False) as live:
        shown = view(status)
        while True:
            if console.is_terminal:
                live.update(shown, refresh=True)
            else:
                console.print(shown)
            time.sleep(WATCH_SECONDS)
            try:
                before, status = status, _fetch(address)
                shown = view(status, before)
            except click.ClickException as error:
                shown = Text(error.message, style="red")


def _watch_json(address: Address, status: dict[str, Any]) -> None:
    click.echo(json.dumps(status))
    while True:
        time.sleep(WATCH_SECONDS)
        try:
            click.echo(json.dumps(_fetch(address)))
        except click.ClickException as error:
            click.echo(f"bncd: {error.message}", err=True)
