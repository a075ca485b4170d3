"""How the commands that show a running node find it, and ask for its status."""

from __future__ import annotations

import contextlib
import difflib
import http.client
import json
import re
import time
import unicodedata
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import click
from rich.console import Console, RenderableType
from rich.live import Live
from rich.text import Text

from bncd.daemon.errors import SettingsError
from bncd.daemon.settings.sources import metrics_address
from bncd.daemon.settings.values import DEFAULT_METRICS, Address

WATCH_SECONDS = 1.0
TIMEOUT_SECONDS = 5.0
MESH_SECONDS = 25.0  # more, for another member; the node gives up sooner, and says why
MAX_ANSWER_BYTES = 32 << 20  # far above a node with every peer and tunnel, in the largest mesh
KNOWN_FORMAT = 1

_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")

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


def fetch(address: Address, member: str | None = None) -> Report:
    """The status of the node, or of another member, which the node then asks."""
    status = _get(address, "status", member)
    if not isinstance(status, dict) or not {"format", "tunnels", "links", "problems"} <= status.keys():
        raise _no_node(address)
    if status["format"] != KNOWN_FORMAT:
        who = member or f"the node at {address}"
        raise click.ClickException(f"{who} runs a later release; use its own 'bncd status'")
    return status


def fetch_way(address: Address, member: str) -> Report:
    """The paths from the node to a member, as `traces`."""
    way = _get(address, "path", member)
    if not isinstance(way, dict) or "traces" not in way:
        raise _no_node(address)
    return way


def forget(address: Address, member: str) -> None:
    _request(address, "DELETE", _route_of(member), TIMEOUT_SECONDS)


def is_tunnel(status: Report, name: str) -> bool:
    """A tunnel's name wins over a member's. Raises UsageError if it is neither."""
    tunnels, mesh = [tunnel["name"] for tunnel in status["tunnels"]], status["mesh"] or {}
    members = [member["name"] for kind in ("members", "absent") for member in mesh.get(kind, [])]
    claimed = {*members, *(alias.partition("~")[0] for alias in members)}
    if name in tunnels or unicodedata.normalize("NFC", name) in claimed:
        return name in tunnels
    hint = f"its tunnels: {', '.join(tunnels) or 'none'}" + "; 'bncd members' lists the members" * bool(mesh)
    if close := difflib.get_close_matches(name.casefold(), [*tunnels, *members], n=1):
        hint = f"did you mean '{close[0]}'?"
    raise click.UsageError(f"the node knows no tunnel{' or member' * bool(mesh)} named '{name}' ({hint})")


def _get(address: Address, page: str, member: str | None) -> object:
    if member is None:
        body = _request(address, "GET", f"/{page}", TIMEOUT_SECONDS)
    else:
        body = _request(address, "GET", f"{_route_of(member)}/{page}", TIMEOUT_SECONDS + MESH_SECONDS)
    try:
        return _printable(json.loads(body))
    except (ValueError, RecursionError):
        raise _no_node(address) from None


def _route_of(member: str) -> str:
    return f"/members/{quote(member, safe='', errors='replace')}"


def _request(address: Address, method: str, route: str, timeout: float) -> bytes:
    connection = http.client.HTTPConnection(address.host, address.port, timeout=timeout)
    try:
        # The host's own name often leads to loopback, where a node answers to no other name than this.
        connection.request(method, route, headers={"Host": "localhost"})
        response = connection.getresponse()
        body = response.read(MAX_ANSWER_BYTES)
    except OSError as error:
        cause = error.strerror or error
        raise click.ClickException(
            f"no node answers at {address} ({cause}); name one with --metrics"
        ) from None
    except http.client.HTTPException:
        raise _no_node(address) from None
    finally:
        connection.close()
    if response.status == http.HTTPStatus.OK:
        return body
    if route.startswith("/members/") and response.headers.get_content_type() == "text/plain":
        raise click.ClickException(_printable(body.decode(errors="replace").strip()))
    raise _no_node(address)


def _printable(part: Any) -> Any:
    """What another member says must not steer this terminal."""
    if isinstance(part, str):
        return _CONTROLS.sub("\N{REPLACEMENT CHARACTER}", part)
    if isinstance(part, dict):
        return {_printable(key): _printable(value) for key, value in part.items()}
    return list(map(_printable, part)) if isinstance(part, list) else part


def _no_node(address: Address) -> click.ClickException:
    return click.ClickException(f"what answers at {address} is not a bncd node of this release")


def watch(
    ask: Callable[[], Report], status: Report, view: Callable[[Report, Report | None], RenderableType]
) -> None:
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
                before, status = status, ask()
                shown = view(status, before)
            except click.ClickException as error:
                shown = Text(error.message, style="red")
