"""The paper's two throughput figures: nine channels each, for batches of 4 and of 8."""

from functools import partial
from itertools import product

from matplotlib.figure import Figure

from bncd import simulate
from bncd.lab.plots import save
from tools.paper import published

LINES = {"br-bi": "--", "ar-si": ":", "ar-ibi": "-"}
COLOURS = {4: "#0072b2", 8: "#d55e00"}


def draw(run, batch_size, seed, blocks, path):
    channels = published.table("channels")
    curves = list(product(published.SIZES, LINES))
    common = partial(simulate, batch_size=batch_size, blocks=blocks, seed=seed)
    jobs = [
        partial(common, [published.channel_of(row)] * published.HOPS, scheme, block_size=block_size)
        for row in channels
        for block_size, scheme in curves
    ]
    results = iter(run(f"Figure for M = {batch_size}", jobs))

    hops = range(1, published.HOPS + 1)
    figure = Figure(figsize=(10, 8.5), layout="constrained")
    for axes, row in zip(figure.subplots(3, 3, sharex=True).flat, channels, strict=True):
        for block_size, scheme in curves:
            label = f"{scheme.upper()}, L = {block_size}"
            axes.plot(hops, next(results).throughput, LINES[scheme], color=COLOURS[block_size], label=label)
        _mark_published(axes, row, batch_size)
        axes.set_title(f"Loss {row['loss']}, burst {row['burst']}", fontsize="medium")
        axes.set(xticks=hops, xlim=(1, published.HOPS))
        axes.grid(alpha=0.3)
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=8,
        fontsize="small",
        columnspacing=1.2,
    )
    figure.supxlabel("Hop")
    figure.supylabel(f"Normalized throughput, M = {batch_size}")
    save(figure, path)


def _mark_published(axes, channel, batch_size):
    """The paper prints values for only some of its points."""
    for row in published.table("throughput"):
        same_channel = (row["loss"], row["burst"]) == (channel["loss"], channel["burst"])
        if same_channel and row["statistic"] == "mean" and int(row["batch_size"]) == batch_size:
            size = int(row["block_size"])
            value = float(row["neighbours pe1"])
            axes.plot(
                published.TABLE_HOP,
                value,
                "o",
                color=COLOURS[size],
                fillstyle="none",
                label=f"Paper, L = {size}",
            )
