"""Opens a trace, and hands its lines to the reader of its form."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import BinaryIO

from bncd.lab.files import NotTextError, open_file, read_lines
from bncd.lab.traces.bits import is_bits, read_bits
from bncd.lab.traces.ping import is_ping, read_ping
from bncd.lab.traces.rows import read_table
from bncd.lab.traces.sequence import RECEIVED, Line, Trace, TraceError
from bncd.lab.traces.table import SAMPLE_LINES, Flags, is_comment, names_columns

# One line may hold ten million packets, as 0s and 1s with commas between them.
MAX_LINE = 20_000_000
COLOUR = re.compile(r"\x1b\[[\d;]{0,20}[mK]")  # as `grep --color` writes it
OPTION = re.compile(r",(?=(?:column|outcome|lost|encoding)=|arrivals(?:,|$))")
FLAG = re.compile(r"--(column|outcome|lost|encoding|arrivals)\b(?: ([A-Z]+\b|\d+|utf-16))?")


def read_trace(source: BinaryIO, flags: Flags) -> Trace:
    """Raises TraceError."""
    if flags.arrivals and (flags.outcome or flags.lost):
        raise TraceError("--arrivals says that no row is a loss, so it cannot go with --outcome or --lost")
    lines = _lines(source, flags.encoding)
    sample = list(islice(lines, SAMPLE_LINES))
    lines = chain(sample, lines)
    content = [line for line in sample if not is_comment(line[1])]
    if not content:
        raise TraceError("the trace is empty")
    if not (flags.column or flags.outcome or flags.lost or names_columns(content[0][1])) and is_ping(content):
        trace = read_ping(lines)
    elif not (flags.column or flags.outcome or flags.arrivals) and is_bits(content, flags.lost):
        trace = read_bits(lines, flags.lost)
    else:
        trace = read_table(sample, lines, flags)
    if RECEIVED not in trace.outcomes:
        raise TraceError("no packet in the trace was received")
    return trace


def load_trace(spec: str) -> Trace:
    """Reads a path, which the flags of `bncd fit` may follow, as in `roof.csv,outcome=ok,lost=0`."""
    path, *options = OPTION.split(spec)
    given = [option.partition("=")[::2] for option in options]
    named = dict(given)
    flags = Flags(
        column=named.get("column"),
        outcome=named.get("outcome"),
        lost=tuple(value for name, value in given if name == "lost"),
        arrivals="arrivals" in named,
        encoding=named.get("encoding", Flags.encoding),
    )
    with open_file(path) as source:
        try:
            return read_trace(source, flags)
        except TraceError as error:
            raise TraceError(f"{path}: {error}{_spelling_of_flags(path, str(error))}") from None


def _spelling_of_flags(path: str, message: str) -> str:
    flag = FLAG.search(message)
    if flag is None:
        return ""
    option = flag[1] if flag[1] == "arrivals" else f"{flag[1]}={flag[2] or 'VALUE'}"
    return f" (such flags follow the name, as in {path},{option})"


def _lines(source: BinaryIO, encoding: str) -> Iterator[Line]:
    """The lines that are not blank, with their numbers."""
    try:
        for number, line in read_lines(source, MAX_LINE, encoding):
            line = COLOUR.sub("", line) if "\x1b" in line else line
            if line.strip():
                yield number, line
    except NotTextError as error:
        raise TraceError(
            f"{error}; for UTF-16 give --encoding utf-16, or else unpack the file or export it as CSV"
        ) from None
    except (LookupError, UnicodeError) as error:
        raise TraceError(f"cannot read the trace as {encoding[:40]}: {error}") from None
