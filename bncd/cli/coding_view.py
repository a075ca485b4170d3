"""What `bncd status --verbose` adds: the fit of each link's loss, and the ranks and batches of the code."""

from __future__ import annotations

from collections.abc import Iterator

from rich.console import RenderableType
from rich.text import Text

from bncd.cli.cells import NONE, Report, new_table, note

STRIP_PACKETS = 48
_FIT = {"burst": ".1f", "p": ".2f", "q": ".2f", "g": ".2f", "b": ".2f"}
_BATCH_SIGNS = "123456789abcdefghijklmnopqrstuvwxyz"
_BATCH_COLOURS = ("blue", "yellow", "green", "magenta", "cyan", "red", "bright_blue", "bright_yellow")


def coding(status: Report) -> Iterator[RenderableType]:
    if status["links"]:
        yield _fits(status["links"])
    for tunnel in status["tunnels"]:
        if path := tunnel["path"]:
            yield note(tunnel["name"], f"M {path['batch_size']}, L {path['block_size']}")
        if batches := sum(counts := tunnel["batches_by_rank"]):
            mean = sum(rank * count for rank, count in enumerate(counts)) / batches
            yield note(tunnel["name"], f"batches arrive with a mean rank of {mean:.1f}")
    for link in status["links"]:
        if sequence := link["last_sequence"][-STRIP_PACKETS:]:
            yield note(link["member"] or link["peer"], "last batches sent: ") + _strip(sequence)
    yield note("Kernel", status["kernel"])


def _fits(links: list[Report]) -> RenderableType:
    """What a silent link has measured is old, and is left out."""
    table = new_table(["Peer", "Way"], ["Burst", "p", "q", "g", "b"])
    for link in links:
        for way, name in ("out", link["member"] or link["peer"]), ("in", ""):
            fit = link[way] if link["up"] else {}
            cells = (NONE if fit.get(key) is None else format(fit[key], spec) for key, spec in _FIT.items())
            table.add_row(Text(name, "bold"), way, *cells)
    return table


def _strip(sequence: list[int]) -> Text:
    cells = (
        (_BATCH_SIGNS[batch % len(_BATCH_SIGNS)], _BATCH_COLOURS[batch % len(_BATCH_COLOURS)])
        for batch in sequence
    )
    return Text.assemble(*cells)
