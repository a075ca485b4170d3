"""Splits a trace's lines into rows, and finds the header. A list is a table of one column."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, dropwhile, islice, takewhile

from bncd.lab.traces import cells
from bncd.lab.traces.cells import Role, role_of, sequence_number, value_of
from bncd.lab.traces.sequence import Line, TraceError

# The lines that show a trace's form. Any title and header must be among them.
SAMPLE_LINES = 200
DELIMITERS = "\t;,|"  # in order of preference
MAX_COLUMNS = 1000
# A row may begin with a spreadsheet's `#N/A`, which is no comment.
_COMMENT = re.compile(rf"```|(?!{cells.FORMULA_ERROR}(?:[{DELIMITERS} ]|$))#", re.IGNORECASE)
_INDEX = re.compile(r"|Unnamed: \d+(?:\.\d+)?")  # as pandas heads one, and one that it has read back

Row = tuple[int, list[str]]  # the number of its first line, and its cells


@dataclass(frozen=True)
class Flags:
    """What the user has said of a trace: the flags of `bncd fit`."""

    column: str | None = None
    outcome: str | None = None
    lost: tuple[str, ...] = ()
    arrivals: bool = False
    encoding: str = "utf-8"

    @property
    def lost_values(self) -> set[cells.Value]:
        return set(map(value_of, self.lost))


def is_comment(line: str) -> bool:
    return line[0] in "#`" and bool(_COMMENT.match(line))


def names_columns(line: str) -> bool:
    """Whether it is plainly a table's header, whatever the cells below it may quote."""
    return not re.search(r"\d", line) and any(map(role_of, re.split(f"[{DELIMITERS}]", line)))


class Table:
    """`names` is empty if there is no header. `skipped` counts the rows before the data."""

    def __init__(self, sample: list[Line], lines: Iterable[Line], flags: Flags) -> None:
        """`lines` are all of them, with the sample."""
        self._delimiter, self._flags = _delimiter(sample), flags
        self._lost_values = flags.lost_values
        rows = _split(iter(lines), self._delimiter)
        self._sample = list(islice(rows, SAMPLE_LINES))
        self._rest = rows
        self._counts = Counter(cell for _, row in self._sample for cell in enumerate(row))
        header = self._find_header()
        self.skipped = header + 1
        for _, row in self._sample[self.skipped :]:
            if self._is_data(row) or (header >= 0 and re.search(r"\d", "".join(row))):
                break
            self.skipped += 1
        if self.skipped == len(self._sample):
            raise TraceError("the trace has no rows of data")
        self._headings = [row for _, row in self._sample[: self.skipped]]
        self.width = max(len(row) for _, row in self._sample[self.skipped :])
        if self.width > MAX_COLUMNS:
            raise TraceError(f"the table has over {MAX_COLUMNS:,} columns")
        self.names = self._headings[header] if self._headings else []
        is_title = header < 0 and len(self.names) < self.width
        # Names with spaces in them are split in other places than the rows, and would name the wrong columns.
        if is_title or (self._delimiter == " " and len(self.names) > self.width):
            self.names = []
        self.columns = [column for column in range(self.width) if not self._is_index(column)]

    def rows(self) -> Iterator[Row]:
        """The rows of data, each as wide as the table. They can be read once."""
        widest = len(self.names) if self.names and self._delimiter != " " else MAX_COLUMNS
        for number, row in chain(self._sample[self.skipped :], self._rest):
            # Files that were joined repeat their header, and a spreadsheet may end in a sum.
            if row in self._headings or row[0].lower() == "total":
                continue
            if any(row[widest:]):
                raise TraceError(f"line {number} has {len(row)} cells, but the header has {widest}")
            yield number, row + [""] * (self.width - len(row))

    def find(self, choice: str) -> int:
        """The column that a flag names, or counts from 1."""
        names = [name.lower() for name in self.names[: self.width]]
        number = sequence_number(choice) if choice.isdecimal() else None
        if number is not None and 1 <= number <= self.width:
            return number - 1
        if names.count(choice.strip().lower()) != 1:
            raise TraceError(f"no single column is named or numbered {choice[:40]!r}; {self.listing}")
        return names.index(choice.strip().lower())

    def has_only_bits(self, column: int) -> bool:
        """Whether the column's first cells are all 0 or 1."""
        rows = self._sample[self.skipped :]
        return all(value_of(cell) in (0, 1) for _, row in rows for cell in row[column : column + 1])

    def role(self, column: int) -> Role | None:
        return role_of(self.name(column))

    def name(self, column: int) -> str:
        return self.names[column] if column < len(self.names) else ""

    def describe(self, column: int) -> str:
        return f"column {column + 1}" + (f" ({self.name(column)[:40]!r})" if self.name(column) else "")

    @property
    def listing(self) -> str:
        if self.names:
            return f"the header is {', '.join(self.names)[:200]!r}"
        return f"there is no header, and the columns count from 1 to {self.width}"

    def _is_index(self, column: int) -> bool:
        return self.width > 1 and column < len(self.names) - 1 and bool(_INDEX.fullmatch(self.names[column]))

    def _find_header(self) -> int:
        """The row above the data that has a known name, or -1. Titles may precede it, and units follow."""
        rows = [row for _, row in self._sample]
        above = list(takewhile(lambda row: not _is_number(next(filter(None, row), "")), rows[:-1]))
        named = [row for index, row in enumerate(above) if self._is_header(row, rows[index + 1 : index + 4])]
        if named:
            return rows.index(named[-1])
        return next(
            (index for index in range(min(len(above) + 1, len(rows))) if _is_from_pandas(rows[index:])), -1
        )

    def _is_header(self, row: list[str], below: list[list[str]]) -> bool:
        if any(cell[:1].isdecimal() for cell in row):
            return False
        chosen = {name.strip().lower() for name in (self._flags.column, self._flags.outcome) if name}
        return any(
            name.lower() in chosen
            or self._is_name(column, name, [each[column : column + 1] for each in below])
            for column, name in enumerate(row)
        )

    def _is_name(self, column: int, name: str, below: list[list[str]]) -> bool:
        """A word like `lost` is a name above 0s and 1s, or alone above numbers. Elsewhere it is a mark."""
        role = role_of(name)
        if role not in (Role.ARRIVED, Role.LOST):
            return role is not None
        values = [value_of(cell) for cell in chain(*below)]
        if values and all(value in (0, 1, "") for value in values):
            return True
        is_mark = self._counts[column, name] > 1 or value_of(name) in self._lost_values
        return not is_mark and any(isinstance(value, float) for value in values)

    def _is_data(self, row: list[str]) -> bool:
        """A title or a row of units has no number, no mark of a loss, and no word that comes often."""
        marks = cells.ARRIVED_WORDS | cells.LOST_WORDS | self._lost_values
        filled = {column: cell for column, cell in enumerate(row) if value_of(cell) != ""}
        may_be_date_alone = len(filled) == 1 and not (self._flags.lost or self._flags.outcome)
        if not may_be_date_alone and all(cell[0].isdecimal() for cell in filled.values()):
            return True
        is_word_in_title = self._delimiter == " " and len(row) != len(self._sample[-1][1])
        if is_word_in_title and not _is_number(row[0]):
            return False
        return any(
            _is_number(cell) or value_of(cell) in marks or self._counts[column, cell] > 2
            for column, cell in filled.items()
        )


def _is_number(cell: str) -> bool:
    return isinstance(value_of(cell), float) or sequence_number(cell) is not None


def _is_from_pandas(rows: list[list[str]]) -> bool:
    """Whether the first row heads an index, and then a column that pandas has numbered for want of a name."""
    names = list(dropwhile(_INDEX.fullmatch, rows[0]))
    return 0 < len(names) < len(rows[0]) and value_of(names[0]) == 0 and all(row[0] for row in rows[1:])


def _delimiter(sample: list[Line]) -> str | None:
    """The one that most lines have, if a good part of them do. Quoted text does not count."""
    content = "\n".join(line for _, line in sample if not is_comment(line))
    content = re.sub(r'"[^"]*"', "_", content)
    lines = re.sub(rf'(?<=[{DELIMITERS}\n])"[^"]*\Z', "_", content).split(
        "\n"
    )  # the sample may end in a cell
    counts = {mark: sum(mark in line for line in lines) for mark in DELIMITERS + " "}
    likeliest = max(DELIMITERS, key=counts.__getitem__)
    return next((mark for mark in (likeliest, " ") if counts[mark] > max(len(lines) / 10, 1)), None)


def _split(lines: Iterator[Line], delimiter: str | None) -> Iterator[Row]:
    """Leaves out comments and empty rows."""
    for number, line in lines:
        if line.isdecimal():
            yield number, [line]
        elif not is_comment(line):
            # It takes further lines only while a quoted cell is open. Its line breaks become spaces.
            texts = chain([line], (f" {text}" for _, text in lines))
            reader = csv.reader(texts, delimiter=delimiter or "\t", skipinitialspace=True, strict=True)
            try:
                row = [cell.strip() for cell in next(reader)]
            except csv.Error as error:
                raise TraceError(f"line {number} is not CSV: {error}") from None
            if any(row) or len(row) == 1:
                yield number, row
