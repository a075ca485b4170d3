"""The folder of results. Each run is written as it ends, so that a sweep can go on where it stopped."""

from __future__ import annotations

import csv
import fcntl
import io
import math
import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from statistics import fmean

from bncd.lab.sizes import Sizes
from bncd.lab.sweeps.engines import VERSION, Figures, Measurement
from bncd.lab.sweeps.intervals import estimate
from bncd.lab.sweeps.parameters import PARAMETERS, Point, Spelt, cell

Row = dict[str, str]
Key = tuple[str, ...]

FIGURES, SIZES = Figures._fields, Sizes._fields
INTERVAL_SUFFIXES = ("", "_low", "_high")
POINT_COLUMNS = (*PARAMETERS, "traces", "version")
RUN_COLUMNS = (*POINT_COLUMNS, "seed", *FIGURES, "warning", *SIZES)
ESTIMATE_COLUMNS = tuple(name + end for name in FIGURES for end in INTERVAL_SUFFIXES)
SUMMARY_COLUMNS = (*POINT_COLUMNS, "seeds", *ESTIMATE_COLUMNS, "warnings", *SIZES)
TEXT_COLUMNS = ("channel", "traces", "version")  # these may look like numbers
LATER_SETTINGS = ("baum_welch", "pacing")
LATER_COLUMNS = (*LATER_SETTINGS, *SIZES)  # which the files of earlier releases lack


class Results(ExitStack):
    """Holds the folder against other sweeps. Runs of other settings in it are kept."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.runs_path, self.summary_path = folder / "runs.csv", folder / "summary.csv"
        self._folder = folder
        self._runs: dict[Key, Row] = {}

    def open(self) -> None:
        """Raises ValueError if the folder cannot be made or is in use, or its runs cannot be read."""
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ValueError(f"cannot make the folder {self._folder}: {error.strerror}") from None
        descriptor = os.open(self._folder, os.O_RDONLY)
        self.callback(os.close, descriptor)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise ValueError(f"another sweep is writing to {self._folder}") from None
        if self.runs_path.exists():
            self._runs = {_run_key(row): row for row in _read_runs(self.runs_path)}
        _write(self.runs_path, RUN_COLUMNS, self._runs.values())

    def __len__(self) -> int:
        return len(self._runs)

    def find(self, point: Point, seed: int) -> Row | None:
        return self._runs.get(_run_key(_identity(point, seed)))

    def is_done(self, point: Point, seed: int) -> bool:
        """A run that the machine may have spoilt is worth doing again."""
        row = self.find(point, seed)
        return row is not None and not row["warning"]

    def add(self, point: Point, seed: int, measurement: Measurement) -> None:
        """It takes the place of an earlier run of the same."""
        measured = measurement.figures._asdict() | measurement.sizes._asdict()
        figures = {name: _figure_cell(value) for name, value in measured.items()}
        row = _identity(point, seed) | figures | {"warning": measurement.warning or ""}
        self._runs[_run_key(row)] = row
        with self.runs_path.open("a", encoding="utf-8", newline="") as file:
            csv.DictWriter(file, RUN_COLUMNS, lineterminator="\n").writerow(row)

    def finish(self, runs: Sequence[Row]) -> None:
        """Puts these runs last and in their order, whichever ended first, and writes the summary of all."""
        for row in runs:
            self._runs[_run_key(row)] = self._runs.pop(_run_key(row))
        _write(self.runs_path, RUN_COLUMNS, self._runs.values())
        _write(self.summary_path, SUMMARY_COLUMNS, summarise(self._runs.values()))


def summarise(runs: Iterable[Row]) -> list[Row]:
    by_point: dict[Key, list[Row]] = defaultdict(list)
    for row in runs:
        by_point[tuple(row[column] for column in POINT_COLUMNS)].append(row)
    summary = []
    for key, rows in by_point.items():
        point = dict(zip(POINT_COLUMNS, key, strict=True), seeds=str(len(rows)))
        for name in FIGURES:
            samples = [float(row[name]) for row in rows if row[name]]
            found = estimate(samples, most=1.0 if name == "loss" else math.inf)
            point |= {
                name + end: _figure_cell(value) for end, value in zip(INTERVAL_SUFFIXES, found, strict=True)
            }
        for name in SIZES:
            sizes = [float(row[name]) for row in rows if row[name]]
            point[name] = _figure_cell(fmean(sizes) if sizes else None)
        summary.append(point | {"warnings": str(sum(bool(row["warning"]) for row in rows))})
    return summary


def typed(row: Row) -> dict[str, object]:
    """Numbers as numbers, and None for an empty cell."""
    return {column: text if text and column in TEXT_COLUMNS else _value(text) for column, text in row.items()}


def _value(text: str) -> object:
    for number in (int, float):
        with suppress(ValueError):
            return number(text)
    return text or None


def _identity(point: Point, seed: int) -> Row:
    digests = [value.digest for value in point.values() if isinstance(value, Spelt) and value.digest]
    settings = {key: cell(point[key]) if key in point else "" for key in PARAMETERS}
    return settings | {"traces": " ".join(digests), "version": VERSION, "seed": str(seed)}


def _run_key(row: Row) -> Key:
    return tuple(row[column] for column in (*POINT_COLUMNS, "seed"))


def _figure_cell(value: float | None) -> str:
    return "" if value is None else repr(float(f"{value:.7g}"))


def _read_runs(path: Path) -> list[Row]:
    advice = "move it away, or choose another folder"
    try:
        text = path.read_text(encoding="utf-8-sig")
        lines = list(csv.reader(io.StringIO(text)))
    except (UnicodeDecodeError, csv.Error):
        raise ValueError(f"{path} is not CSV in UTF-8; {advice}") from None
    columns = lines[0] if lines else RUN_COLUMNS
    if list(columns) != [
        column for column in RUN_COLUMNS if column in columns or column not in LATER_COLUMNS
    ]:
        raise ValueError(f"{path} does not have the columns that this bncd writes; {advice}")
    rows = []
    # A last line with no end was cut short, and its run is done again.
    for number, cells in enumerate(lines[1 : None if text.endswith("\n") else -1], 2):
        if not any(cells):
            continue
        row = dict.fromkeys(SIZES, "") | dict(zip(columns, cells, strict=False))
        if len(cells) != len(columns) or not all(_is_figure(row[name]) for name in (*FIGURES, *SIZES)):
            raise ValueError(f"{path}, line {number}: this is not a run as bncd wrote it; remove the line")
        rows.append(_defaults(row["engine"]) | row)
    return rows


def _defaults(engine: str) -> Row:
    """What held for a run from before these settings had columns."""
    later = {key: PARAMETERS[key] for key in LATER_SETTINGS}
    return {key: each.default if engine in each.engines else "" for key, each in later.items()}


def _is_figure(text: str) -> bool:
    value = _value(text)
    return value is None or (isinstance(value, int | float) and math.isfinite(value))


def _write(path: Path, columns: Sequence[str], rows: Iterable[Row]) -> None:
    """An interruption leaves the old file or the new one."""
    draft = path.with_name(f".{path.name}.new")
    with draft.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
