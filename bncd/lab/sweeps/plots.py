"""Draws a sweep's summary. It needs matplotlib, from the `plot` extra.

The number with the most values runs along each curve. Each channel gets a panel, and whatever else varies
tells the curves apart.
"""

from __future__ import annotations

import math
import textwrap
from collections.abc import Iterable, Sequence
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from bncd.lab.plots import MIXED_COLOURS, STYLES, save
from bncd.lab.simulator import SCHEMES
from bncd.lab.sweeps.parameters import PARAMETERS

Row = dict[str, Any]

LABELS = {
    "throughput": "Throughput (rank per slot)",
    "goodput": "Goodput (share of the rate)",
    "loss": "Share of datagrams lost",
    "p50_seconds": "Median delay (s)",
    "p99_seconds": "99th percentile of delay (s)",
}
COLOURS = (*(colour for colour, _ in STYLES.values()), *MIXED_COLOURS)
MARKERS, DASHES = "os^xDvP*", ("-", "--", ":")
MAX_CURVES, MAX_PANELS = len(COLOURS) * len(DASHES), 24
PANEL_INCHES, PANELS_ACROSS, TITLE_WIDTH = (3.6, 2.9), 3, 44
LEGEND_LINE_INCHES, LEGEND_CHARACTERS_AN_INCH = 0.2, 13
MAX_TICKS, LOGARITHMIC_SPAN = 10, 8
DOTS_AN_INCH = 200
# Type 42 fonts are what publishers ask for, and a file's name may hold dollar signs.
STYLE: dict[Any, Any] = {"font.size": 9, "pdf.fonttype": 42, "text.parse_math": False}

POINT_LABEL: dict[str, Any] = {"xytext": (3, 4), "textcoords": "offset points", "fontsize": "x-small"}


class TooManyCurvesError(Exception):
    pass


def draw_all(summary: list[Row], varied: list[str], folder: Path, formats: Sequence[str]) -> list[Path]:
    layout = _Layout(summary, varied)
    measured = [name for name in LABELS if any(row[name] is not None for row in summary)]
    plots = {name: (layout.along, name) for name in measured}
    if "p99_seconds" in measured:
        plots["goodput-against-p99"] = "p99_seconds", "goodput"
    paths = []
    with mpl.rc_context(STYLE):
        for (name, (x, y)), suffix in product(plots.items(), formats):
            paths.append(folder / f"{name}.{suffix}")
            save(layout.draw(x, y), paths[-1], DOTS_AN_INCH)
    return paths


class _Layout:
    def __init__(self, summary: list[Row], varied: list[str]) -> None:
        numeric = [
            key for key in varied if PARAMETERS[key].axis and _are_numbers(row[key] for row in summary)
        ]
        self.along = max(numeric, key=lambda key: len({row[key] for row in summary}), default="channel")
        self._panel_key = None if self.along == "channel" else "channel"
        self._curve_keys = [key for key in varied if key not in (self.along, "channel")]
        self._panels: dict[str, dict[str, list[Row]]] = {}
        for row in summary:
            curves = self._panels.setdefault(row[self._panel_key] if self._panel_key else "", {})
            curves.setdefault(self._name(row), []).append(row)
        self._spoilt_runs = sum(row["warnings"] for row in summary)
        self._names = list(dict.fromkeys(map(self._name, summary)))
        if len(self._names) > MAX_CURVES or len(self._panels) > MAX_PANELS:
            raise TooManyCurvesError(
                f"{len(self._names)} curves in {len(self._panels)} panels cannot be read"
            )

    def draw(self, x: str, y: str) -> Figure:
        across = min(len(self._panels), PANELS_ACROSS)
        down = math.ceil(len(self._panels) / across)
        width = PANEL_INCHES[0] * max(across, 1.5)
        legend_across = max(int(width * LEGEND_CHARACTERS_AN_INCH / (max(map(len, self._names)) + 6)), 1)
        legend_height = LEGEND_LINE_INCHES * math.ceil(len(self._names) / legend_across)
        figure = Figure(figsize=(width, PANEL_INCHES[1] * down + legend_height), layout="constrained")
        grid = list(figure.subplots(down, across, squeeze=False).flat)
        for axes in grid[len(self._panels) :]:
            axes.remove()
        handles: dict[str, Any] = {}
        for axes, (title, curves) in zip(grid, self._panels.items(), strict=False):
            handles |= {name: self._draw_curve(axes, name, rows, x, y) for name, rows in curves.items()}
            _label_x(axes, x, [row[x] for rows in curves.values() for row in rows])
            axes.set_title(textwrap.fill(title, TITLE_WIDTH), fontsize="medium")
            axes.margins(y=0.08)
            axes.grid(alpha=0.3)
        if self._spoilt_runs:
            figure.suptitle(
                f"The machine was too busy in {self._spoilt_runs:,} of these runs", color="firebrick"
            )
        for axes in grid[::across]:
            axes.set_ylabel(LABELS[y])
        legend = figure.legend(
            handles.values(), list(handles), loc="outside lower center", ncols=legend_across, frameon=False
        )
        if x != self.along and self.along != "channel":
            legend.set_title(f"Beside each point: {PARAMETERS[self.along].axis}")
        return figure

    def _name(self, row: Row) -> str:
        words = (
            _words(key, row[key]) for key in self._curve_keys if key != "scheme" and row[key] is not None
        )
        scheme = row["scheme"]
        return ", ".join([scheme.upper() if scheme in SCHEMES else scheme, *words])

    def _draw_curve(self, axes: Axes, name: str, rows: list[Row], x: str, y: str) -> Any:
        is_numeric = self.along != "channel"
        rows = [row for row in rows if row[x] is not None and row[y] is not None]
        rows = sorted(rows, key=lambda row: row[self.along]) if is_numeric else rows
        dash, index = divmod(self._names.index(name), len(COLOURS))
        if x != self.along and is_numeric:
            for row in rows:
                axes.annotate(f"{row[self.along]:g}", (row[x], row[y]), color=COLOURS[index], **POINT_LABEL)
        return axes.errorbar(
            [row[x] for row in rows],
            [row[y] for row in rows],
            xerr=_errors(rows, x) if x in LABELS else None,
            yerr=_errors(rows, y),
            color=COLOURS[index],
            marker=MARKERS[index],
            linestyle=DASHES[dash] if is_numeric else "none",
            markersize=4,
            linewidth=1.2,
            elinewidth=0.7,
            capsize=2,
        )


def _are_numbers(values: Iterable[object]) -> bool:
    return all(isinstance(value, int | float) for value in values)


def _words(key: str, value: object) -> str:
    unit = {"s": " s", "bit": " bit/s", "": ""}[PARAMETERS[key].unit] if _are_numbers([value]) else ""
    return f"{key.replace('top_ups', 'top-ups').replace('_', ' ')} {value}{unit}"


def _errors(rows: list[Row], name: str) -> list[list[float]]:
    """How far each interval reaches below its mean, and above."""
    return [
        [0.0 if row[name + end] is None else abs(row[name + end] - row[name]) for row in rows]
        for end in ("_low", "_high")
    ]


def _label_x(axes: Axes, x: str, values: list[Any]) -> None:
    if x == "channel":
        axes.margins(x=0.2)
        for label in axes.get_xticklabels():
            label.set(rotation=15, horizontalalignment="right")
        return
    axes.set_xlabel(LABELS.get(x) or PARAMETERS[x].axis)
    if x in PARAMETERS and len(ticks := sorted(set(values))) <= MAX_TICKS:
        steps = [later - earlier for earlier, later in pairwise(ticks)]
        if ticks[0] > 0 and steps and max(steps) >= LOGARITHMIC_SPAN * min(steps):
            axes.set_xscale("log")
            axes.xaxis.set_minor_locator(NullLocator())
        axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
