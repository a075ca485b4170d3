"""Reads a table by its sequence numbers, its marks of losses, or both.

A column is what its name or a flag says. Where neither says enough, the error names the flag that does.
"""

from __future__ import annotations

from array import array
from collections.abc import Iterable
from itertools import compress

from bncd.lab.traces.cells import Role, has_arrived, sequence_number, value_of
from bncd.lab.traces.counters import objection
from bncd.lab.traces.sequence import LOST, RECEIVED, Line, Trace, TraceError
from bncd.lab.traces.table import Flags, Table

# A log of all that was sent may lack this many rows, and one in this many, by its logger's fault.
FEW_GAPS, PACKETS_PER_GAP = 3, 100
SAY_WHAT_IS_LOST = "say what marks a loss, with --outcome N --lost VALUE"


def read_table(sample: list[Line], lines: Iterable[Line], flags: Flags) -> Trace:
    table = Table(sample, lines, flags)
    trace = _Reader(table, flags).read()
    trace.skipped_lines = table.skipped
    return trace


def _choose_columns(table: Table, flags: Flags) -> tuple[int | None, int | None]:
    """The column of sequence numbers, and the one that marks losses. One of them may be missing."""
    if table.width == 1 and (flags.lost or flags.outcome):
        return None, table.find(flags.outcome or "1")
    marked = table.find(flags.outcome) if flags.outcome else None
    numbered = (
        table.find(flags.column) if flags.column else _named(table, [Role.SEQUENCE], marked, "--column")
    )
    is_nameless = not table.skipped or (table.width > 1 and value_of(table.name(table.columns[0])) == 0)
    if numbered is None and len(table.columns) == 1 and (flags.arrivals or is_nameless) and not flags.lost:
        numbered = table.columns[0]
    if marked is None and not flags.arrivals:
        marked = _named(table, [Role.ARRIVED, Role.LOST, Role.STATUS, Role.DELAY], numbered, "--outcome")
    if marked is None and flags.lost:
        others = [column for column in table.columns if column != numbered]
        others = list(filter(table.has_only_bits, others)) if len(others) > 1 else others
        if len(others) != 1:
            raise TraceError(f"--lost: say which column it is in, with --outcome N; {table.listing}")
        marked = others[0]
    if numbered is None and marked is None:
        raise TraceError(
            f"nothing says what the columns are ({table.listing}); name the one with sequence numbers, "
            f"with --column {'N' if table.width > 1 else 1}, or {SAY_WHAT_IS_LOST}"
        )
    return None if numbered == marked else numbered, marked


def _named(table: Table, roles: list[Role], taken: int | None, flag: str) -> int | None:
    """The column whose name gives it the first of these roles that any has."""
    for role in roles:
        found = [column for column in range(table.width) if table.role(column) is role and column != taken]
        if len(found) > 1:
            raise TraceError(f"choose between {' and '.join(map(table.describe, found[:2]))}, with {flag} N")
        if found:
            return found[0]
    return None


class _Reader:
    def __init__(self, table: Table, flags: Flags) -> None:
        self._table, self._flags = table, flags
        self._numbered, self._marked = _choose_columns(table, flags)
        self._lines, self._numbers, self._marks = array("L"), array("Q"), bytearray()
        self._lost_values = flags.lost_values
        self._losses: dict[str, None] = {}  # the first few cells that marked one
        self._has_only_bits = True  # in the marks of the packets that arrived

    def read(self) -> Trace:
        numbered, marked = self._numbered, self._marked
        role = Role.DELAY if marked is None else self._marks_role(marked)
        for line, row in self._table.rows():
            self._lines.append(line)
            if numbered is not None:
                self._numbers.append(self._number(line, row[numbered]))
            if marked is not None:
                self._marks.append(self._mark(line, row[marked], marked, role))
        if marked is None:
            return self._by_gaps(numbered or 0)
        self._check_marks(marked, role)
        if numbered is None:
            return self._by_marks(marked)
        if self._losses or role in (Role.ARRIVED, Role.LOST):
            return self._by_both(numbered, marked)
        return self._by_gaps(numbered)

    def _marks_role(self, column: int) -> Role:
        """A column that only a flag names is read as a measurement, which a lost packet lacks."""
        role = self._table.role(column)
        return Role.DELAY if role is None or role is Role.SEQUENCE else role

    def _number(self, line: int, cell: str) -> int:
        if (number := sequence_number(cell)) is not None:
            return number
        if isinstance(value_of(cell), float) and not cell.isalpha():
            advice = "such a number is whole, and times, delays and capacities do not show what was lost"
        else:
            advice = "if the column marks losses, say what marks one with --lost VALUE"
        raise TraceError(f"line {line}: expected a sequence number, but found {cell[:40]!r}; {advice}")

    def _mark(self, line: int, cell: str, column: int, role: Role) -> bool:
        value = value_of(cell)
        arrived = value not in self._lost_values if self._lost_values else has_arrived(role, value)
        if arrived is None:
            raise TraceError(
                f"line {line}: {self._table.describe(column)} has {_show(cell)}, which is no known mark; "
                f"say what marks a loss with --lost VALUE, or {self._how_to_read_arrivals()}"
            )
        if arrived:
            self._has_only_bits &= value in (0, 1)
        elif len(self._losses) < 3:
            self._losses[_show(cell)] = None
        return arrived

    def _check_marks(self, column: int, role: Role) -> None:
        name = self._table.describe(column)
        if self._lost_values:
            if not self._losses and not (self._has_only_bits and self._lost_values <= {0, 1}):
                raise TraceError(f"--lost: {name} never has {' or '.join(map(_show, self._flags.lost))}")
        elif role is Role.DELAY and self._has_only_bits and RECEIVED in self._marks:
            raise TraceError(f"{name} has only 0s and 1s; say which is a loss, with --lost 0 or --lost 1")
        elif role is Role.DELAY and not self._losses and (self._numbered is None or self._flags.outcome):
            raise TraceError(
                f"nothing in {name} marks a loss, and times alone show none; say what marks one with "
                f"--lost VALUE, or {self._how_to_read_arrivals()}"
            )

    def _by_gaps(self, column: int) -> Trace:
        """Each row is a packet that arrived."""
        table, flags = self._table, self._flags
        if len(self._numbers) > 2 and max(self._numbers) <= 1 and not flags.arrivals:
            name = table.describe(column)
            raise TraceError(f"{name} has only 0s and 1s; say which is a loss, with --lost 0 or --lost 1")
        trace = self._arrivals(bytes([RECEIVED]) * len(self._numbers))
        if not flags.arrivals:
            otherwise = f", or {SAY_WHAT_IS_LOST}" if table.width > 1 else ""
            self._check_counter(column, trace, f"--arrivals{otherwise}")
            gaps = trace.outcomes.count(LOST)
            if len(table.columns) > 1 and gaps <= min(FEW_GAPS, len(trace.outcomes) // PACKETS_PER_GAP):
                raise TraceError(
                    f"{table.describe(column)} has few gaps or none, so lost packets may have rows too; "
                    f"give --arrivals if every row is a packet that arrived, or {SAY_WHAT_IS_LOST}"
                )
        place = "each line" if table.width == 1 else f"{table.describe(column)} of each row"
        trace.reading = f"Read {place} as the sequence number of a packet that arrived."
        return trace

    def _by_marks(self, column: int) -> Trace:
        """Each row is a packet that was sent, in that order."""
        trace = Trace()
        trace.outcomes += self._marks
        trace.reading = f"Read each row as a packet sent{self._describe_marks(column)}."
        if not self._losses and self._table.width > 1:
            trace.doubts.append("no row is marked as lost; if lost packets have no row, the result is wrong")
        elif not self._losses and self._lines[-1] - self._lines[0] >= len(self._lines) + FEW_GAPS:
            raise TraceError("the trace has one value and blank lines; write 0 or 1 for every packet")
        return trace

    def _by_both(self, numbered: int, marked: int) -> Trace:
        """Each row is a packet that was sent. The numbers put the rows in order, and show missing ones."""
        table, flags, marks = self._table, self._flags, self._marks
        sent = self._arrivals(bytes([RECEIVED]) * len(marks))
        if LOST not in sent.outcomes and not (sent.duplicates or sent.reordered or sent.strays):
            trace = self._by_marks(marked)
            trace.wraps, trace.restarts, trace.doubts = sent.wraps, sent.restarts, []
            return trace
        if LOST in sent.outcomes and self._losses and not (flags.outcome or flags.lost):
            raise TraceError(
                f"{table.describe(numbered)} has gaps, and {table.describe(marked)} marks losses too; "
                f"give --outcome {marked + 1} to count both, or --arrivals to count only the gaps"
            )
        trace = self._arrivals(marks)
        if RECEIVED in marks:
            if not flags.column:
                self._check_counter(numbered, trace, f"--column {numbered + 1}")
            trace.pad(0, *self._lost_at_ends(is_one_run=not (trace.wraps or trace.restarts)))
        reading = f"Read {table.describe(numbered)} as sequence numbers{self._describe_marks(marked)}."
        trace.reading = f"{reading} A missing number is a loss too."
        return trace

    def _arrivals(self, marks: bytes | bytearray) -> Trace:
        trace = Trace()
        trace.add(compress(zip(self._lines, self._numbers, strict=True), marks))
        return trace

    def _lost_at_ends(self, *, is_one_run: bool) -> tuple[int, int]:
        """The packets before the first that arrived, and after the last, which no gap shows."""
        numbers, marks = self._numbers, self._marks
        if is_one_run:
            return min(compress(numbers, marks)) - min(numbers), max(numbers) - max(compress(numbers, marks))
        first, last = marks.index(RECEIVED), marks.rindex(RECEIVED)
        return len(set(numbers[: first + 1])) - 1, len(set(numbers[last:])) - 1

    def _check_counter(self, column: int, trace: Trace, remedy: str) -> None:
        is_named = bool(self._flags.column) or self._table.role(column) is Role.SEQUENCE
        if reason := objection(self._numbers, trace, is_named=is_named):
            place = f"{self._table.describe(column)}: " if self._table.width > 1 else ""
            raise TraceError(f"{place}these are not sequence numbers: {reason}. If they are, give {remedy}")

    def _how_to_read_arrivals(self) -> str:
        if self._numbered is None and self._table.width > 1:
            return "name a column of sequence numbers, with --column N --arrivals"
        return "give --arrivals if every row has the sequence number of a packet that arrived"

    def _describe_marks(self, column: int) -> str:
        if not self._losses:
            return f", and {self._table.describe(column)} as saying that none was lost"
        return f", and {' or '.join(self._losses)} in {self._table.describe(column)} as a loss"


def _show(cell: str) -> str:
    return repr(cell[:40]) if cell else "an empty cell"
