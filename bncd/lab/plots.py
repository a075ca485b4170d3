"""Draws simulated throughput. It needs matplotlib, from the `plot` extra."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

# Told apart by marker as well as colour, and the same in every plot.
STYLES = {
    "ar-ibi": ("#0072b2", "o"),
    "br-bi": ("#d55e00", "s"),
    "ar-si": ("#009e73", "^"),
    "forward": ("#777777", "x"),
}
MIXED_COLOURS = ("#cc79a7", "#e69f00", "#56b4e9", "#000000")


def plot_throughput(throughput: Mapping[str, Sequence[float]], title: str, path: Path) -> None:
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes = figure.subplots()
    for index, (scheme, values) in enumerate(throughput.items()):
        colour, marker = STYLES.get(scheme, (MIXED_COLOURS[index % len(MIXED_COLOURS)], "D"))
        axes.plot(range(1, len(values) + 1), values, color=colour, marker=marker, label=scheme)
    axes.set(xlabel="Hop", ylabel="Throughput (rank per slot)", ylim=(0, None))
    axes.set_title(title, fontsize="medium", wrap=True, parse_math=False)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.grid(alpha=0.3)
    axes.legend()
    save(figure, path)


def save(figure: Figure, path: Path, dots_an_inch: int = 130) -> None:
    """Writes PNG, SVG or PDF, by the path's suffix. The same figure always gives the same file."""
    date = "CreationDate" if path.suffix.lower() == ".pdf" else "Date"
    with mpl.rc_context({"svg.hashsalt": "bncd"}):
        figure.savefig(path, dpi=dots_an_inch, metadata={date: None})
