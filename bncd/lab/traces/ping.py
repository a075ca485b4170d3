"""Reads the output of `ping`, as Linux, BusyBox, macOS and Windows print it."""

import re
from collections.abc import Iterable, Iterator

from bncd.lab.traces.sequence import RECEIVED, Line, Trace, TraceError
from bncd.lab.traces.table import is_comment

HEADER = re.compile(r"PING6?[ (]|Pinging ")
# Only a reply has a time to live or a round-trip time. An error from a router has neither.
REPLY = re.compile(r"\b(?:icmp_[sr]eq|seq)=(\d{1,10})\b.*\b(?:ttl|hlim|time)=")
FAILURE = re.compile(r"\bicmp_[sr]eq[= ](\d{1,10})\b")
SUMMARY = re.compile(r"(\d{1,10}) packets transmitted(?:, (\d{1,10}) (?:packets )?received)?")
# Windows numbers nothing, but prints a line for every packet.
WINDOWS_OUTCOME = re.compile(
    r"Reply from |Request timed out|General failure|PING: transmit failed|^Destination \w+ unreachable"
)
WINDOWS_REPLY = re.compile(r"time[=<]")
LONGEST_LINE = 1000  # no more of one is searched, which bounds the time


def is_ping(sample: list[Line]) -> bool:
    """A table may quote ping's errors, so they are no sign."""
    starts = (line[:LONGEST_LINE] for _, line in sample)
    return any(HEADER.match(line) or REPLY.search(line) or "Reply from " in line for line in starts)


def read_ping(lines: Iterator[Line]) -> Trace:
    """Joins the runs of `ping` into one trace."""
    trace = Trace()
    trace.reading = "Read as the output of ping, in which a request without a reply is a loss."
    lines = ((number, line[:LONGEST_LINE]) for number, line in lines if not is_comment(line))
    run = _Run(from_start=False)
    while True:
        start = len(trace.outcomes)
        trace.add(run.replies(lines))
        run.check_whole(trace.outcomes.count(RECEIVED, start))
        trace.pad(start, *run.lost_at_ends(len(trace.outcomes) - start))
        if not run.followed:
            return trace
        run = _Run(from_start=True)


class _Run:
    """Gaps between replies show most losses. Those before the first and after the last need other lines."""

    def __init__(self, from_start: bool) -> None:
        self.followed = False
        self._from_start = from_start
        self._first_reply: int | None = None
        self._last_reply = -1
        self._failed_before: set[int] = set()
        self._failed_after = 0
        self._transmitted = self._answered = self._summary_line = 0
        self._unnumbered = 0

    def replies(self, lines: Iterable[Line]) -> Iterator[tuple[int, int]]:
        """The line and sequence number of each reply, up to the next run's header."""
        for line_number, line in lines:
            if reply := REPLY.search(line):
                yield line_number, self._replied(int(reply[1]))
            elif failure := FAILURE.search(line):
                self._failed(int(failure[1]))
            elif WINDOWS_OUTCOME.search(line):
                self._unnumbered += 1
                if WINDOWS_REPLY.search(line):
                    yield line_number, self._replied(self._unnumbered)
                else:
                    self._failed(self._unnumbered)
            elif summary := SUMMARY.search(line):
                self._transmitted, self._answered = int(summary[1]), int(summary[2] or 0)
                self._summary_line = line_number
            elif HEADER.match(line):
                self.followed = True
                return

    def check_whole(self, replies: int) -> None:
        """Replies that were cut out of the output, or that `ping -q` never printed, would count as losses."""
        if (self._from_start or not replies) and replies < self._answered:
            raise TraceError(
                f"line {self._summary_line}: ping counted {self._answered:,} replies, "
                f"but {replies:,} are here; save all of its output, without -q or -f"
            )

    def lost_at_ends(self, between: int) -> tuple[int, int]:
        if self._first_reply is None:
            return max(self._transmitted, len(self._failed_before)), 0
        before = sum(number < self._first_reply for number in self._failed_before)
        if not self._from_start:
            return before, self._failed_after
        before = max(before, self._first_reply - 1)
        return before, max(self._failed_after, self._transmitted - before - between)

    def _replied(self, number: int) -> int:
        if self._first_reply is None:
            self._first_reply = number
        self._last_reply, self._failed_after = number, 0
        return number

    def _failed(self, number: int) -> None:
        if self._first_reply is None:
            self._failed_before.add(number)
        else:
            self._failed_after = max(self._failed_after, number - self._last_reply)
