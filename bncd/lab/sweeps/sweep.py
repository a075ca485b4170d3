"""Joins the parts: finds which runs of a grid are still to do, does them, and draws the results."""

from __future__ import annotations

import importlib.util
import logging
import os
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bncd.arguments import callback, instance, listed
from bncd.daemon.settings import values
from bncd.lab.files import file_name
from bncd.lab.sweeps.alike import notes_on_schemes
from bncd.lab.sweeps.grid import MAX_RUNS, Grid, SettingError
from bncd.lab.sweeps.results import Results, summarise, typed
from bncd.lab.sweeps.workers import Run, run_all

FORMATS = ("png", "svg", "pdf")
DEFAULT_SEEDS = 10
MAX_SEED, MAX_JOBS = 2**53, 1024
NO_MATPLOTLIB = "For plots, run 'pip install matplotlib' where bncd is installed, and then this sweep again."

SPOILT_RUNS = "Their figures may be wrong; the same sweep on an idle machine does those runs again."


@dataclass(frozen=True)
class Sweep:
    """The grid's rows of `runs.csv` and `summary.csv`, the plots, and what the user should know of them."""

    runs: list[dict[str, Any]]
    summary: list[dict[str, Any]]
    plots: list[Path]
    varied: list[str]  # the settings that tell the points apart
    notes: list[str]


def sweep(
    out: str | os.PathLike[str],
    *,
    seeds: int = DEFAULT_SEEDS,
    first_seed: int = 1,
    jobs: int | None = None,
    dask: str | None = None,
    formats: Sequence[str] = ("png",),
    progress: Callable[[int, int], object] | None = None,
    **settings: object,
) -> Sweep:
    """Runs every combination of `settings` with each seed, unless the folder `out` has that run already.

    Each setting is a value or a list of them. `progress` is called with the runs done and the runs in all.
    Raises ValueError for a bad argument, and RuntimeError if a run fails.
    """
    seeds, first_seed = _whole("seeds", seeds, 1, MAX_SEED), _whole("first_seed", first_seed, 0, MAX_SEED)
    jobs = None if jobs is None else _whole("jobs", jobs, 1, MAX_JOBS)
    folder, formats = Path(file_name("out", out)), _formats(formats)
    dask = None if dask is None else instance("dask", dask, str)
    callback("progress", progress)
    grid = Grid(settings, seeds)
    # Seed by seed, so that an unfinished sweep has something of every point.
    runs = [Run(point, seed) for seed in range(first_seed, first_seed + seeds) for point in grid.points]

    with Results(folder) as results:
        results.open()
        _complete(results, runs, jobs, dask, progress or (lambda done, total: None))
        in_order = (run for index in range(len(grid.points)) for run in runs[index :: len(grid.points)])
        rows = [row for run in in_order if (row := results.find(*run))]
        results.finish(rows)
        others = len(results) - len(rows)

    summary: list[dict[str, Any]] = [typed(row) for row in summarise(rows)]
    plots, notes = _plot(summary, grid.varied, folder, formats)
    measured = [typed(row) for row in rows]
    by_point = [
        (point, measured[index * seeds : (index + 1) * seeds]) for index, point in enumerate(grid.points)
    ]
    notes += notes_on_schemes(by_point, grid.varied)
    if others:
        notes.append(f"The CSV files also hold {others:,} runs of earlier sweeps, which the plots leave out.")
    if spoilt := sum(row["warnings"] for row in summary):
        notes.append(f"The machine was too busy in {spoilt:,} of the {len(rows):,} runs. {SPOILT_RUNS}")
    return Sweep(measured, summary, plots, grid.varied, notes)


def _complete(
    results: Results,
    runs: list[Run],
    jobs: int | None,
    dask: str | None,
    progress: Callable[[int, int], object],
) -> None:
    missing = [run for run in runs if not results.is_done(*run)]
    done = len(runs) - len(missing)
    progress(done, len(runs))
    with closing(run_all(missing, jobs, dask)) as finished:
        for run, measurement in finished:
            if measurement.warning:
                logging.getLogger("bncd").warning("warning: with seed %d, %s", run.seed, measurement.warning)
            results.add(*run, measurement)
            done += 1
            progress(done, len(runs))


def _plot(
    summary: list[dict[str, Any]], varied: list[str], folder: Path, formats: Sequence[str]
) -> tuple[list[Path], list[str]]:
    if not formats:
        return [], []
    if importlib.util.find_spec("matplotlib") is None:
        return [], [NO_MATPLOTLIB]
    from bncd.lab.sweeps.plots import TooManyCurvesError, draw_all

    try:
        return draw_all(summary, varied, folder, formats), []
    except TooManyCurvesError as error:
        return [], [f"There are no plots: {error}. Sweep fewer values into the same folder to draw those."]


def _whole(key: str, value: object, low: int, high: int) -> int:
    try:
        return values.whole(value, low, high)
    except ValueError as error:
        raise SettingError(key, str(error)) from None


def _formats(given: Sequence[str]) -> list[str]:
    try:
        names = [given] if isinstance(given, str) else listed("the formats", given, MAX_RUNS)
        return list(dict.fromkeys(values.choice(name, FORMATS) for name in names))
    except ValueError as error:
        raise SettingError("formats", str(error)) from None
