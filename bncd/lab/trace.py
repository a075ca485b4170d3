"""Reads a trace: `ping` output, the sequence numbers that were received, or a row for each packet sent."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import BinaryIO

from bncd.daemon.textfile import NotTextError, read_lines
from bncd.lab.ping import is_ping, read_ping
from bncd.lab.sequence import RECEIVED, Line, Trace, TraceError
from bncd.lab.trace_rows import Choices, read_rows
from bncd.lab.trace_table import DELIMITERS
from bncd.lab.trace_words import FORMULA_ERROR

# The lines that decide a trace's form; a title or a header must be among them.
SAMPLE_LINES = 200
# No trace has lines this long, and a file without line ends must not be read whole.
MAX_LINE = 100_000
COLOUR = re.compile(r"\x1b\[[\d;]*[mK]")  # as `grep --color` writes it
COMMENT = re.compile(f"```|(?!(?:{FORMULA_ERROR})(?:[{DELIMITERS} ]|$))#", re.IGNORECASE)
OPTION = re.compile(r",(?=(?:column|outcome|lost)=|arrivals(?:,|$))")
EXAMPLES = {"--lost": "lost=0", "--outcome": "outcome=2", "--column": "column=2", "--arrivals": "arrivals"}


def read_trace(
    source: BinaryIO,
    column: str | None = None,
    *,
    outcome: str | None = None,
    lost: Sequence[str] = (),
    arrivals: bool = False,
) -> Trace:
    """The arguments are the flags of `bncd fit`. Raises TraceError."""
    if arrivals and (outcome or lost):
        raise TraceError("--arrivals says that no row is a loss, so it cannot go with --outcome or --lost")
    choices = Choices(column, outcome, tuple(lost), arrivals)
    lines = _lines(source)
    sample = list(islice(lines, SAMPLE_LINES))
    if not sample:
        raise TraceError("the trace is empty")
    if not (column or outcome or lost) and is_ping(sample):
        trace = read_ping(chain(sample, lines))
    else:
        trace = read_rows(sample, chain(sample, lines), choices)
    if RECEIVED not in trace.outcomes:
        raise TraceError("no packet in the trace was received")
    return trace


def load_trace(spec: str) -> Trace:
    """Reads a path, which the flags of `bncd fit` may follow, as in `roof.csv,outcome=ok,lost=0`."""
    path, *options = OPTION.split(spec)
    given = [option.partition("=")[::2] for option in options]
    named = dict(given)
    try:
        with Path(path).expanduser().open("rb") as source:
            return read_trace(
                source,
                named.get("column"),
                outcome=named.get("outcome"),
                lost=[value for name, value in given if name == "lost"],
                arrivals="arrivals" in named,
            )
    except OSError as error:
        raise TraceError(f"cannot read {path}: {error.strerror}") from None
    except TraceError as error:
        example = next((option for flag, option in EXAMPLES.items() if flag in str(error)), None)
        hint = f" (such flags follow the name, as in {path},{example})" if example else ""
        raise TraceError(f"{path}: {error}{hint}") from None


def _lines(source: BinaryIO) -> Iterator[Line]:
    """The lines that are neither blank nor comments, with their numbers."""
    try:
        # Only numbers and English words matter, so a title in another encoding does no harm.
        for number, line in read_lines(source, MAX_LINE, errors="replace"):
            line = COLOUR.sub("", line) if "\x1b" in line else line
            # DOS ends a file with Ctrl-Z.
            line = line.replace("\xa0", " ").strip(" \ufeff\x1a")
            if line.strip(DELIMITERS + '" ') and not COMMENT.match(line):
                yield number, line
    except NotTextError as error:
        raise TraceError(f"{error}; unpack the file or export it as CSV first") from None
