"""One end of a reliable stream: what its next segment says, and when one is due.

The tunnel repairs nearly all loss, finds the path's rate, and delivers a message within its lifetime or
never. So a stream needs neither congestion control nor an estimate of the round trip. A piece is lost once
the far end has seen a segment that left a lifetime later, and still lacks the piece.
"""

from __future__ import annotations

import math

from bncd.coding.serial import unwrap
from bncd.protocol.config import Priority
from bncd.reliable.buffers import OWN_BYTES, Flight, Memory, ReceiveBuffer, SendBuffer
from bncd.reliable.carrier import Way
from bncd.reliable.messages import Opening, Piece, Reason, Segment

STAMPS_PER_SECOND = 1000
REPORT_DELAY = 0.1  # reports only free memory, so they can wait for data to ride on
SHORTEST_PAUSE, LONGEST_PAUSE = 0.2, 5.0  # between probes
BACKOFF = 0.25  # of the time without progress, if that is a longer pause
KEEPALIVE_SECONDS = 20.0  # after which an idle stream finds out whether the far node has restarted
GIVE_UP_SECONDS = 900.0  # of silence, about as long as Linux's TCP waits


class Stream:
    def __init__(
        self, number: int, way: Way, request: bytes, memory: Memory, now: float, *, is_opener: bool
    ) -> None:
        self.id, self.way, self.request = number, way, request
        self.outgoing, self.incoming = SendBuffer(memory), ReceiveBuffer(memory)
        self.priority: Priority | None = None  # or else the tunnel's
        self.is_accepted = False
        self.is_answered = not is_opener
        self._keepalive = KEEPALIVE_SECONDS + (0 if is_opener else LONGEST_PAUSE)  # so that only one end asks
        self.ending: Reason | None = None  # no more is sent or received, but `incoming` can still be read
        self._memory = memory
        self._began = self._heard_at = self._progress_at = self._asked_at = now
        self._is_asking = False  # a probe is unanswered
        self._first_byte_at = math.inf
        self._echo = 0
        self._lifetime = 0.0
        self._advertised = OWN_BYTES
        self._report_due = now if is_opener else math.inf

    @property
    def is_complete(self) -> bool:
        """Whether each end has all of the other's bytes."""
        return self.outgoing.is_complete and self.incoming.is_complete

    @property
    def owes_report(self) -> bool:
        return self._report_due < math.inf

    @property
    def due(self) -> float:
        """When to send a segment even if there is no data."""
        return min(self._report_due, self._probe_due)

    def follow(self, way: Way) -> None:
        """Sends by another way from now on."""
        self.way = way

    def prioritise(self, priority: Priority | None) -> None:
        self.priority = priority

    def accept(self, now: float) -> None:
        """At the far end: tells the opener that the stream leads somewhere."""
        self.is_accepted, self._report_due = True, now

    def consume(self, count: int, now: float) -> None:
        """Frees bytes that the application has taken, and tells the far end once that gives it much room."""
        incoming = self.incoming
        incoming.consume(count)
        if incoming.limit - self._advertised >= self._memory.share // 4 and not incoming.is_complete:
            self._report_due = now

    def receive(self, segment: Segment, now: float) -> bool:
        """Returns False if there was no room for its piece. Raises ValueError."""
        is_taken = self.incoming.take(segment.piece) if segment.piece else True
        has_shrunk = self._advertised - self.incoming.limit >= self._memory.share // 4
        if segment.wants_report or (segment.piece and has_shrunk):
            self._report_due = now
        elif segment.piece:
            self._report_due = min(self._report_due, now + REPORT_DELAY)

        before = self.outgoing.confirmed, self.is_accepted
        self.is_answered, self._is_asking, self._heard_at = True, False, now
        self.is_accepted |= segment.is_accepted
        if (stamp := unwrap(segment.stamp, self._echo)) >= self._echo:
            self._echo = stamp
            self.outgoing.on_report(segment.report, unwrap(segment.report.echo, self._stamp(now)))
        if (self.outgoing.confirmed, self.is_accepted) != before:
            self._progress_at = now
        return is_taken

    def end(self, reason: Reason) -> None:
        """A far end that has finished has had all of this end's bytes, and has sent all of its own."""
        if reason is Reason.FINISHED:
            self.outgoing.confirm_all()
        self.ending = Reason.FORGOTTEN if reason is Reason.FINISHED and not self.is_complete else reason
        self.outgoing.clear()

    def is_silent(self, now: float) -> bool:
        return now - self._heard_at > GIVE_UP_SECONDS

    def send(self, data: bytes, lifetime: float, now: float) -> Segment:
        """Takes at most `outgoing.room` new bytes, or none for the end."""
        if not self.outgoing.unconfirmed:
            self._progress_at = now
        self._first_byte_at = min(self._first_byte_at, now)
        piece = self.outgoing.send(data, self._flight(lifetime, now))
        return self._segment(piece, lifetime, now, asks=self.outgoing.is_blocked)

    def resend(self, most: int, lifetime: float, now: float) -> Segment | None:
        piece = self.outgoing.resend(most, self._flight(lifetime, now))
        return self._segment(piece, lifetime, now, asks=False) if piece else None

    def report(self, lifetime: float, now: float) -> Segment:
        """Call it at `due`."""
        return self._segment(None, lifetime, now, asks=now >= self._probe_due)

    def _segment(self, piece: Piece | None, lifetime: float, now: float, *, asks: bool) -> Segment:
        report, opening = self.incoming.report(self._echo), None
        self._advertised, self._report_due, self._lifetime = report.limit, math.inf, lifetime
        if asks:
            self._asked_at, self._is_asking = now, True
        if not self.is_answered:
            opening = Opening(self.request, math.ceil(max(now - self._first_byte_at, 0) * STAMPS_PER_SECOND))
        return Segment(self.id, self._stamp(now), report, self.is_accepted, asks, opening, piece)

    @property
    def _probe_due(self) -> float:
        outgoing, since = self.outgoing, self._asked_at
        if self.is_complete:
            return math.inf
        if (oldest := outgoing.oldest) is not None:
            since = max(since, self._began + (oldest + 2) / STAMPS_PER_SECOND)  # beyond any rounding
        elif self.is_accepted and not (self._is_asking or outgoing.unconfirmed or outgoing.is_blocked):
            return self._heard_at + self._keepalive
        pause = max(self._lifetime, SHORTEST_PAUSE, BACKOFF * (since - self._progress_at))
        return since + min(pause, LONGEST_PAUSE)

    def _flight(self, lifetime: float, now: float) -> Flight:
        """A piece keeps the lifetime that it left with, which is short while the path is not yet known."""
        stamp = self._stamp(now)
        return Flight(stamp, stamp + round(lifetime * STAMPS_PER_SECOND))

    def _stamp(self, now: float) -> int:
        return int((now - self._began) * STAMPS_PER_SECOND)
