"""The sending end: which bytes to send next, and when to ask what has arrived. It reads no file."""

from __future__ import annotations

from dataclasses import dataclass, field

from bncd.transfer.messages import MAX_REPORT_SPANS, FileId, Query, Report, State
from bncd.transfer.spans import Span, SpanSet

MAX_OPEN_FILES = 16  # small files share their round trips
LOOK_AHEAD_BYTES = 1 << 20  # the next file is offered when less than this is left to send
QUERY_SECONDS = 0.5
CLOSING_QUERIES = 4  # with no way back the hash is sent this often after the data, as all depends on it
MIN_PIECE_BYTES, MAX_PIECE_BYTES = 512, 16_384  # at the largest, headers cost 0.3%
PIECES_PER_LATENCY = 16  # a piece must cross well within the latency, however slow the path


def piece_bytes(capacity: float, latency: float) -> int:
    """How large to make the pieces for a path that carries `capacity` bytes a second."""
    return int(min(max(capacity * latency / PIECES_PER_LATENCY, MIN_PIECE_BYTES), MAX_PIECE_BYTES))


@dataclass
class Outgoing:
    """One file on its way."""

    file: FileId
    digest: bytes | None = None
    unsent: SpanSet = field(default_factory=SpanSet)
    in_flight: dict[Span, float] = field(default_factory=dict)  # when each was sent
    sent: int = 0  # bytes, repeats included
    stored: int = 0  # as the destination last said
    resumed: int | None = None  # what it held when it first answered
    verdict: State | None = None
    latest_stamp: int = -1
    query_due: float = 0.0
    closing_queries: int = 0


class Sender:
    """Sends the files in the order added, several at a time.

    With a way back it sends only what the latest report lists as missing. Without, it sends everything once.
    """

    def __init__(self, now: float, *, latency: float, feedback: bool) -> None:
        self.started = now
        self._latency = latency
        self._feedback = feedback
        self._window = 0
        self._unconfirmed = 0
        self._stalled_since: float | None = None  # when the first piece left since anything was stored
        self._heard = now
        self.answered = False
        self.open: dict[FileId, Outgoing] = {}
        self.finished: list[Outgoing] = []  # the caller empties it; one-way files have no verdict

    @property
    def wants_file(self) -> bool:
        ahead = sum(each.file.size - max(each.sent, each.stored) for each in self.open.values())
        return len(self.open) < MAX_OPEN_FILES and ahead < LOOK_AHEAD_BYTES

    @property
    def deadline(self) -> float:
        return min((each.query_due for each in self.open.values()), default=float("inf"))

    def silent_for(self, now: float) -> float:
        """How long the destination has owed an answer."""
        return now - self._heard if self._feedback else 0.0

    def stalled_for(self, now: float) -> float:
        """How long pieces have been leaving with none of them stored."""
        return 0.0 if self._stalled_since is None else now - self._stalled_since

    def add(self, file: FileId) -> None:
        self.open[file] = Outgoing(file)
        if not self._feedback:
            self.open[file].unsent.add(Span(0, file.size))

    def abandon(self, file: FileId) -> None:
        outgoing = self.open.pop(file)
        self._unconfirmed -= sum(span.end - span.start for span in outgoing.in_flight)
        self._stalled_since = None

    def hashed(self, file: FileId, digest: bytes) -> None:
        self.open[file].digest = digest
        self.open[file].query_due = 0.0

    def next_span(self, max_bytes: int) -> tuple[FileId, Span] | None:
        """What to send now, if anything. Call `sent` once it has gone."""
        if self._feedback and self._unconfirmed >= self._window:
            return None
        for outgoing in self.open.values():
            for start, end in outgoing.unsent:
                return outgoing.file, Span(start, min(end, start + max_bytes))
        return None

    def sent(self, file: FileId, span: Span, now: float) -> None:
        outgoing = self.open[file]
        outgoing.unsent.remove(span)
        outgoing.sent += span.end - span.start
        if self._feedback:
            outgoing.in_flight[span] = now
            self._unconfirmed += span.end - span.start
            if self._stalled_since is None:
                self._stalled_since = now

    def queries(self, now: float) -> list[Query]:
        """The queries that are due, to be sent at once."""
        stamp = round((now - self.started) * 1e6)
        due = [each for each in self.open.values() if each.query_due <= now]
        for outgoing in due:
            outgoing.query_due = now + QUERY_SECONDS
            if not self._feedback and outgoing.digest and not outgoing.unsent:
                outgoing.closing_queries += 1
                if outgoing.closing_queries == CLOSING_QUERIES:
                    self._finish(outgoing)
        return [Query(each.file, stamp, self._feedback, each.digest) for each in due]

    def receive(self, report: Report, now: float) -> None:
        outgoing = self.open.get(report.file)
        if outgoing is None or not self._feedback:
            return
        self._heard, self.answered = now, True
        if report.state >= State.STORED:
            outgoing.verdict = report.state
            self._finish(outgoing)
        elif report.state == State.RECEIVING and report.stamp > outgoing.latest_stamp:
            self._take_stock(outgoing, report)

    def _take_stock(self, outgoing: Outgoing, report: Report) -> None:
        if outgoing.resumed is None:
            outgoing.resumed = report.stored
        elif report.stored != outgoing.stored:
            self._stalled_since = None
        outgoing.stored, outgoing.latest_stamp, self._window = report.stored, report.stamp, report.window

        missing = SpanSet(report.missing)
        listed_to = report.missing[-1].end if len(report.missing) >= MAX_REPORT_SPANS else report.file.size
        # A query can overtake a piece, but not by more than the latency.
        lost_before = self.started + report.stamp / 1e6 - self._latency
        for span, sent_at in list(outgoing.in_flight.items()):
            arrived = span.end <= listed_to and not missing.overlaps(span)
            if arrived or sent_at < lost_before:
                del outgoing.in_flight[span]
                self._unconfirmed -= span.end - span.start
        for span in outgoing.in_flight:
            missing.remove(span)
        outgoing.unsent = missing

    def _finish(self, outgoing: Outgoing) -> None:
        self.abandon(outgoing.file)
        self.finished.append(outgoing)
