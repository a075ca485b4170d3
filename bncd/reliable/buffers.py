"""The bytes of a stream that wait for the far end's report, and those that wait for the application."""

from __future__ import annotations

from collections import deque
from itertools import islice
from typing import NamedTuple

from bncd.reliable.messages import MAX_SPANS, Piece, Report
from bncd.reliable.spans import Span, SpanSet

MAX_STREAMS = 2048  # of one node
SHARED_BYTES = 32 << 20
OWN_BYTES = 8 << 10  # that each buffer may hold even when the shared bytes are used up
MAX_WINDOW = 8 << 20  # 100 Mbit/s for two thirds of a second
UNREAD_SHARE = 8  # a reader that leaves one such part of its window unread is given no more
RECORD_BYTES = 200  # what Python spends on remembering a piece in flight
MAX_GAPS = 128  # in one buffer


class Memory:
    """What all streams of a node hold. Each may take half of what is free, so some is left for the next."""

    def __init__(self, shared_bytes: int = SHARED_BYTES, max_streams: int = MAX_STREAMS) -> None:
        self.free = shared_bytes
        self.free_streams = max_streams

    @property
    def share(self) -> int:
        """The most that one buffer should hold now."""
        return min(OWN_BYTES + max(self.free, 0) // 2, MAX_WINDOW)

    def charge(self, size: int = 0, streams: int = 0) -> None:
        """Negative amounts give back."""
        self.free -= size
        self.free_streams -= streams


class Flight(NamedTuple):
    """The stamps between which a piece is on its way."""

    left: int
    expires: int


class SendBuffer:
    """Times are stamps."""

    def __init__(self, memory: Memory) -> None:
        self.confirmed = 0  # the far end has all before this position
        self.held = 0  # bytes of memory
        self._memory = memory
        self._data = bytearray()  # from `confirmed` on
        self._sent = 0
        self._end: int | None = None
        self._report = Report(0, 0, OWN_BYTES)  # the latest
        self._in_flight: deque[tuple[Span, Flight]] = deque()  # the oldest first
        self._lost = SpanSet()

    @property
    def room(self) -> int:
        """How many new bytes may be sent."""
        if self._end is not None:
            return 0
        return max(min(self._report.limit - self._sent, self._memory.share - self.held), 0)

    @property
    def unconfirmed(self) -> int:
        return self._sent - self.confirmed

    @property
    def is_blocked(self) -> bool:
        return self._end is None and not self.room

    @property
    def is_complete(self) -> bool:
        return self._end is not None and not self.unconfirmed

    @property
    def oldest(self) -> int | None:
        """When the first piece left whose fate is unknown."""
        return self._in_flight[0][1].left if self._in_flight else None

    def send(self, data: bytes, flight: Flight) -> Piece:
        """Takes at most `room` new bytes, or none for the end."""
        piece = Piece(self._sent, data)
        self._data += data
        self._end = None if data else self._sent
        self._sent = piece.span.end
        return self._launch(piece, flight)

    def resend(self, most: int, flight: Flight) -> Piece | None:
        """The first lost bytes, if the latest report shows them missing and has room for them."""
        _, _, limit, spans = self._report
        for start, end in self._lost:
            if len(spans) == MAX_SPANS and start >= spans[-1].end:
                break
            first, last = start - self.confirmed, min(end, start + most, limit) - self.confirmed
            piece = Piece(start, bytes(self._data[first : max(first, last)]))
            if not piece.data and start != self._end:
                break
            self._lost.remove(piece.span)
            return self._launch(piece, flight)
        return None

    def on_report(self, report: Report, echo: int) -> None:
        """What expired before that time, and is not in the report, will never arrive."""
        if not self.confirmed <= report.received <= self._sent:
            return
        del self._data[: report.received - self.confirmed]
        self.confirmed, self._report = report.received, report
        while self._in_flight:
            span, flight = self._in_flight[0]
            if flight.expires < echo:
                self._lost.add(span)
            elif span.end > self.confirmed:
                break
            self._in_flight.popleft()
        if self._lost:
            for span in (Span(0, self.confirmed), *report.spans):
                self._lost.remove(span)
        self._account()

    def confirm_all(self) -> None:
        self.on_report(self._report._replace(received=self._sent), 0)

    def clear(self) -> None:
        self._data.clear()
        self._in_flight.clear()
        self._lost = SpanSet()
        self._account()

    def _launch(self, piece: Piece, flight: Flight) -> Piece:
        self._in_flight.append((piece.span, flight))
        self._account()
        return piece

    def _account(self) -> None:
        before, self.held = self.held, len(self._data) + RECORD_BYTES * len(self._in_flight)
        self._memory.charge(self.held - before)


class ReceiveBuffer:
    def __init__(self, memory: Memory) -> None:
        self.consumed = 0  # by the application
        self._memory = memory
        self._data = bytearray()  # from `consumed` on, with zeros in the gaps
        self._arrived = SpanSet()
        self._end: int | None = None

    @property
    def limit(self) -> int:
        """It falls when the reader stalls or memory gets scarce, to leave that to the streams that move."""
        share = self._memory.share
        unread = max(share // UNREAD_SHARE, OWN_BYTES)
        return self.consumed + (share if self.readable < unread else unread)

    @property
    def readable(self) -> int:
        return min(self._arrived.prefix - self.consumed, len(self._data))

    @property
    def is_complete(self) -> bool:
        return self._end is not None and self._arrived.prefix > self._end

    def peek(self, most: int) -> bytes:
        return bytes(self._data[: min(most, self.readable)])

    def consume(self, count: int) -> None:
        del self._data[:count]
        self.consumed += count
        self._memory.charge(-count)

    def report(self, echo: int) -> Report:
        received = self._arrived.prefix
        spans = islice((span for span in self._arrived if span.start), MAX_SPANS)
        return Report(echo, received, self.limit, tuple(spans))

    def take(self, piece: Piece) -> bool:
        """Returns False if there is no room for it. Raises ValueError if it contradicts the stream's end."""
        span, top = piece.span, self.consumed + len(self._data)
        reach = piece.offset + len(piece.data)
        end = self._end if piece.data or self._end is not None else piece.offset
        if end is not None and (max(reach, top) > end or (not piece.data and reach != end)):
            raise ValueError("a stream has two ends")
        window, growth = reach - self.consumed, max(reach - top, 0)
        if window > MAX_WINDOW or (window > OWN_BYTES and growth > max(self._memory.free, 0)):
            return False
        if len(self._arrived) > MAX_GAPS and piece.offset and not self._arrived.touches(span):
            return False
        self._end = end
        self._data += bytes(growth)
        self._memory.charge(growth)
        for start, stop in list(self._arrived.gaps(span)):
            part, place = piece.data[start - piece.offset : stop - piece.offset], start - self.consumed
            self._data[place : place + len(part)] = part
        self._arrived.add(span)
        return True

    def clear(self) -> None:
        self._memory.charge(-len(self._data))
        self._data.clear()
