"""What the views of a node share. Names are wrapped in Text, so they are never markup."""

from __future__ import annotations

from typing import Any

import click
from rich import box
from rich.table import Column, Table
from rich.text import Text

NONE = "-"

Report = dict[str, Any]

_TONES = {
    "delivering": "green",
    "relaying": "green",
    "degraded": "yellow",
    "waiting": "yellow",
    "failing": "red",
}


def check_release(status: Report) -> None:
    """A node goes on running its old release until it is restarted."""
    if "weak_links" not in status:
        raise click.ClickException("the node runs an earlier release; restart it, or use --json")


def verdict_line(tunnel: Report) -> Text:
    verdict = tunnel["verdict"]
    return Text.assemble((tunnel["name"], "bold"), ": ", (verdict["text"], _TONES.get(verdict["state"], "")))


def note(subject: str, text: str, tone: str = "") -> Text:
    return Text.assemble((subject, f"bold {tone}"), ": ", text)


def new_table(texts: list[str], numbers: list[str]) -> Table:
    left = [Column(title, overflow="fold") for title in texts]
    right = [Column(title, justify="right", no_wrap=True) for title in numbers]
    return Table(*left, *right, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)


def loss_cell(loss: float | None, *, is_early: bool) -> str:
    """An early figure is partly assumed, so it is left out."""
    return NONE if loss is None or is_early else f"{loss:.1%}"


def route_of(trace: Report) -> str:
    names = (f"{hop['to']} ({hop['remark']})" if hop["broken"] else hop["to"] for hop in trace["hops"])
    return " > ".join([trace["hops"][0]["from"], *names])


def use_of(trace: Report, paths: list[Report]) -> str:
    """`paths` are those between which the node itself chooses."""
    path = next((each for each in paths if each["name"] == trace["path"]), None)
    if any(hop["broken"] for hop in trace["hops"]) or (path and path["state"] == "down"):
        use = "down"
    elif trace["in_use"]:
        use = f"carries {path['share_ratio']:.0%}" if path and len(paths) > 1 else "in use"
    else:
        use = "standby" if trace["spare"] else "idle"
    return f"{use}, metered" if path and path["metered"] else use
