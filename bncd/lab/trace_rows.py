"""Decides whether a table's rows are the packets that arrived or all that were sent, and reads them so."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import compress, islice, pairwise

from bncd.lab import sequence_checks
from bncd.lab.sequence import LOST, RECEIVED, Line, Trace, TraceError
from bncd.lab.trace_marks import Evidence, Marks, find_marks, given_marks
from bncd.lab.trace_table import Column, Layout, Table
from bncd.lab.trace_words import FLAGS, Cell, Name

# A log of all that was sent has no gaps, but its logger may have missed a row or two. It still counts as one
# while it has this many marks for each gap.
MARKS_PER_GAP = 10
# Several senders' numbers collide. More repairs than this share of the rows show it.
MOST_REPAIRS_OF_MIXED_SENDERS = 0.1
OUTCOMES = (Name.ARRIVED, Name.LOST)


@dataclass(frozen=True)
class Choices:
    """What the user has said of the table."""

    column: str | None
    outcome: str | None
    lost: tuple[str, ...]
    arrivals: bool


def read_rows(sample: list[Line], lines: Iterable[Line], choices: Choices) -> Trace:
    layout = Layout(sample, [name for name in (choices.column, choices.outcome) if name])
    try:
        index = layout.find(choices.column) if choices.column else layout.guess_sequence()
        if (start := layout.first_number(index)) is None:
            raise TraceError(f"found no sequence numbers; line {sample[0][0]} is {sample[0][1][:40]!r}")
    except TraceError as error:
        if choices.column or choices.arrivals:
            raise
        start = layout.first_row()
        table = Table(layout, start, lines)
        trace = _Reader(table, layout, choices).without_numbers(error)
    else:
        certain = choices.arrivals or (choices.column is None and layout.meaning(index) == Name.SEQUENCE)
        start = start if certain else layout.back_over_marks(start, index)
        may_hold_marks = not certain and (
            choices.outcome or choices.lost or layout.meaning(index) in OUTCOMES
        )
        table = Table(layout, start, lines, numbered=None if may_hold_marks else index)
        trace = _Reader(table, layout, choices).with_numbers(table.columns[index])
    trace.skipped_lines = start
    if LOST not in trace.outcomes and not choices.arrivals:
        empty = [column for column in table.columns if column.name and not any(column)]
        trace.doubts += [f"{column} is empty, so it may lack the marks of losses" for column in empty]
    return trace


class _Reader:
    def __init__(self, table: Table, layout: Layout, choices: Choices) -> None:
        self._table, self._choices = table, choices
        self._outcome = table.columns[layout.find(choices.outcome)] if choices.outcome else None

    def without_numbers(self, why: TraceError) -> Trace:
        """Only marks can show the losses. `why` says what is wrong with the numbers."""
        marks = self._marks(self._table.columns) if self._table else None
        if marks is None or (marks.evidence <= Evidence.UNCLEAR and not _is_plain(marks)):
            raise why
        return self._in_order(marks)

    def with_numbers(self, column: Column) -> Trace:
        if self._choices.arrivals:
            return self._as_arrivals(column, self._numbered(column))
        if self._holds_flags(column):
            marks = self._marks([column] if self._choices.column else self._table.columns)
            if marks is None:
                raise TraceError(self._which_flag(column))
            return self._in_order(marks)
        try:
            trace = self._checked(column)
        except TraceError as error:
            if column.meaning == Name.SEQUENCE:
                raise
            return self.without_numbers(error)

        marks = self._marks([other for other in self._table.columns if other is not column])
        if marks is None or not marks.count or self._repeats_gaps(marks, column):
            return self._as_arrivals(column, trace)
        return self._with_marks(column, trace, marks)

    def _with_marks(self, column: Column, trace: Trace, marks: Marks) -> Trace:
        """`trace` is what the numbers alone give. Gaps in it suggest that lost packets have no row."""
        gaps = trace.outcomes.count(LOST)
        are_many = marks.count >= MARKS_PER_GAP * gaps
        if self._outcome is None and not self._outweigh_gaps(marks, gaps):
            if are_many or marks.evidence == Evidence.IMPLIED or marks.column.meaning == Name.OTHER:
                trace.doubts.append(f"only the gaps count as losses, though {marks.question}")
            return self._as_arrivals(column, trace)
        if marks.evidence <= Evidence.UNCLEAR:
            raise TraceError(f"{marks.question}, or give --arrivals if every row is a packet that arrived")
        is_known = self._choices.column or column.meaning == Name.SEQUENCE or Cell.SENT in marks.column.holds
        if is_known and (gaps or trace.duplicates or trace.reordered):
            return self._by_number(marks, column)
        in_order = self._in_order(marks)
        if not are_many:
            in_order.doubts.append(f"{column} has gaps; --column {column.index + 1} counts them as losses")
        return in_order

    def _outweigh_gaps(self, marks: Marks, gaps: int) -> bool:
        if marks.evidence == Evidence.IMPLIED and gaps:
            return MARKS_PER_GAP * gaps <= marks.count < len(self._table) / 2
        return marks.evidence >= (Evidence.STATED if gaps else Evidence.UNCLEAR)

    def _marks(self, columns: list[Column]) -> Marks | None:
        columns = [self._outcome] if self._outcome else columns
        if not self._choices.lost:
            marks = find_marks(columns, chosen=self._outcome is not None)
            if marks is None and self._outcome:
                raise TraceError(f"nothing in {self._outcome} looks like a loss; say what is one with --lost")
            return marks
        if len(columns) > 1:
            flags = [column for column in columns if column.holds <= FLAGS]
            found = find_marks(columns)
            columns = flags if len(flags) == 1 else [found.column] if found and not flags else []
        if not columns:
            raise TraceError("--lost: say which column it is in, with --outcome")
        return given_marks(columns[0], self._choices.lost)

    def _holds_flags(self, column: Column) -> bool:
        """The one list of sequence numbers that looks like flags is `0, 1`."""
        if any(cell.isdecimal() and cell.strip("0") not in ("", "1") for cell in islice(column, 100)):
            return False
        many = len(self._table) > 2 or column.meaning in OUTCOMES
        return set() < column.holds <= FLAGS and (many or bool(self._choices.lost))

    def _numbered(self, column: Column) -> Trace:
        trace = Trace()
        trace.add(self._table.numbers(column))
        return trace

    def _checked(self, column: Column) -> Trace:
        if len(self._table.columns) == 1 and self._choices.lost:
            raise TraceError("the only column holds the outcomes")
        trace = self._numbered(column)
        first = [number for _, number in islice(self._table.numbers(column), sequence_checks.SAMPLE)]
        disorder = sequence_checks.disorder(first, trace)
        if disorder and self._is_named(column):
            trace.doubts.append(f"{column} is taken for sequence numbers, but {disorder}")
            disorder = None
        if reason := self._mixes_senders(trace) or disorder or sequence_checks.stride(first, trace):
            raise TraceError(
                f"{column}: these are not sequence numbers: {reason}. If they are, give --arrivals"
            )
        return trace

    def _is_named(self, column: Column) -> bool:
        """Whether its header or the user says that it holds sequence numbers, and neither denies it."""
        is_chosen = bool(self._choices.column) and column.meaning not in (Name.DELAY, Name.MEASURE)
        return is_chosen or column.meaning == Name.SEQUENCE

    def _mixes_senders(self, trace: Trace) -> str | None:
        repairs = trace.duplicates + trace.strays + trace.reordered
        if repairs > MOST_REPAIRS_OF_MIXED_SENDERS * len(self._table):
            for column in self._table.columns:
                if column.meaning == Name.SENDER and len(set(islice(column, sequence_checks.SAMPLE))) > 1:
                    return f"{column} shows several senders, and a trace is of one"
        return None

    def _repeats_gaps(self, marks: Marks, column: Column) -> bool:
        """A receiver's log may note on each row whether packets were lost just before it."""
        if marks.column.meaning != Name.LOST or self._outcome or self._choices.lost:
            return False
        numbers = (number for _, number in self._table.numbers(column))
        after_gaps = [later > earlier + 1 for earlier, later in pairwise(numbers)]
        noted = [kind not in (Cell.FALSE, Cell.EMPTY) for kind in marks.column.kinds[1:]]
        return any(noted) and all(compress(after_gaps, noted))

    def _as_arrivals(self, column: Column, trace: Trace) -> Trace:
        if not self._choices.arrivals:
            counts_rows = column.meaning == Name.INDEX or (not column.name and self._table.columns[-1].name)
            if counts_rows and LOST not in trace.outcomes and not self._choices.column:
                raise TraceError(
                    f"{column} seems to number the rows: these are not sequence numbers. "
                    "If they are, give --arrivals"
                )
            if doubt := sequence_checks.doubt(trace, self._is_named(column)):
                trace.doubts.append(doubt)
        trace.reading = f"Read {self._place(column)} as the sequence number of a packet that arrived."
        return trace

    def _in_order(self, marks: Marks) -> Trace:
        column, lines = marks.column, self._table.line_numbers
        if marks.evidence <= Evidence.UNCLEAR:
            raise TraceError(self._which_flag(column) if column.holds <= FLAGS else marks.question)
        if Cell.SENT in column.holds and Cell.ARRIVED in column.holds and not self._choices.lost:
            raise TraceError(
                f"{column} logs both sending and arrival; name the packets' numbers with --column"
            )
        # An empty cell that is alone on its line cannot be told from a blank line.
        has_blank_lines = lines[-1] - lines[0] >= len(lines)
        if len(self._table.columns) == len(column.holds) == 1 and has_blank_lines:
            raise TraceError("the trace has one value and blank lines; write 0 or 1 for every packet")
        trace = Trace()
        trace.outcomes += marks.outcomes
        trace.reading = f"Read each row as a packet sent{_losses(marks)}."
        if not marks.count:
            trace.doubts.append("no row is marked as lost; if lost packets have no row, the result is wrong")
        return trace

    def _by_number(self, marks: Marks, column: Column) -> Trace:
        trace = Trace()
        trace.add(compress(self._table.numbers(column), marks.outcomes))
        if RECEIVED in marks.outcomes:
            numbers = [number for _, number in self._table.numbers(column)]
            arrived = list(compress(numbers, marks.outcomes))
            if trace.wraps or trace.restarts:
                first, last = marks.outcomes.index(RECEIVED), marks.outcomes.rindex(RECEIVED)
                before, after = set(numbers[:first]) - {arrived[0]}, set(numbers[last:]) - {arrived[-1]}
                trace.pad(0, len(before), len(after))
            else:
                trace.pad(0, min(arrived) - min(numbers), max(numbers) - max(arrived))
        trace.reading = f"Read {column} as sequence numbers{_losses(marks)}. A missing number is a loss too."
        return trace

    def _place(self, column: Column) -> str:
        return "each line" if len(self._table.columns) == 1 else f"{column} of each row"

    def _which_flag(self, column: Column) -> str:
        no, yes = (
            column.first(kind)[1] if kind in column.holds else usual
            for kind, usual in ((Cell.FALSE, "0"), (Cell.TRUE, "1"))
        )
        where = "the trace" if len(self._table.columns) == 1 else column
        return f"{where} has only {no} and {yes}; say which is a loss, with --lost {no} or --lost {yes}"


def _is_plain(marks: Marks) -> bool:
    """Whether the marks are likelier to be what the user meant than any fault in the numbers."""
    return Cell.VALUE not in marks.column.holds or Cell.EMPTY in marks.column.holds


def _losses(marks: Marks) -> str:
    if not marks.count:
        return f", and {marks.column} as saying that none was lost"
    return f", and {marks.description} in {marks.column} as a loss"
