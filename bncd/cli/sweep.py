"""`bncd sweep`: a grid of settings over several seeds, as CSV and plots."""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import click
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

from bncd.cli.planning import number_table
from bncd.daemon.settings.sources import flag_of
from bncd.lab.machine import LabError
from bncd.lab.sizes import size_text
from bncd.lab.sweeps.grid import SettingError
from bncd.lab.sweeps.parameters import AUTO, ENGINES, PARAMETERS
from bncd.lab.sweeps.sweep import DEFAULT_SEEDS, Sweep, sweep

SHOWN_FIGURES = ("throughput", "goodput", "loss", "p99_seconds")
SIZE_TITLES = {"batch_size": "M", "block_size": "L"}  # shown where the nodes chose them
MAX_SHOWN_POINTS = 40
LINE_INTERVAL = 10.0  # seconds between lines of progress, where there is no terminal to draw a bar on
SPEED_MEMORY = 3600.0  # seconds over which the time left is judged; a run may take minutes


def _parameter_flags(command: Callable[..., None]) -> Callable[..., None]:
    for key, parameter in reversed(PARAMETERS.items()):
        engines = "" if parameter.engines == ENGINES else f"; {' and '.join(parameter.engines)} only"
        text = f"{parameter.help} [{parameter.default}{engines}]"
        command = click.option(flag_of(key), metavar=parameter.placeholder, multiple=True, help=text)(command)
    return command


@click.command("sweep")
@click.option(
    "--out",
    required=True,
    metavar="DIR",
    type=click.Path(file_okay=False, path_type=Path),
    help="For runs.csv, summary.csv and the plots. Runs that it holds are not repeated.",
)
@_parameter_flags
@click.option("--seeds", default=DEFAULT_SEEDS, metavar="N", help=f"Runs of each point. [{DEFAULT_SEEDS}]")
@click.option("--first-seed", default=1, metavar="S", help="The others follow it. [1]")
@click.option("--jobs", type=int, metavar="N", help="Runs at once. [one for each core; one on live]")
@click.option("--dask", metavar="ADDRESS", help="Run on the Dask cluster whose scheduler is there.")
@click.option("--formats", "--format", multiple=True, metavar="png|svg|pdf", help="Of the plots. [png]")
def command(
    out: Path, seeds: int, first_seed: int, jobs: int | None, dask: str | None, **given: tuple[str, ...]
) -> None:
    """Run every combination of some settings with several seeds, and write CSV and plots.

    Each setting takes a list, with commas or by repeating the flag. A channel has commas of its own, so
    repeat --channel.

    \b
    bncd sweep --scheme ar-ibi,br-bi --block-size 2,4,8 --channel loss=45%,burst=2.5 --out results
    bncd sweep --engine virtual --top-ups on,off --latency 300ms,1s --channel trace:roof.txt --out roof
    """
    lists: dict[str, Any] = {key: _items(key, texts) for key, texts in given.items() if texts}
    with _Display() as display:
        try:
            result = sweep(
                out, seeds=seeds, first_seed=first_seed, jobs=jobs, dask=dask, progress=display.show, **lists
            )
        except SettingError as error:
            raise click.UsageError(f"{flag_of(error.key)}: {error.cause}") from None
        except ValueError as error:
            raise click.UsageError(str(error)) from None
        except LabError as error:
            raise click.ClickException(f"{error}{display.kept(out)}") from None
        except KeyboardInterrupt:
            raise click.ClickException(f"interrupted{display.kept(out)}") from None
    _print(result, out)


def _items(key: str, texts: tuple[str, ...]) -> list[str]:
    return list(texts) if key == "channel" else [item for text in texts for item in text.split(",")]


class _Display(ExitStack):
    """Shows the progress: as a bar on a terminal, and elsewhere as a line now and then."""

    def __init__(self) -> None:
        super().__init__()
        self._console = Console(stderr=True, highlight=False)
        # A thread that draws would not be safe to fork beside.
        self._bar = Progress(
            "Runs",
            BarColumn(),
            MofNCompleteColumn(),
            TimeRemainingColumn(),
            console=self._console,
            auto_refresh=False,
            transient=True,
            speed_estimate_period=SPEED_MEMORY,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        self._done = self._total = 0
        self._next_line_at = 0.0

    def show(self, done: int, total: int) -> None:
        if not self._total:
            self._begin(done, total)
        self._done, self._total = done, total
        if self._console.is_terminal:
            self._bar.update(self._bar.task_ids[0], completed=done, refresh=True)
        elif done == total or time.monotonic() >= self._next_line_at:
            self._next_line_at = time.monotonic() + LINE_INTERVAL
            self._console.print(f"{done:,} of {total:,} runs done")

    def kept(self, out: Path) -> str:
        advice = f"; {self._done:,} of {self._total:,} runs are kept in {out}, and the same command resumes"
        return advice if self._done else ""

    def _begin(self, done: int, total: int) -> None:
        if done:
            self._console.print(f"Keeping {done:,} runs from before.")
        if self._console.is_terminal:
            self._bar.add_task("", total=total, completed=done)
            self.enter_context(self._bar)


def _print(result: Sweep, out: Path) -> None:
    console = Console(highlight=False, markup=False, emoji=False)
    if len(result.summary) <= MAX_SHOWN_POINTS:
        figures = [name for name in SHOWN_FIGURES if any(row[name] is not None for row in result.summary)]
        chosen = [key for key in SIZE_TITLES if any(row[key] == AUTO for row in result.summary)]
        table = number_table(*result.varied, *map(SIZE_TITLES.__getitem__, chosen), *figures)
        for row in result.summary:
            settings = ("" if row[key] is None else str(row[key]) for key in result.varied)
            sizes = (size_text(row[f"mean_{key}"]) for key in chosen)
            table.add_row(*settings, *sizes, *(_with_interval(row, name) for name in figures))
        # A table that is squeezed to fit breaks its numbers in two.
        table.width = console.measure(table, options=console.options.update_width(1000)).maximum
        console.print(table, crop=False)
    names = ", ".join(["runs.csv", "summary.csv", *(path.name for path in result.plots)])
    console.print(f"Wrote to {out}: {names}", *result.notes, sep="\n", soft_wrap=True)


def _with_interval(row: dict[str, Any], name: str) -> str:
    mean, low, high = row[name], row[f"{name}_low"], row[f"{name}_high"]
    if mean is None:
        return "-"
    return f"{mean:.4f}" if low is None else f"{mean:.4f} ±{max(mean - low, high - mean):.4f}"
