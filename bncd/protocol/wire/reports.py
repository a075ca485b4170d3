"""What travels back: a link's report, and a flow's ranks."""

from __future__ import annotations

import struct
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from bncd.channel import Channel
from bncd.protocol.wire.frames import FRAME_HEADER, RANKS, REPORT, MalformedError, unpack_fields
from bncd.protocol.wire.opening import LABEL_BYTES

_REPORT = struct.Struct("!IHIHIH10sBB")
_RANK = struct.Struct("!HBB")
_CHANNEL = struct.Struct("!5H")
_ONE = 0xFFFF  # shares travel as 16-bit fractions

RANKS_OVERHEAD, RANK_BYTES = FRAME_HEADER.size + LABEL_BYTES, _RANK.size
REPORT_BYTES = FRAME_HEADER.size + _REPORT.size


def _u16(value: float) -> int:
    return max(0, min(round(value), 0xFFFF))


def pack_estimate(channel: Channel, loss: float) -> bytes:
    return _CHANNEL.pack(
        *(_u16(share * _ONE) for share in (channel.p, channel.q, channel.g, channel.b, loss))
    )


def unpack_estimate(packed: bytes) -> tuple[Channel, float]:
    p, q, g, b, loss = (value / _ONE for value in unpack_fields(_CHANNEL, packed))
    return Channel(p, q, g, b), loss


class Report(NamedTuple):
    """What a receiver has seen of a link."""

    read: int  # the highest counter received; its low 32 bits are sent
    reordering: int  # packets this close below `read` may still arrive
    read_at_us: int  # by the receiver's own clock, which wraps
    held_ms: int  # from then until this report
    received_bytes: int  # wraps
    largest: int  # IP bytes, lately
    estimate: bytes
    wait_ms: int  # how long the receiver now puts a report off
    least_wait_ms: int  # the same for one that is overdue, which depends on the rate of the way back

    def pack(self) -> bytes:
        return pack_report(*self)

    @classmethod
    def unpack(cls, body: bytes) -> Report:
        report = cls(*unpack_fields(_REPORT, body))
        if not report.wait_ms:  # a round of repair could then seem to take no time
            raise MalformedError("a report states no wait")
        return report


pack_report = partial(struct.Struct(FRAME_HEADER.format + _REPORT.format[1:]).pack, REPORT, _REPORT.size)


def pack_ranks(label: bytes, entries: bytes) -> bytes:
    return FRAME_HEADER.pack(RANKS, len(label) + len(entries)) + label + entries


def unpack_ranks(body: bytes) -> tuple[bytes, Iterator[tuple[int, int, int]]]:
    """The flow's label, and the block, the index and the rank of each batch."""
    if not body or len(body) % RANK_BYTES:
        raise MalformedError("a rank report has part of an entry")
    return body[:LABEL_BYTES], _RANK.iter_unpack(body[LABEL_BYTES:])
