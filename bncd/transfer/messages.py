"""The three messages of a file transfer, as docs/design.md specifies them.

Each one describes its file in full, so none depends on another having arrived.
"""

from __future__ import annotations

import struct
from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import NamedTuple

from bncd.reliable.spans import Span

KIND = 3  # the first byte of a tunnel's message names the endpoint that it is for
VERSION = 1
MAX_FILE_BYTES = 2**63 - 1  # off_t
MAX_REPORT_SPANS = 64  # so that a report fits in about one packet
DIGEST_BYTES = 32  # SHA-256
PACK_NAME = b"/"  # no file can have this name

_HEADER = struct.Struct("!BBB")  # kind, version, type
_FILE = struct.Struct("!QqB")  # size, time of change, length of the name
_PIECE = struct.Struct("!Q")  # offset
_QUERY = struct.Struct("!QB")  # stamp, flags
_LISTING = struct.Struct("!H")  # length
_REPORT = struct.Struct("!QBQIB")  # stamp, state, bytes stored, window, number of spans
_REFUSAL = struct.Struct("!BB")  # place in the listing, state
SPAN = struct.Struct("!QQ")

_PIECE_TYPE, _QUERY_TYPE, _REPORT_TYPE, _BOUND_PIECE_TYPE = 1, 2, 3, 4
_WANTS_REPORT, _HAS_DIGEST, _HAS_LISTING, _REPLACES = 1, 2, 4, 8
_RECEIPT_MARK = b"\x01"


class FormatError(ValueError):
    """These bytes are not what this version writes."""


class State(IntEnum):
    """Where a transfer stands. From STORED on, that is final; all after it are refusals."""

    RECEIVING = 0
    BUSY = 1  # or it lacks the pack's listing, or is comparing a file that it may have to replace
    STORED = 2
    BAD_NAME = 3
    EXISTS = 4
    TOO_LARGE = 5
    DISK_FULL = 6
    DISK_ERROR = 7
    WRONG_HASH = 8
    REFUSED = 255  # stands for any reason that a later version adds

    @classmethod
    def _missing_(cls, value: object) -> State:
        return cls.REFUSED


REFUSALS = {
    State.BAD_NAME: "the destination does not accept this name",
    State.EXISTS: "the destination already has a different file of this name",
    State.TOO_LARGE: "it is larger than the destination's --receive-limit",
    State.DISK_FULL: "the destination's disk has no room for it",
    State.DISK_ERROR: "the destination could not write it; its log says why",
    State.WRONG_HASH: "what arrived does not match the file's hash, and was discarded",
    State.REFUSED: "the destination refused it",
}


class FileId(NamedTuple):
    """Two sends that agree on all of this are one transfer, and the second resumes the first."""

    name: bytes
    size: int
    modified_ns: int

    @property
    def is_pack(self) -> bool:
        return self.name == PACK_NAME


class Piece(NamedTuple):
    file: FileId
    offset: int
    data: bytes
    is_bound: bool = False  # to a transfer that a query has opened; it opens none, so any stream may bring it

    @property
    def span(self) -> Span:
        return Span(self.offset, self.offset + len(self.data))


class Query(NamedTuple):
    file: FileId
    stamp: int  # microseconds on the sender's clock, which the report echoes
    wants_report: bool
    digest: bytes | None  # once the sender has it
    listing: bytes | None = None  # a pack's, encoded, until the destination has it
    replaces: bool = False  # a different file of that name, if the destination allows it


class Receipt(NamedTuple):
    """Says where a transfer was stored, and which of its files were refused. It is empty until then."""

    host: bytes = b""
    refusals: tuple[tuple[int, State], ...] = ()  # of a stored pack's files, by their place in the listing


class Report(NamedTuple):
    file: FileId
    stamp: int
    state: State
    stored: int = 0
    window: int = 0  # bytes that this sender may have unconfirmed, over all its files
    missing: tuple[Span, ...] = ()  # the first MAX_REPORT_SPANS gaps
    receipt: Receipt = Receipt()


Message = Piece | Query | Report


def encode(message: Message) -> bytes:
    match message:
        case Piece():
            message_type = _BOUND_PIECE_TYPE if message.is_bound else _PIECE_TYPE
            body = _PIECE.pack(message.offset) + message.data
        case Query():
            message_type, body = _QUERY_TYPE, _encode_query(message)
        case Report():
            message_type, body = _REPORT_TYPE, _encode_report(message)
    return _HEADER.pack(KIND, VERSION, message_type) + encode_file(message.file) + body


def decode(data: bytes) -> Message:
    """Raises FormatError, and nothing else, on any input."""
    try:
        kind, version, message_type = _HEADER.unpack_from(data)
        if (kind, version) != (KIND, VERSION) or message_type not in _DECODERS:
            raise FormatError("unknown kind, version or type")
        return _DECODERS[message_type](*decode_file(data[_HEADER.size :]))
    except struct.error as error:
        raise FormatError("cut short") from error


def is_bound_piece(data: bytes) -> bool:
    return data.startswith(_HEADER.pack(KIND, VERSION, _BOUND_PIECE_TYPE))


def encode_file(file: FileId) -> bytes:
    return _FILE.pack(file.size, file.modified_ns, len(file.name)) + file.name


def decode_file(data: bytes) -> tuple[FileId, bytes]:
    """The file that `data` starts by describing, and the rest of `data`."""
    size, modified_ns, name_bytes = _FILE.unpack_from(data)
    end = _FILE.size + name_bytes
    if len(data) < end or size > MAX_FILE_BYTES:
        raise FormatError("impossible name or size")
    return FileId(data[_FILE.size : end], size, modified_ns), data[end:]


def decode_spans(data: bytes, count: int, size: int) -> tuple[Span, ...]:
    spans = tuple(Span(*SPAN.unpack_from(data, index * SPAN.size)) for index in range(count))
    position = 0
    for span in spans:
        if not position <= span.start < span.end <= size:
            raise FormatError("spans out of order or outside the file")
        position = span.end
    return spans


def _encode_query(query: Query) -> bytes:
    flags, tail = query.wants_report * _WANTS_REPORT | query.replaces * _REPLACES, b""
    if query.digest:
        flags, tail = flags | _HAS_DIGEST, query.digest
    if query.listing:
        flags, tail = flags | _HAS_LISTING, tail + _LISTING.pack(len(query.listing)) + query.listing
    return _QUERY.pack(query.stamp, flags) + tail


def _encode_report(report: Report) -> bytes:
    body = _REPORT.pack(report.stamp, report.state, report.stored, report.window, len(report.missing))
    body += b"".join(SPAN.pack(*span) for span in report.missing)
    host, refusals = report.receipt
    refused = b"".join(_REFUSAL.pack(*refusal) for refusal in refusals)
    return body + _RECEIPT_MARK + bytes([len(host)]) + host + bytes([len(refusals)]) + refused


def _split(data: bytes, length: int) -> tuple[bytes, bytes]:
    if len(data) < length:
        raise FormatError("cut short")
    return data[:length], data[length:]


def _decode_piece(file: FileId, body: bytes, is_bound: bool = False) -> Piece:
    (offset,) = _PIECE.unpack_from(body)
    piece = Piece(file, offset, body[_PIECE.size :], is_bound)
    if not piece.data or piece.span.end > file.size:
        raise FormatError("a piece that is empty or outside its file")
    return piece


def _decode_query(file: FileId, body: bytes) -> Query:
    stamp, flags = _QUERY.unpack_from(body)
    rest, digest, listing = body[_QUERY.size :], None, None
    if flags & _HAS_DIGEST:
        digest, rest = _split(rest, DIGEST_BYTES)
    if flags & _HAS_LISTING:
        (length,) = _LISTING.unpack_from(rest)
        listing, _ = _split(rest[_LISTING.size :], length)
    return Query(file, stamp, bool(flags & _WANTS_REPORT), digest, listing, bool(flags & _REPLACES))


def _decode_report(file: FileId, body: bytes) -> Report:
    stamp, state, stored, window, count = _REPORT.unpack_from(body)
    if stored > file.size:
        raise FormatError("more stored than there is")
    missing = decode_spans(body[_REPORT.size :], count, file.size)
    rest = body[_REPORT.size + count * SPAN.size :]
    if not rest.startswith(_RECEIPT_MARK):
        raise FormatError("a report without a receipt")
    return Report(file, stamp, State(state), stored, window, missing, _decode_receipt(rest[1:]))


def _decode_receipt(data: bytes) -> Receipt:
    (host_bytes,), rest = _split(data, 1)
    host, rest = _split(rest, host_bytes)
    (count,), rest = _split(rest, 1)
    refused, _ = _split(rest, count * _REFUSAL.size)
    return Receipt(host, tuple((place, State(state)) for place, state in _REFUSAL.iter_unpack(refused)))


_DECODERS: dict[int, Callable[[FileId, bytes], Message]] = {
    _PIECE_TYPE: _decode_piece,
    _QUERY_TYPE: _decode_query,
    _REPORT_TYPE: _decode_report,
    _BOUND_PIECE_TYPE: partial(_decode_piece, is_bound=True),
}
