"""Splits a trace's lines into named columns, however a script or a spreadsheet has laid them out."""

from __future__ import annotations

import csv
import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import islice, zip_longest

from bncd.lab.sequence import Line, TraceError
from bncd.lab.trace_words import FLAGS, NO_VALUE, Cell, Name, cell_kind, name_kind, whole_number

# In order of preference. A row with none of them is split at spaces.
DELIMITERS = "\t;,|"
MAX_COLUMNS = 1000
ROWS_PER_CHUNK = 10_000

Row = list[str]


class Column:
    """Keeps its cells joined in chunks, so that a long trace takes no more memory than its file."""

    def __init__(self, index: int, name: str) -> None:
        self.index, self.name, self.meaning = index, name, name_kind(name)
        self._chunks: list[str] = []

    def extend(self, cells: Iterable[str]) -> None:
        self._chunks.append("\n".join(cells))

    def __iter__(self) -> Iterator[str]:
        for chunk in self._chunks:
            yield from chunk.split("\n")

    @cached_property
    def kinds(self) -> bytes:
        """A `Cell` for each row."""
        return bytes(map(cell_kind, self))

    @cached_property
    def holds(self) -> set[Cell]:
        return set(map(Cell, set(self.kinds)))

    def first(self, kind: Cell) -> tuple[int, str]:
        """The row and the text of the first cell of this kind."""
        row = self.kinds.index(kind)
        return row, next(islice(self, row, None))

    def __str__(self) -> str:
        return f"column {self.index + 1}" + (f" ({self.name[:40]!r})" if self.name else "")


class Layout:
    """Works out from the first lines how rows are split, and what the columns are called."""

    def __init__(self, sample: list[Line], wanted: list[str]) -> None:
        """`wanted` are names that the user has given, which mark out the header."""
        self._typical_number, typical = _typical_line(sample)
        self._delimiter = _delimiter(typical)
        self.typical = self.split(typical)
        if len(self.typical) > MAX_COLUMNS:
            raise TraceError(f"line {self._typical_number} has over {MAX_COLUMNS:,} columns")
        self.rows = [(number, self.split(line)) for number, line in sample]
        self._header_row, self.header = self._find_header([name.strip().lower() for name in wanted])

    def split(self, line: str) -> Row:
        if '"' in line:
            cells = next(csv.reader([line], delimiter=self._delimiter or " ", skipinitialspace=True))
        else:
            cells = line.split(self._delimiter)
        return [cell.strip() for cell in cells]

    def name(self, index: int) -> str:
        return self.header[index] if index < len(self.header) else ""

    def meaning(self, index: int) -> Name:
        return name_kind(self.name(index))

    def find(self, choice: str) -> int:
        """The column that the user has chosen, by its name or counted from 1."""
        if choice.isdecimal():
            if not 1 <= float(choice) <= len(self.typical):
                raise TraceError(
                    f"there is no column {choice}: line {self._typical_number} has {len(self.typical)}"
                )
            return int(choice) - 1
        matches = [i for i, name in enumerate(self.header) if name.lower() == choice.strip().lower()]
        if len(matches) != 1:
            raise TraceError(f"no single column is named {choice!r}{self._listing()}")
        return matches[0]

    def guess_sequence(self) -> int:
        """The column that is named like sequence numbers, or else the only one that could hold them."""
        named = [i for i, name in enumerate(self.header) if name_kind(name) == Name.SEQUENCE]
        if len(named) == 1 and len(self.typical) > 1:
            return named[0]
        whole = [i for i, cell in enumerate(self.typical) if whole_number(cell) is not None]
        if len(whole) > 1 and not all(map(self._is_measure, whole)):
            raise TraceError(
                f"line {self._typical_number} has several numbers; choose one with --column{self._listing()}"
            )
        index = whole[0] if whole else 0
        if self._is_measure(index):
            raise TraceError(
                f"by its name, {self.name(index)[:40]!r} holds measurements: these are not sequence numbers. "
                "Record each packet's number, or give each lost packet a row that says so"
            )
        return index

    def first_number(self, column: int) -> int | None:
        """The first row of the sample that has a whole number in this column."""
        for index, (_, cells) in enumerate(self.rows):
            if column < len(cells) and whole_number(cells[column]) is not None:
                return index
        return None

    def back_over_marks(self, start: int, column: int) -> int:
        """Losses that come first may have a word, or nothing, where other rows have their number."""
        while start - 1 > self._header_row:
            cells = self.rows[start - 1][1]
            kind = cell_kind(cells[column] if column < len(cells) else "")
            if _is_title(cells) or len(cells) > len(self.typical) or kind not in NO_VALUE:
                break
            start -= 1
        return start

    def has_formula_error(self, line: str, column: int) -> bool:
        return "#" in line and any(cell.startswith("#") for cell in self.split(line)[column : column + 1])

    def first_row(self) -> int:
        """Where the data begins, in a table that has no sequence numbers to show it."""
        for index, (_, cells) in enumerate(self.rows):
            if index > self._header_row and len(cells) <= len(self.typical) and not _is_title(cells):
                return index
        return self._header_row + 1

    def _is_measure(self, index: int) -> bool:
        return self.meaning(index) in (Name.DELAY, Name.MEASURE)

    def _listing(self) -> str:
        return f" (the columns are {', '.join(self.header)[:200]})" if self.header else ""

    def _find_header(self, wanted: list[str]) -> tuple[int, Row]:
        """Titles may stand above the header and units below it, so known names count most."""
        width = len(self.typical)
        best: tuple[int, int, Row] = (0, -1, [])
        for index, (_, cells) in enumerate(self.rows):
            if len(cells) < width or any(cell[:1].isdecimal() for cell in cells):
                continue
            # In one column, a line of several words is a title.
            names = [] if width == 1 < len(cells) else cells
            worth = self._worth(index, names, wanted)
            # Files that were joined repeat their header, and the data begins after the first.
            if worth and worth >= best[0] and names != best[2]:
                best = worth, index, names
        return best[1:]

    def _worth(self, index: int, names: Row, wanted: list[str]) -> int:
        """How surely this row is the header, where 0 is not at all."""
        number, cells = self.rows[index]
        kinds = set(map(name_kind, names))
        is_title = _is_title(cells)
        signs = [  # from the weakest
            is_title and number < self._typical_number,
            is_title and bool(kinds - {Name.OTHER, Name.INDEX}),
            bool(kinds & {Name.ARRIVED, Name.LOST}) and (is_title or self._is_over_flags(index)),
            Name.SEQUENCE in kinds,
            any(name.lower() in wanted for name in names),
        ]
        return max(rank * sign for rank, sign in enumerate(signs, 1))

    def _is_over_flags(self, index: int) -> bool:
        """`lost` is a header over 0s and 1s, and a value among other words."""
        return any(FLAGS & set(map(cell_kind, cells)) for _, cells in self.rows[index + 1 : index + 2])


class Table:
    """All rows from `start` of the sample on. A row that ends early has empty cells."""

    def __init__(
        self, layout: Layout, start: int, lines: Iterable[Line], numbered: int | None = None
    ) -> None:
        """A row is left out if a formula failed in the column `numbered`: its number is then a gap."""
        width = max(len(layout.typical), min(len(layout.header), MAX_COLUMNS))
        self.columns = [Column(index, layout.name(index)) for index in range(width)]
        self.line_numbers = array("Q")
        self._layout = layout
        titles = [layout.header, layout.rows[start - 1][1] if start else []]
        lines = islice(lines, start, None)
        if numbered is not None:
            lines = (line for line in lines if not layout.has_formula_error(line[1], numbered))
        rows = self._rows(lines, titles)
        while chunk := list(islice(rows, ROWS_PER_CHUNK)):
            # Turning the rows into columns pads them to the widest, which this extra row makes wide enough.
            columns = zip_longest(*chunk, [""] * width, fillvalue="")
            for column, cells in zip(self.columns, columns, strict=False):
                column.extend(cells[:-1])

    def __len__(self) -> int:
        return len(self.line_numbers)

    def numbers(self, column: Column) -> Iterator[tuple[int, int]]:
        """Each sequence number, after the number of its line."""
        for line_number, cell in zip(self.line_numbers, column, strict=True):
            if (number := whole_number(cell)) is None:
                raise TraceError(f"line {line_number}: expected a sequence number, but found {cell[:40]!r}")
            yield line_number, number

    def _rows(self, lines: Iterable[Line], titles: list[Row]) -> Iterator[Row]:
        plain = len(self.columns) == 1
        for line_number, line in lines:
            if plain and line.isdecimal():
                cells = [line]
            else:
                cells = self._layout.split(line)
                if cells[0].lower() == "total" or cells in titles:
                    continue
                if plain and any(cells[1:]):
                    cells = [line]
            self.line_numbers.append(line_number)
            yield cells[: len(self.columns)]


def _typical_line(sample: list[Line]) -> Line:
    """The middle line, unless it is one of those that end early, as a lost packet's may."""
    whole = [line for line in sample if not line[1].startswith("#")] or sample
    later = whole[len(whole) // 2 :]
    widths = [len(_unquoted(line).split(_delimiter(line))) for _, line in later]
    common = [width for width, count in Counter(widths).items() if count > 2 and count >= len(later) / 10]
    return later[widths.index(max([widths[0], *common]))]


def _unquoted(line: str) -> str:
    return re.sub(r'"[^"]*"', "_", line)


def _delimiter(line: str) -> str | None:
    unquoted = _unquoted(line)
    return next((mark for mark in DELIMITERS if mark in unquoted), None)


def _is_title(cells: Row) -> bool:
    words = [cell for cell in cells if cell]
    return not any(word[0].isdecimal() for word in words) and Cell.WORD in map(cell_kind, words)
