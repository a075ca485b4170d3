"""How the commands that show a running node find it, and ask for its status."""

from __future__ import annotations

import contextlib
import http.client
import json
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import click
from rich.console import Console, RenderableType
from rich.live import Live
from rich.text import Text

from bncd.daemon.errors import SettingsError
from bncd.daemon.settings.sources import metrics_address
from bncd.daemon.settings.values import DEFAULT_METRICS, Address

WATCH_SECONDS = 1.0
TIMEOUT_SECONDS = 5.0
MAX_ANSWER_BYTES = 32 << 20  # far above a node with every peer and tunnel, in the largest mesh
KNOWN_FORMAT = 1

Report = dict[str, Any]

metrics_option = click.option(
    "--metrics", metavar="HOST:PORT", help=f"The node's HTTP address. [{DEFAULT_METRICS}]"
)
config_option = click.option(
    "--config", type=Path, metavar="FILE", help="Take that address from the node's settings."
)


def node_address(flags: Mapping[str, object]) -> Address:
    """A node that serves on every address is asked on loopback."""
    try:
        address = metrics_address(flags)
    except SettingsError as error:
        raise click.UsageError(str(error)) from None
    everywhere = not address.host or (address.literal and address.literal.is_unspecified)
    return address._replace(host="127.0.0.1") if everywhere else address


def fetch(address: Address) -> Report:
    connection = http.client.HTTPConnection(address.host, address.port, timeout=TIMEOUT_SECONDS)
    try:
        # The host's own name often leads to loopback, where a node answers to no other name than this.
        connection.request("GET", "/status", headers={"Host": "localhost"})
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
    if not isinstance(status, dict) or not {"format", "tunnels", "links", "problems"} <= status.keys():
        raise click.ClickException(f"what answers at {address} is not a bncd node of this release")
    if status["format"] != KNOWN_FORMAT:
        raise click.ClickException(f"the node at {address} runs a later release; use its own 'bncd status'")
    return status


def watch(address: Address, status: Report, view: Callable[[Report, Report | None], RenderableType]) -> None:
    """Until Ctrl-C. It outlasts a restart of the node. `view` gets each status, and the one before."""
    console = Console()
    with contextlib.suppress(KeyboardInterrupt), Live(console=console, auto_refresh=False) as live:
        shown = view(status, None)
        while True:
            if console.is_terminal:
                live.update(shown, refresh=True)
            else:
                console.print(shown)
            time.sleep(WATCH_SECONDS)
            try:
                before, status = status, fetch(address)
                shown = view(status, before)
            except click.ClickException as error:
                shown = Text(error.message, style="red")
