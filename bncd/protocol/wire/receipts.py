"""The frames by which a link repeats others: receipts, and the pieces of a frame that fits no packet."""

from __future__ import annotations

import struct
from typing import NamedTuple

from bncd.protocol.wire.frames import FRAME_HEADER, MalformedError, frame, unpack_fields

RECEIPT, PIECE = 10, 11

# What a packet asks of its receiver. Each includes the ones before it.
ASKS_NOTHING, ASKS_FREE_RECEIPT, ASKS_RECEIPT, ASKS_REPORT, ASKS_OVERDUE_REPORT = range(5)

# The packet's serial, what it asks, the wanted wait for reports in ms, the latest serial that has come from
# the peer, and a bit for that and for each serial before it.
RECEIPT_FIELDS = struct.Struct("!HBBHI")
RECEIPT_HEADER = FRAME_HEADER.pack(RECEIPT, RECEIPT_FIELDS.size)
RECEIPT_BYTES = FRAME_HEADER.size + RECEIPT_FIELDS.size
SERIAL_COUNT, RECEIPT_BITS = 1 << 16, 32
LONGEST_WAIT_MS = 0xFF

_PIECE = struct.Struct("!IBB")
PIECE_BYTES = 144  # which fit the least MTU, so no change of MTU cuts a frame anew
MAX_OUTBOX_FRAME = 256 * PIECE_BYTES


class Piece(NamedTuple):
    number: int  # of its frame
    position: int
    last: int  # the position of that frame's last piece
    content: bytes

    @classmethod
    def unpack(cls, body: bytes) -> Piece:
        number, position, last = unpack_fields(_PIECE, body)
        if position > last or len(body) > _PIECE.size + PIECE_BYTES:
            raise MalformedError("a piece lies outside its frame")
        return cls(number, position, last, body[_PIECE.size :])


def cut(number: int, whole: bytes) -> list[bytes]:
    """Returns the PIECE frames that make up a frame."""
    contents = [whole[start : start + PIECE_BYTES] for start in range(0, len(whole), PIECE_BYTES)]
    return [
        frame(PIECE, _PIECE.pack(number & 0xFFFF_FFFF, position, len(contents) - 1) + content)
        for position, content in enumerate(contents)
    ]
