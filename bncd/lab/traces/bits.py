"""Reads 0s and 1s that stand on one line, or on such a line that was wrapped."""

from __future__ import annotations

from collections.abc import Iterable

from bncd.lab.traces.cells import value_of
from bncd.lab.traces.sequence import Line, Trace, TraceError
from bncd.lab.traces.table import is_comment

SEPARATORS = str.maketrans(dict.fromkeys(";\t[]()\"'", " "))
# With fewer digits, a line of 0s and 1s may be a number or a table's row.
FEWEST_BITS = 5


def is_bits(content: list[Line], lost: tuple[str, ...]) -> bool:
    """Several lines are a table's rows, unless they have no separators or are in brackets."""
    texts = [text for _, text in content]
    texts = texts[1:] if _is_title(texts[0]) else texts
    if len(texts) > 1 and not (_is_printed_array(texts) or all(text.isdecimal() for text in texts)):
        return False
    digits = list(map(_digits, texts))
    fewest = 1 if len(content) == 1 and lost else FEWEST_BITS
    return bool(digits) and None not in digits and len(digits[0] or "") >= fewest


def read_bits(lines: Iterable[Line], lost: tuple[str, ...]) -> Trace:
    marks = set(map(value_of, lost))
    if marks not in ({0}, {1}):
        raise TraceError("the trace has only 0s and 1s; say which is a loss, with --lost 0 or --lost 1")
    trace = Trace()
    trace.reading = f"Read each digit as a packet sent, and {lost[0]} as a loss."
    to_outcomes = bytes.maketrans(b"01" if marks == {0} else b"10", b"\0\1")
    for place, (number, text) in enumerate(line for line in lines if not is_comment(line[1])):
        if place == 0 and _is_title(text):
            trace.skipped_lines = 1
        elif (digits := _digits(text)) is None:
            raise TraceError(f"line {number} has more than 0s and 1s")
        else:
            trace.outcomes += digits.encode().translate(to_outcomes)
    return trace


def _is_title(text: str) -> bool:
    return not any(map(str.isdecimal, text)) and _digits(text) is None


def _is_printed_array(texts: list[str]) -> bool:
    return texts[0].startswith("[") and not any("[" in text for text in texts[1:])


def _digits(text: str) -> str | None:
    """A 0 or 1 for each packet, which may be spelt `1.0` or `True`. None if the line has anything else."""
    spaced = (text if ";" in text else text.replace(",", " ")).translate(SEPARATORS)  # 1,0;0,0 is two
    if not (digits := spaced.replace(" ", "")).strip("01"):
        return digits
    values = list(map(value_of, spaced.split()))
    return "".join("1" if value else "0" for value in values) if set(values) <= {0, 1} else None
