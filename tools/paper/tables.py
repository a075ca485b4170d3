"""The paper's three tables, in Markdown. Each function takes `run`, which maps jobs to their results."""

from fractions import Fraction
from functools import partial
from statistics import mean

from bncd import efficiency, interleave, simulate
from tools.paper import published
from tools.paper.search import PROVEN_GAP, anneal, optimize

DISPERSION_COLUMNS = {
    "optimum": "Optimum",
    "algorithm_1": "Algorithm 1",
    "algorithm_2": "Algorithm 2",
    "annealed": "Annealed",
    "worst": "Worst",
    "annealed_from_worst": "Annealed from worst",
}
# Half of the last place that the paper prints, and a little for its own rounding.
PRINTED_PRECISION = 0.00051


def markdown(headers, rows):
    lines = [headers, ["---"] * len(headers), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def channels():
    rows = []
    for row in published.table("channels"):
        channel = published.channel_of(row)
        rates = [
            f"{getattr(channel, name):.6f} ({row[name]} = {float(Fraction(row[name])):.6f})" for name in "pq"
        ]
        rows.append([row["loss"], row["burst"], *rates])
    return markdown(["Loss", "Burst", "p (paper)", "q (paper)"], rows)


def dispersion(run, seed, solver_seconds):
    papers = published.table("dispersion")
    rows = run("Dispersion table", [partial(_dispersion_row, row, seed, solver_seconds) for row in papers])
    return markdown(["Counts", "Efficiency", *DISPERSION_COLUMNS.values()], rows)


def _dispersion_row(paper, seed, solver_seconds):
    counts = published.counts_of(paper)
    options = {"measure": paper["measure"], "utility": paper["utility"]}
    tuned = interleave(counts, **options)
    worst = sorted(tuned)
    found, bound = optimize(counts, seconds=solver_seconds, **options)
    ours = {
        "optimum": max(found, efficiency(tuned, **options)),
        "algorithm_1": efficiency(interleave(counts, tune=False), **options),
        "algorithm_2": efficiency(tuned, **options),
        "annealed": anneal(tuned, seed, **options),
        "worst": efficiency(worst, **options),
        "annealed_from_worst": anneal(worst, seed, **options),
    }
    cells = {name: f"{value:.3f}" for name, value in ours.items()}
    if bound - ours["optimum"] > PROVEN_GAP:
        cells["optimum"] += f" to {bound:.3f}"
    for name, value in ours.items():
        if abs(value - float(paper[name])) > PRINTED_PRECISION:
            cells[name] += f" ({paper[name]})"
    return [paper["counts"], " ".join(options.values()), *cells.values()]


def throughput(run, seed, blocks):
    """Three tables by name: a summary, then the mean and the variance under each efficiency."""
    papers = published.table("throughput")
    names = [" ".join(pair) for pair in published.EFFICIENCIES]
    jobs = [
        partial(_at_table_hop, row, *pair, seed, blocks)
        for row in papers[::2]
        for pair in published.EFFICIENCIES
    ]
    results = iter(run("Throughput table", jobs))
    summary, means, variances = [], [], []
    for paper_mean, paper_variance in zip(papers[::2], papers[1::2], strict=True):
        ours = {name: next(results) for name in names}
        key = [paper_mean[column] for column in ("loss", "burst", "batch_size", "block_size")]
        means.append(key + [f"{ours[name][0]:.4f} ({float(paper_mean[name]):.4f})" for name in names])
        variances.append(key + [f"{ours[name][1]:.1f} ({float(paper_variance[name]):.1f})" for name in names])
        here, there = mean(ours[name][0] for name in names), mean(float(paper_mean[name]) for name in names)
        summary.append([*key, f"{here:.4f}", f"{there:.4f}", f"{here - there:+.4f}"])
    settings = ["Loss", "Burst", "M", "L"]
    return {
        "throughput": markdown([*settings, "bncd", "Paper", "Gap"], summary),
        "means": markdown(settings + names, means),
        "variances": markdown(settings + names, variances),
    }


def _at_table_hop(row, measure, utility, seed, blocks):
    result = simulate(
        [published.channel_of(row)] * published.TABLE_HOP,
        batch_size=int(row["batch_size"]),
        block_size=int(row["block_size"]),
        blocks=blocks,
        seed=seed,
        measure=measure,
        utility=utility,
    )
    # This leaves out the slight correlation between one block and the next.
    return result.throughput[-1], result.variance[-1] / published.BLOCKS_PER_SAMPLE / published.VARIANCE_UNIT
