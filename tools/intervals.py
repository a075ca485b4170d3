"""Count how often a sweep's 95% intervals hold the true throughput, on links with long bursts.

Run it from the checkout's root: `python -m tools.intervals`. It goes on where it stopped.
"""

import math
import statistics
from pathlib import Path

import click

import bncd
from bncd.lab.sweeps.intervals import estimate
from bncd.lab.sweeps.sweep import DEFAULT_SEEDS

# The paper's slowest channel, and one whose bursts outlast a dozen blocks.
CHANNELS = ("loss=35%,burst=900/299,g=0.1,b=0.8", "loss=20%,burst=200")
SIZES = {"batch_size": 4, "block_size": 4, "blocks": 500}
HOPS = 4
NORMAL_QUANTILE = 1.96


def coverage(samples, truth):
    """Each sweep's worth of seeds gives one interval."""
    groups = [samples[start : start + DEFAULT_SEEDS] for start in range(0, len(samples), DEFAULT_SEEDS)]
    return statistics.fmean(low <= truth <= high for _, low, high in map(estimate, groups))


def naive_coverage(link, scheme, truth, runs):
    """Of intervals that take one run's blocks for independent."""
    hits = []
    for seed in range(runs):
        result = bncd.simulate([link] * HOPS, scheme, seed=seed, **SIZES)
        radius = NORMAL_QUANTILE * math.sqrt(result.variance[-1] / SIZES["blocks"])
        hits.append(abs(result.throughput[-1] - truth) <= radius)
    return statistics.fmean(hits)


@click.command(help=__doc__, context_settings={"show_default": True})
@click.option("--out", type=click.Path(file_okay=False, path_type=Path), default="build/intervals")
@click.option("--sweeps", type=click.IntRange(10), default=200, help="Intervals for each row.")
@click.option("--jobs", type=click.IntRange(1), help="Processes to use.")
def main(out, sweeps, jobs):
    settings = {"channel": CHANNELS, "scheme": ["forward", "ar-ibi"], "hops": HOPS, **SIZES}
    result = bncd.sweep(out, seeds=sweeps * DEFAULT_SEEDS, jobs=jobs, formats=[], **settings)
    click.echo("| Channel | Scheme | True throughput | Over seeds | From `variance` |\n|---|---|---|---|---|")
    for point in result.summary:
        spec, scheme = point["channel"], point["scheme"]
        link = bncd.Channel.parse(spec)
        samples = [
            run["throughput"] for run in result.runs if (run["channel"], run["scheme"]) == (spec, scheme)
        ]
        # Only forwarding has a closed form. The mean of all the runs is far closer than any one interval.
        truth = (1 - link.loss) ** HOPS if scheme == "forward" else point["throughput"]
        shares = coverage(samples, truth), naive_coverage(link, scheme, truth, sweeps)
        click.echo(f"| `{spec}` | `{scheme}` | {truth:.4f} | {shares[0]:.1%} | {shares[1]:.1%} |")


if __name__ == "__main__":
    main()
