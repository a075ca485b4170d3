"""The two messages of a reliable stream, as docs/design.md specifies them."""

from __future__ import annotations

import struct
from enum import IntEnum
from typing import NamedTuple

from bncd.reliable.spans import Span

KIND = 5  # the first byte of a tunnel's message names the endpoint that it is for
ID_BYTES = 8
MAX_SPANS = 16  # in one report
STAMP_MASK = 0xFFFF_FFFF

_HEADER = struct.Struct("!BBQ")  # kind, flags, stream
_SEGMENT = struct.Struct("!IIQIB")  # stamp, echo, received, window, number of spans
_SPAN = struct.Struct("!II")  # from `received` on
_OPENING = struct.Struct("!IB")  # age, length of the request
_PIECE = struct.Struct("!Q")  # offset
_ENDING = struct.Struct("!B")  # reason

_IS_ENDING, _HAS_OPENING, _HAS_PIECE, _IS_ACCEPTED, _WANTS_REPORT = 1, 2, 4, 8, 16


class Reason(IntEnum):
    """Why a stream has ended. All but the first are failures."""

    FINISHED = 0
    RESET = 1  # by an application
    REFUSED = 2  # nothing listens at the target
    UNREACHABLE = 3
    DECLINED = 4  # the far node is not set up for it
    FORBIDDEN = 5
    FULL = 6  # a node has all the streams that it can hold
    FORGOTTEN = 7  # the far node has restarted
    STOPPED = 8
    UNANSWERED = 9


class Report(NamedTuple):
    """What has come. The end of the bytes takes one position of its own."""

    echo: int  # the latest stamp seen
    received: int  # all before this position
    limit: int  # no byte is to be sent from here on
    spans: tuple[Span, ...] = ()  # the first few that lie behind a gap


class Opening(NamedTuple):
    request: bytes  # tells the far end what the stream is for
    age: int  # milliseconds since its first byte was first sent


class Piece(NamedTuple):
    offset: int
    data: bytes  # none marks the end

    @property
    def span(self) -> Span:
        return Span(self.offset, self.offset + (len(self.data) or 1))


class Segment(NamedTuple):
    stream: int
    stamp: int  # milliseconds on the sender's clock; it wraps
    report: Report
    is_accepted: bool = False
    wants_report: bool = False
    opening: Opening | None = None  # in each segment, until the far end has answered
    piece: Piece | None = None


class Ending(NamedTuple):
    stream: int
    reason: Reason


def encode(message: Segment | Ending) -> bytes:
    if isinstance(message, Ending):
        return _HEADER.pack(KIND, _IS_ENDING, message.stream) + _ENDING.pack(message.reason)
    echo, received, limit, spans = message.report
    flags = message.is_accepted * _IS_ACCEPTED | message.wants_report * _WANTS_REPORT
    window = max(limit - received, 0)
    parts = [_SEGMENT.pack(message.stamp & STAMP_MASK, echo & STAMP_MASK, received, window, len(spans))]
    parts += [_SPAN.pack(start - received, end - received) for start, end in spans]
    if opening := message.opening:
        flags |= _HAS_OPENING
        parts += _OPENING.pack(opening.age, len(opening.request)), opening.request
    if piece := message.piece:
        flags |= _HAS_PIECE
        parts += _PIECE.pack(piece.offset), piece.data
    return b"".join([_HEADER.pack(KIND, flags, message.stream), *parts])


def decode(message: bytes) -> Segment | Ending:
    """Raises ValueError, and nothing else, on any input."""
    try:
        _, flags, stream = _HEADER.unpack_from(message)
        if flags & _IS_ENDING:
            return Ending(stream, Reason(*_ENDING.unpack_from(message, _HEADER.size)))
        return _decode_segment(message, flags, stream)
    except struct.error as error:
        raise ValueError("a message is cut short") from error


def _decode_segment(message: bytes, flags: int, stream: int) -> Segment:
    stamp, echo, received, window, count = _SEGMENT.unpack_from(message, _HEADER.size)
    position, spans, opening, piece = _HEADER.size + _SEGMENT.size, [], None, None
    if count > MAX_SPANS:
        raise ValueError("a report has too many spans")
    for _ in range(count):
        start, end = _SPAN.unpack_from(message, position)
        spans.append(Span(received + start, received + end))
        position += _SPAN.size
    if flags & _HAS_OPENING:
        age, length = _OPENING.unpack_from(message, position)
        (request,) = struct.unpack_from(f"{length}s", message, position + _OPENING.size)
        opening, position = Opening(request, age), position + _OPENING.size + length
    if flags & _HAS_PIECE:
        (offset,) = _PIECE.unpack_from(message, position)
        piece = Piece(offset, message[position + _PIECE.size :])
    report = Report(echo, received, received + window, tuple(spans))
    is_accepted, wants_report = bool(flags & _IS_ACCEPTED), bool(flags & _WANTS_REPORT)
    return Segment(stream, stamp, report, is_accepted, wants_report, opening, piece)
