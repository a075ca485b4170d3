"""What a sender knows of one destination: which bytes it lacks, and when to ask it again."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from bncd.reliable.spans import Span, SpanSet
from bncd.transfer.messages import MAX_REPORT_SPANS, FileId, Query, Receipt, Report, State, encode

MIN_QUERY_SECONDS, MAX_QUERY_SECONDS = 0.5, 2.5  # the longest is well within a destination's patience
QUERY_SHARE = 0.03  # of a slow path, that repeated queries may take
CLOSING_QUERIES = 4  # with no way back the hash is sent this often after the data, as all depends on it


class Terms(NamedTuple):
    """What holds for all of one send."""

    latency: float
    feedback: bool = True
    replaces: bool = False


@dataclass
class Outgoing:
    """One file or pack on its way to one destination."""

    file: FileId
    listing: bytes | None = None  # a pack's, encoded
    digest: bytes | None = None
    unsent: SpanSet = field(default_factory=SpanSet)
    known_to: int = 0  # of the bytes from here on, no report has said whether they are missing
    in_flight: dict[Span, float] = field(default_factory=dict)  # when each left
    ever_sent: SpanSet = field(default_factory=SpanSet)
    sent: int = 0  # bytes, repeats included
    stored: int = 0  # as the destination last said
    resumed: int | None = None  # what it held when it first answered
    verdict: State | None = None
    receipt: Receipt = field(default_factory=Receipt)
    latest_stamp: int = -1
    listed_stamp: int | None = None  # of the query that brought the listing, unless that is known to be lost
    query_due: float = 0.0
    closing_queries: int = 0

    def lacked(self, span: Span) -> SpanSet:
        """The parts of a span that the destination has not, or may not have. None before it has answered."""
        lacked = SpanSet([span] if self.known_to else [])
        for held in self.unsent.gaps(Span(span.start, min(span.end, self.known_to))):
            lacked.remove(held)
        return lacked


class Recipient:
    """With a way back it lacks what its latest report lists as missing. Without, it lacks everything once."""

    def __init__(self, terms: Terms, now: float) -> None:
        self.open: dict[FileId, Outgoing] = {}
        self.has_answered = False
        self.unconfirmed = 0  # bytes
        self._terms, self._started = terms, now
        self._finished: list[Outgoing] = []
        self._window = 0
        self._settled = self._lost = 0  # the bytes of its finished files, and those sent in vain
        self._stalled_since: float | None = None  # when the first piece left since anything was stored
        self._heard = now
        self._capacity = math.inf

    @property
    def is_idle(self) -> bool:
        return not (self.open or self._finished)

    @property
    def bytes_ahead(self) -> int:
        """What is left to send of its open files."""
        return sum(
            each.file.size - min(max(each.sent, each.stored), each.file.size) for each in self.open.values()
        )

    @property
    def progress(self) -> int:
        """The bytes that it has, less those that were sent to it in vain."""
        return self._settled + sum(each.stored for each in self.open.values()) - self._lost

    def set_capacity(self, capacity: float) -> None:
        """The bytes a second of which its queries may take a share."""
        self._capacity = capacity

    def silent_for(self, now: float) -> float:
        """How long it has owed an answer."""
        return now - self._heard if self._terms.feedback and self.open else 0.0

    def is_answering(self, now: float) -> bool:
        return self.silent_for(now) < self._terms.latency + MAX_QUERY_SECONDS

    def stalled_for(self, now: float) -> float:
        """How long pieces have been leaving with none of them stored."""
        return 0.0 if self._stalled_since is None else now - self._stalled_since

    def excuse(self, seconds: float, now: float) -> None:
        """Discounts a time for which this process did not run, so that it is not taken for silence."""
        self._heard = min(self._heard + seconds, now)
        if self._stalled_since is not None:
            self._stalled_since = min(self._stalled_since + seconds, now)

    def forgive_stall(self) -> None:
        self._stalled_since = None

    def add(self, file: FileId, listing: bytes | None, now: float) -> None:
        if not self.open:
            self._heard = now
        outgoing = self.open[file] = Outgoing(file, listing)
        if not self._terms.feedback:
            outgoing.unsent.add(Span(0, file.size))
            outgoing.known_to = file.size

    def abandon(self, file: FileId) -> None:
        outgoing = self.open.pop(file)
        self.unconfirmed -= sum(span.end - span.start for span in outgoing.in_flight)
        self._settled += file.size
        self._stalled_since = None

    def take_finished(self) -> list[Outgoing]:
        """Those that have ended since the last call. One-way files have no verdict."""
        finished, self._finished = self._finished, []
        return finished

    def hashed(self, file: FileId, digest: bytes) -> None:
        if (outgoing := self.open.get(file)) and not outgoing.digest:
            outgoing.digest, outgoing.query_due = digest, 0.0

    def is_undecided(self, file: FileId) -> bool:
        """Whether it has yet to say what it lacks of a file that it has been offered."""
        return self._terms.feedback and file in self.open and self.open[file].resumed is None

    def lacks(self, file: FileId, span: Span) -> bool:
        return file in self.open and bool(self.open[file].lacked(span))

    def next_span(self, max_bytes: int, most_unconfirmed: float) -> tuple[FileId, Span] | None:
        """What it should be sent now, if anything."""
        if self._terms.feedback and self.unconfirmed >= min(self._window, most_unconfirmed):
            return None
        for outgoing in self.open.values():
            for start, end in outgoing.unsent:
                return outgoing.file, Span(start, min(end, start + max_bytes))
        return None

    def sent(self, file: FileId, span: Span, leaves_at: float) -> None:
        """Notes a piece that is on its way here, for whomever it was chosen."""
        outgoing = self.open.get(file)
        if outgoing is None:
            return
        for part in outgoing.lacked(span):
            outgoing.unsent.remove(part)
            outgoing.ever_sent.add(part)
            outgoing.sent += part.end - part.start
            if self._terms.feedback:
                self.unconfirmed += 0 if part in outgoing.in_flight else part.end - part.start
                outgoing.in_flight[part] = leaves_at
                self._stalled_since = leaves_at if self._stalled_since is None else self._stalled_since

    def queries(self, now: float) -> list[Query]:
        """The queries that are due, to be sent at once."""
        stamp, terms = round((now - self._started) * 1e6), self._terms
        queries = []
        for outgoing in [each for each in self.open.values() if each.query_due <= now]:
            query = Query(outgoing.file, stamp, terms.feedback, outgoing.digest, replaces=terms.replaces)
            if terms.feedback:
                outgoing.query_due = now + self._query_seconds(query)
                if outgoing.listed_stamp is None:
                    query, outgoing.listed_stamp = query._replace(listing=outgoing.listing), stamp
            else:
                query = query._replace(listing=outgoing.listing)
                outgoing.query_due = now + self._query_seconds(query)
                self._count_if_closing(outgoing)
            queries.append(query)
        return queries

    def receive(self, report: Report, now: float) -> bool:
        """Returns whether it has stored more."""
        outgoing = self.open.get(report.file)
        if outgoing is None or not self._terms.feedback:
            return False
        self._heard, self.has_answered = now, True
        if report.state >= State.STORED:
            outgoing.verdict, outgoing.receipt = report.state, report.receipt
            self._finish(outgoing)
            return True
        if report.state == State.RECEIVING and report.stamp > outgoing.latest_stamp:
            has_moved = outgoing.resumed is not None and report.stored != outgoing.stored
            self._take_stock(outgoing, report)
            return has_moved
        if report.state == State.BUSY and report.stamp >= (outgoing.listed_stamp or 0):
            outgoing.listed_stamp = None
        return False

    def _query_seconds(self, query: Query) -> float:
        round_bytes = len(encode(query)) * len(self.open)
        affordable = round_bytes / max(QUERY_SHARE * self._capacity, 1.0)
        return min(max(affordable, MIN_QUERY_SECONDS), MAX_QUERY_SECONDS)

    def _count_if_closing(self, outgoing: Outgoing) -> None:
        if outgoing.digest and not outgoing.unsent:
            outgoing.closing_queries += 1
            if outgoing.closing_queries == CLOSING_QUERIES:
                self._finish(outgoing)

    def _take_stock(self, outgoing: Outgoing, report: Report) -> None:
        if outgoing.resumed is None:
            outgoing.resumed = report.stored
        outgoing.stored, outgoing.latest_stamp, self._window = report.stored, report.stamp, report.window

        missing, is_cut_short = SpanSet(report.missing), len(report.missing) >= MAX_REPORT_SPANS
        outgoing.known_to = report.missing[-1].end if is_cut_short else report.file.size
        # A query can overtake a piece, but not by more than the latency.
        lost_before = self._started + report.stamp / 1e6 - self._terms.latency
        for span, left_at in list(outgoing.in_flight.items()):
            is_missing = missing.overlaps(span)
            if left_at < lost_before or (span.end <= outgoing.known_to and not is_missing):
                del outgoing.in_flight[span]
                self.unconfirmed -= span.end - span.start
                self._lost += is_missing * (span.end - span.start)
        for span in outgoing.in_flight:
            missing.remove(span)
        outgoing.unsent = missing

    def _finish(self, outgoing: Outgoing) -> None:
        self.abandon(outgoing.file)
        self._finished.append(outgoing)
