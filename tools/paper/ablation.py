"""What each of the paper's parts earns on real nodes: a sweep's runs in virtual time, with one part off."""

from functools import partial

from bncd.lab.sweeps.engines import run_point
from bncd.lab.sweeps.grid import Grid
from bncd.lab.sweeps.intervals import estimate
from tools.paper.tables import markdown

SEEDS = 5
USUAL = {"engine": "virtual", "channel": "p=0.1,q=0.1,g=0.1,b=0.8", "hops": 3, "load": "50%", "warmup": 4}
PATHS = {
    "Two-way": {},
    "Long": {"delay": "100ms"},
    "Short latency": {"latency": "150ms"},
    "One-way": {"feedback": "off"},
    "One-way, long bursts": {"feedback": "off", "channel": "loss=20%,burst=20"},
}
VARIANTS = {
    "Nothing": {},
    "The interleaver": {"scheme": "ar-only"},
    "Adaptive recoding": {"scheme": "ibi-only"},
    "Baum-Welch": {"baum_welch": "off"},
    "Top-ups": {"top_ups": "off"},
}


def goodput(settings, seed):
    (point,) = Grid(USUAL | settings, SEEDS).points
    return run_point(point, seed).figures.goodput


def table(run, first_seed):
    cells = {
        (variant, path): changes | conditions
        for variant, changes in VARIANTS.items()
        for path, conditions in PATHS.items()
        if not ("top_ups" in changes and "feedback" in conditions)  # a one-way path has none
    }
    seeds = range(first_seed, first_seed + SEEDS)
    results = iter(
        run("Ablation", [partial(goodput, each, seed) for each in cells.values() for seed in seeds])
    )
    texts = {key: with_interval([next(results) for _ in seeds]) for key in cells}
    rows = [[variant, *(texts.get((variant, path), "") for path in PATHS)] for variant in VARIANTS]
    return markdown(["Turned off", *PATHS], rows)


def with_interval(samples):
    mean, _, high = estimate(samples)
    return f"{mean:.3f} ±{high - mean:.3f}"
