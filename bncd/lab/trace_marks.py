"""Finds the column that marks losses, in a table with a row for each packet that was sent."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from enum import IntEnum

from bncd.lab.sequence import LOST, TraceError
from bncd.lab.trace_table import Column
from bncd.lab.trace_words import FLAGS, NO_VALUE, STATUS_NAME, Cell, Name, any_number, cell_kind

# A column with more different words than this is prose.
MOST_OUTCOME_WORDS = 5
# A number that stands in for a loss is at one end of its column, and this many usual steps from the rest.
STAND_IN_DISTANCE = 5
SHORTEST_TIMEOUT_MS = 100
MOST_DISTINCT_NUMBERS = 10_000


class Evidence(IntEnum):
    FAINT = 0  # these are likelier to be a sensor's readings or a radio's settings
    UNCLEAR = 1  # these could be marks, but only the user knows
    IMPLIED = 2  # a delay is missing
    STATED = 3


@dataclass(frozen=True)
class Marks:
    column: Column
    outcomes: bytes  # of each row, 1 unless it is marked
    evidence: Evidence
    description: str

    @property
    def count(self) -> int:
        return self.outcomes.count(LOST)

    @property
    def question(self) -> str:
        return (
            f"{self.column} has {self.description}, which may mark losses; say which value is a loss, "
            f"as in --outcome {self.column.index + 1} --lost VALUE"
        )


def given_marks(column: Column, lost: Sequence[str]) -> Marks:
    """`0` stands for `0.0` and `false` too, and an empty value for `NaN` and its like."""
    kinds = {cell_kind(value.strip()) for value in lost} & {*FLAGS, Cell.EMPTY}
    texts = {value.strip().lower() for value in lost}
    numbers = set(map(any_number, texts)) - {None}
    outcomes = bytes(
        not (kind in kinds or cell.lower() in texts or any_number(cell) in numbers)
        for kind, cell in zip(column.kinds, column, strict=True)
    )
    description = " or ".join(map(_show, lost))
    if LOST not in outcomes and not (column.holds <= FLAGS and kinds <= FLAGS and kinds):
        raise TraceError(f"--lost: {column} never has {description}")
    return Marks(column, outcomes, Evidence.STATED, description)


def find_marks(columns: Sequence[Column], chosen: bool = False) -> Marks | None:
    """The clearest marks in these columns. `chosen` says that the user has named the column."""
    found = [marks for column in columns if (marks := _marks_in(column, chosen))]
    best = max(found, key=lambda marks: (marks.evidence, marks.count), default=None)
    if best is None or best.evidence <= Evidence.UNCLEAR:
        return best
    for other in found:
        if other.evidence == best.evidence and other.count and other.outcomes != best.outcomes:
            raise TraceError(
                f"{best.column} and {other.column} disagree on what was lost; choose one with --outcome"
            )
    return best


def _marks_in(column: Column, chosen: bool) -> Marks | None:
    meaning, holds = column.meaning, column.holds
    if meaning == Name.LOST or (meaning == Name.ARRIVED and holds <= {*FLAGS, Cell.EMPTY}):
        if holds <= FLAGS or holds <= {Cell.TRUE, Cell.EMPTY}:
            marked = {Cell.TRUE} if meaning == Name.LOST else {Cell.FALSE, Cell.EMPTY}
            return _marked(column, marked, Evidence.STATED)
        if not holds <= {Cell.ARRIVED, Cell.LOST}:
            return _mixture(column) or _marked(column, holds, Evidence.UNCLEAR)
    if holds & {Cell.LOST, Cell.SENT} and len(holds) > 1:
        return _worded(column)
    if meaning in (Name.UNRELATED, Name.SENDER) and not chosen:
        return None
    measured = chosen or meaning in (Name.DELAY, Name.ARRIVED)
    if measured and holds & NO_VALUE and Cell.VALUE in holds and Cell.WORD not in holds:
        return _marked(column, NO_VALUE, Evidence.IMPLIED)
    return _mixture(column)


def _worded(column: Column) -> Marks:
    """`timeout` speaks for itself, but an empty cell beside it may be a loss or the lack of one."""
    others = column.holds - NO_VALUE - {Cell.SENT}
    if Cell.VALUE in others:
        others -= FLAGS
    # The packets that arrived must look alike.
    strange = len(others) > 1 or (Cell.WORD in others and _count_words(column) != 1)
    marked = {Cell.LOST, Cell.SENT} | (NO_VALUE if others else set())
    if Cell.SENT in column.holds and Cell.ARRIVED not in column.holds:
        marked.remove(Cell.SENT)
    if strange or not marked & column.holds:
        return _marked(column, marked, Evidence.UNCLEAR, described=column.holds)
    return _marked(column, marked, Evidence.STATED)


def _mixture(column: Column) -> Marks | None:
    """Cells of two sorts, of which the rarer might be the losses."""
    holds = column.holds
    if holds <= {*FLAGS, Cell.EMPTY, Cell.NEGATIVE_ONE} and len(holds) > 1:
        rarest = min(holds, key=column.kinds.count)
        return _marked(column, {rarest}, Evidence.UNCLEAR, described=holds)
    if Cell.ARRIVED in holds and len(holds) > 1:
        return _marked(column, holds - {Cell.ARRIVED}, Evidence.UNCLEAR)
    # A figure that is taken between two packets has no value for the first.
    absent = {kind for kind in NO_VALUE if column.kinds.find(kind, 1) > 0}
    if column.meaning == Name.MEASURE or Cell.FALSE in holds:
        absent.discard(Cell.NEGATIVE_ONE)
    if Cell.VALUE in holds and absent:
        return _marked(column, absent, Evidence.UNCLEAR)
    if Cell.WORD in holds and (words := _count_words(column)) and (words > 1 or len(holds) > 1):
        return _words(column)
    return _stand_in(column)


def _count_words(column: Column) -> int:
    """How many different words the column has, or 0 if it has many."""
    words = set()
    for kind, cell in zip(column.kinds, column, strict=True):
        if kind == Cell.WORD:
            words.add(cell.lower())
            if len(words) > MOST_OUTCOME_WORDS:
                return 0
    return len(words)


def _words(column: Column) -> Marks:
    """The commonest word is the likeliest to mean arrival, unless there are numbers, which do."""
    words = Counter(cell for kind, cell in zip(column.kinds, column, strict=True) if kind != Cell.VALUE)
    rare = [word for word, _ in words.most_common()[Cell.VALUE not in column.holds :]]
    outcomes = bytes(cell not in rare for cell in column)
    return Marks(column, outcomes, Evidence.UNCLEAR, " and ".join(map(_show, words)))


def _stand_in(column: Column) -> Marks | None:
    """A logger that must write a number for a lost packet writes 0, its timeout, or the like of 9999."""
    counts: Counter[float] = Counter()
    for cell in column:
        number = any_number(cell)
        if number is None or not math.isfinite(number):
            continue
        if len(counts) < MOST_DISTINCT_NUMBERS or number in counts or number <= 0:
            counts[number] += 1
    values = sorted(counts)
    if len(values) < 2:
        return None
    usual_step = sorted(map(float.__sub__, values[1:], values))[(len(values) - 2) // 2]
    for end, nearest in ((values[0], values[1]), (values[-1], values[-2])):
        apart = abs(end - nearest) > STAND_IN_DISTANCE * usual_step or len(values) == 2
        likely = end in (0, -1) or column.meaning != Name.MEASURE
        if apart and likely and counts[end] > 2:
            outcomes = bytes(any_number(cell) != end for cell in column)
            evidence = Evidence.UNCLEAR if _is_usual_stand_in(end, column) else Evidence.FAINT
            return Marks(column, outcomes, evidence, f"{end:g} again and again")
    return None


def _is_usual_stand_in(number: float, column: Column) -> bool:
    is_timeout = column.meaning == Name.DELAY and number >= SHORTEST_TIMEOUT_MS
    return number in (0, -1) or is_timeout or not column.name or bool(STATUS_NAME.search(column.name))


def _marked(
    column: Column, kinds: Collection[Cell], evidence: Evidence, described: Collection[Cell] = ()
) -> Marks:
    outcomes = column.kinds.translate(bytes(kind not in kinds for kind in range(256)))
    examples = [_show(column.first(kind)[1]) for kind in sorted(described or kinds) if kind in column.holds]
    return Marks(column, outcomes, evidence, (" and " if described else " or ").join(examples))


def _show(cell: str) -> str:
    return repr(cell[:40]) if cell else "an empty cell"
