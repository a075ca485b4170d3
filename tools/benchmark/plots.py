"""Draws the benchmark's two plots from its saved results."""

from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import NullFormatter, StrMethodFormatter

from tools.benchmark.chains import CHANNELS, FORWARDING

# Colours that stay apart for colour-blind readers, and a marker each for print.
STYLES = {
    "bncd": ("#0072B2", "o"),
    "SRT": ("#D55E00", "s"),
    "RIST": ("#009E73", "^"),
    FORWARDING: ("#666666", "D"),
}
TOLERATED_LOSS = 0.01


def goodput_against_latency(rows):
    channels = list(dict.fromkeys(row["channel"] for row in rows))
    figure = Figure(figsize=(5 * len(channels), 4.2), layout="constrained")
    for axes, channel in zip(figure.subplots(1, len(channels), squeeze=False)[0], channels, strict=True):
        shown = [row for row in rows if row["channel"] == channel and row["p99_ms"]]
        draw(axes, shown, "p99_ms")
        axes.set(xscale="log", xlim=(15, 6000), xlabel="99th percentile of delay (ms)")
        axes.set_xticks([20, 50, 100, 200, 500, 1000, 2000, 5000])
        axes.xaxis.set(major_formatter=StrMethodFormatter("{x:,.0f}"), minor_formatter=NullFormatter())
        axes.set_title(f"{shown[0]['hops']} hops of {describe(shown[0])}")
    add_legend(figure)
    return figure


def goodput_against_hops(rows):
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    draw(axes, rows, "hops")
    axes.set(xlabel="hops", title=f"Links of {describe(rows[0])}, 1 s from end to end")
    axes.set_xticks(range(1, max(row["hops"] for row in rows) + 1))
    add_legend(figure)
    return figure


def describe(row):
    return f"{row['mbit']} Mbit/s, {CHANNELS[row['channel']].loss:.0%} loss on each"


def draw(axes, rows, across):
    for program, (colour, marker) in STYLES.items():
        points = [row for row in rows if row["program"] == program]
        axes.plot([row[across] for row in points], [row["goodput"] for row in points], color=colour)
        for row in points:
            fill = colour if row["loss"] <= TOLERATED_LOSS else "white"
            axes.plot(row[across], row["goodput"], marker, color=colour, markerfacecolor=fill)

    capacity = 1 - CHANNELS[rows[0]["channel"]].loss
    axes.axhline(capacity, color="black", linestyle=":", linewidth=1)
    axes.text(
        0.99, capacity * 1.015, "what one link delivers", ha="right", transform=axes.get_yaxis_transform()
    )
    axes.set(ylim=(0, capacity * 1.1), ylabel="goodput (share of the link's rate)")
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def add_legend(figure):
    handles = [
        Line2D([], [], color=colour, marker=marker, label=name) for name, (colour, marker) in STYLES.items()
    ]
    hollow = f"hollow: over {TOLERATED_LOSS:.0%} lost"
    handles.append(
        Line2D([], [], color="black", marker="o", markerfacecolor="white", linestyle="", label=hollow)
    )
    figure.legend(handles=handles, loc="outside lower center", ncols=len(handles), frameon=False)


PLOTS = {"latency": goodput_against_latency, "hops": goodput_against_hops}
