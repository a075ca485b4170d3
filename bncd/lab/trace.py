"""Reads a trace: `ping` output, or the sequence numbers that were received, as a list or a table."""

import csv
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from itertools import chain, islice
from typing import BinaryIO

from bncd.daemon.textfile import NotTextError, read_lines
from bncd.lab.ping import is_ping, read_ping
from bncd.lab.sequence import Line, Trace, TraceError

# The lines that decide a trace's form; a title or a header must be among them.
SAMPLE_LINES = 200
# No trace has lines this long, and a file without line ends must not be read whole.
MAX_LINE = 100_000
# A 64-bit counter has this many.
MAX_DIGITS = 20
# In order of preference. A row with none of them is split at spaces.
DELIMITERS = "\t;,|"
# A spreadsheet may write 1200 as 1,200 or 1200.0, and NumPy as 1.2e+03.
GROUPED = re.compile(r"[1-9]\d{0,2}(?:[, '\u202f]\d{3}){1,6}")
DECIMAL = re.compile(r"\d{1,20}(?:[.,]\d{0,30})?(?:e[+-]?\d{1,2})?", re.IGNORECASE)
HEXADECIMAL = re.compile(r"0x[0-9a-f]{1,16}", re.IGNORECASE)
SEQUENCE_NAME = re.compile(r"seq|^(sn|counter)$", re.IGNORECASE)


def read_trace(source: BinaryIO, column: str | None = None) -> Trace:
    """`column` is a table's column of sequence numbers, by name or from 1. Raises TraceError."""
    lines = _lines(source)
    sample = list(islice(lines, SAMPLE_LINES))
    if not sample:
        raise TraceError("the trace is empty")
    trace = Trace()
    if column is None and is_ping(sample):
        read_ping(chain(sample, lines), trace)
    else:
        table = _Table(sample, column)
        trace.skipped_lines = table.skipped_lines
        trace.add(table.numbers(chain(sample, lines)))
    if 1 not in trace.outcomes:
        raise TraceError("no packet in the trace was received")
    return trace


def _lines(source: BinaryIO) -> Iterator[Line]:
    """The lines that are neither blank nor comments, with their numbers."""
    try:
        # Only the numbers matter, so a title in another encoding does no harm.
        for number, line in read_lines(source, MAX_LINE, errors="replace"):
            # DOS ends a file with Ctrl-Z.
            line = line.replace("\xa0", " ").strip(" \ufeff\x1a")
            if line.strip(DELIMITERS + '" ') and not line.startswith(("#", "```")):
                yield number, line
    except NotTextError as error:
        raise TraceError(f"{error}; unpack the file or export it as CSV first") from None


class _Table:
    """Works out from the first lines how rows are split and which column counts the packets."""

    def __init__(self, sample: list[Line], column: str | None) -> None:
        middle = sample[len(sample) // 2][1]
        unquoted = re.sub(r'"[^"]*"', "", middle)
        self._delimiter = next((mark for mark in DELIMITERS if mark in unquoted), None)
        rows = [(number, self._split(line)) for number, line in sample]
        self._header: list[str] = []
        self._column = self._choose_column(rows, column)
        start = next((i for i, (_, cells) in enumerate(rows) if self._number_in(cells) is not None), None)
        if start is None:
            number, line = sample[0]
            raise TraceError(f"found no sequence numbers; line {number} is {line[:40]!r}")
        self._header = self._header or (rows[start - 1][1] if start else [])
        self.skipped_lines = start
        self._first_line = rows[start][0]
        self._width = len(rows[start][1])

    def numbers(self, lines: Iterable[Line]) -> Iterator[tuple[int, int]]:
        """Each sequence number, after the number of its line."""
        plain = self._width == 1
        for line_number, line in lines:
            if line_number < self._first_line:
                continue
            if plain and line.isdecimal() and len(line) <= MAX_DIGITS:
                yield line_number, int(line)
                continue
            cells = self._split(line)
            if cells[0].lower() == "total":
                continue
            number = None if plain and any(cells[1:]) else self._number_in(cells)
            if number is not None:
                yield line_number, number
            elif cells != self._header:
                raise TraceError(f"line {line_number}: expected a sequence number, but found {line[:40]!r}")

    def _split(self, line: str) -> list[str]:
        if '"' in line:
            cells = next(csv.reader([line], delimiter=self._delimiter or " ", skipinitialspace=True))
        else:
            cells = line.split(self._delimiter)
        return [cell.strip() for cell in cells]

    def _number_in(self, cells: list[str]) -> int | None:
        return _whole_number(cells[self._column]) if self._column < len(cells) else None

    def _choose_column(self, rows: list[tuple[int, list[str]]], column: str | None) -> int:
        line_number, typical = rows[len(rows) // 2]
        if column is not None and column.isdecimal():
            if not 1 <= int(column) <= len(typical):
                raise TraceError(f"there is no column {column}: line {line_number} has {len(typical)}")
            return int(column) - 1
        if column is None and len(typical) == 1:
            return 0

        titles = [
            cells for _, cells in rows if len(cells) >= len(typical) and not any(map(_is_number, cells))
        ]
        for cells in reversed(titles):
            matches = [i for i, name in enumerate(cells) if _is_wanted(name, column)]
            if len(matches) == 1:
                self._header = cells
                return matches[0]
        names = (
            f" (the columns are {', '.join(titles[-1])[:200]})" if titles and titles[-1] != typical else ""
        )
        if column is not None:
            raise TraceError(f"no single column is named {column!r}{names}")
        candidates = [i for i, cell in enumerate(typical) if _whole_number(cell) is not None]
        if len(candidates) > 1:
            raise TraceError(f"line {line_number} has several numbers; choose one with --column{names}")
        return candidates[0] if candidates else 0


def _is_wanted(name: str, column: str | None) -> bool:
    return bool(SEQUENCE_NAME.search(name)) if column is None else name.lower() == column.strip().lower()


def _is_number(cell: str) -> bool:
    return cell[:1].isdecimal()


def _whole_number(cell: str) -> int | None:
    if cell.isdecimal() and len(cell) <= MAX_DIGITS:
        return int(cell)
    if GROUPED.fullmatch(cell):
        return int(re.sub(r"\D", "", cell))
    if DECIMAL.fullmatch(cell):
        value = Decimal(cell.replace(",", "."))
        return int(value) if value == int(value) else None
    return int(cell, 16) if HEXADECIMAL.fullmatch(cell) else None
