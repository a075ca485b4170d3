"""The frames inside a sealed packet; docs/wire.md is the specification.

A parser returns a value or raises `MalformedError`. A control frame may be longer than this release
expects, which is how a later one adds a field.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

from bncd.channel import Channel
from bncd.protocol.config import MAX_BATCH_SIZE, MAX_BLOCK_SIZE, MAX_LATENCY

DATA, PING, HELLO, CHALLENGE, REPORT, RANKS, PATH, BEACON = range(1, 9)
END_TO_END = 0x80  # types from here on start with a flow and a hop count; relays pass them on unread

FRAME_HEADER = struct.Struct("!BH")
# Type, length, flow, block number, the block's description, batch, flags and hops, age in ms.
DATA_HEADER = struct.Struct("!BH8sI16sBBH")
BATCH_AT, ROW_AT = DATA_HEADER.size - 4, DATA_HEADER.size  # up to the batch, a block's packets are alike
LAST_OF_PLAN, TOPS_UP, HOPS_MASK = 0x80, 0x40, 0x3F
BLOCK_MASK = 0xFFFF_FFFF

_DATA_FIELDS = DATA_HEADER.size - FRAME_HEADER.size
_DESCRIPTION = struct.Struct("!BBHH10s")
_HELLO = struct.Struct("!BB8s?H8s8s")
_CHALLENGE = struct.Struct("!8s8s8s")
_REPORT = struct.Struct("!4sIHIHIH10s")
_PATH = struct.Struct("!4sBBHIHH10sHH")
_FLOW_AND_HOPS = struct.Struct("!8sB")
_CHANNEL = struct.Struct("!5H")
_ONE = 0xFFFF  # shares travel as 16-bit fractions
_SPREAD_UNIT = 1 / 4096


class MalformedError(ValueError):
    """The bytes are not what their type says."""


def frame(kind: int, body: bytes) -> bytes:
    return FRAME_HEADER.pack(kind, len(body)) + body


def pack_data(
    flow: bytes, block: int, description: bytes, batch: int, flags: int, age: float, row: bytes
) -> bytes:
    length = _DATA_FIELDS + len(row)
    return DATA_HEADER.pack(DATA, length, flow, block, description, batch, flags, int(age * 1000)) + row


def split_frames(packet: bytes) -> Iterator[tuple[int, bytes]]:
    """Each frame's type and body."""
    position = 0
    while position < len(packet):
        kind, length = _unpack(FRAME_HEADER, packet, position)
        position += FRAME_HEADER.size + length
        if position > len(packet):
            raise MalformedError("a frame runs past the end of its packet")
        yield kind, packet[position - length : position]


def _unpack(layout: struct.Struct, body: bytes, offset: int = 0) -> tuple[Any, ...]:
    try:
        return layout.unpack_from(body, offset)
    except struct.error:
        raise MalformedError("a frame is too short") from None


def _u16(value: float) -> int:
    return max(0, min(round(value), 0xFFFF))


class Description(NamedTuple):
    """What every packet of a block says about it."""

    batch_size: int
    block_size: int
    lifetime: float  # the source's latency setting
    size: int  # the rows that the source put in; 0 while it is still adding
    window: bytes  # the outer code's

    def pack(self) -> bytes:
        lifetime_ms = round(self.lifetime * 1000)
        return _DESCRIPTION.pack(self.batch_size, self.block_size, lifetime_ms, self.size, self.window)

    @classmethod
    def unpack(cls, packed: bytes) -> Description:
        batch_size, block_size, lifetime_ms, size, window = _unpack(_DESCRIPTION, packed)
        shape_fits = 0 < batch_size <= MAX_BATCH_SIZE and 0 < block_size <= MAX_BLOCK_SIZE
        if not shape_fits or size > batch_size * block_size or not 0 < lifetime_ms <= MAX_LATENCY * 1000:
            raise MalformedError("a block's description is out of range")
        return cls(batch_size, block_size, lifetime_ms / 1000, size, window)


class Hello(NamedTuple):
    oldest_version: int
    newest_version: int
    node: bytes
    feedback: bool
    mtu: int
    nonce: bytes  # for the peer's next session to echo
    echo: bytes

    def pack(self) -> bytes:
        return frame(HELLO, _HELLO.pack(*self))

    @classmethod
    def unpack(cls, body: bytes) -> Hello:
        return cls(*_unpack(_HELLO, body))


class Challenge(NamedTuple):
    session: bytes
    nonce: bytes
    node: bytes

    def pack(self) -> bytes:
        return frame(CHALLENGE, _CHALLENGE.pack(*self))

    @classmethod
    def unpack(cls, body: bytes) -> Challenge:
        return cls(*_unpack(_CHALLENGE, body))


def ping(padding: int = _CHALLENGE.size) -> bytes:
    """Asks for a report. By default it is as long as a challenge, so that it may provoke one."""
    return frame(PING, bytes(padding))


def pack_estimate(channel: Channel, loss: float) -> bytes:
    return _CHANNEL.pack(
        *(_u16(share * _ONE) for share in (channel.p, channel.q, channel.g, channel.b, loss))
    )


def unpack_estimate(packed: bytes) -> tuple[Channel, float]:
    p, q, g, b, loss = (value / _ONE for value in _unpack(_CHANNEL, packed))
    return Channel(p, q, g, b), loss


class Report(NamedTuple):
    """What a receiver has seen of one session."""

    session: bytes  # the first half of its id
    read: int  # the highest counter received
    reordering: int  # packets this close below `read` may still arrive
    read_at_us: int  # by the receiver's own clock, which wraps
    held_ms: int  # from then until this report
    received_bytes: int  # wraps
    largest: int  # IP bytes, lately
    estimate: bytes

    def pack(self) -> bytes:
        return frame(REPORT, _REPORT.pack(*self))

    @classmethod
    def unpack(cls, body: bytes) -> Report:
        return cls(*_unpack(_REPORT, body))


def batch_label(block_number: int, index: int) -> int:
    """How a rank report names a batch."""
    return (block_number & 0xFFFF) << 8 | index


RANKS_OVERHEAD, RANK_BYTES = FRAME_HEADER.size + 4, 4
LEAST_RANKS = RANKS_OVERHEAD + RANK_BYTES


def pack_ranks(epoch: bytes, ranks: list[tuple[int, int]]) -> bytes:
    entries = [label << 8 | rank for label, rank in ranks]
    return frame(RANKS, epoch + struct.pack(f"!{len(entries)}I", *entries))


def unpack_ranks(body: bytes) -> tuple[bytes, list[tuple[int, int]]]:
    """The flow's epoch, and the label and rank of each batch."""
    if not body or len(body) % RANK_BYTES:
        raise MalformedError("a rank report has part of an entry")
    entries = struct.unpack_from(f"!{len(body) // RANK_BYTES - 1}I", body, 4)
    return body[:4], [(entry >> 8, entry & 0xFF) for entry in entries]


class Path(NamedTuple):
    """The way from some node to a flow's destination. The defaults describe no way at all."""

    hops: int = 0
    unmended: int = 0  # the hops that cannot count on top-ups
    delay: float = 0.0
    capacity: float = 0xFFFF_FFFF  # IP bytes a second that cross the narrowest hop
    frame_bytes: int = 0xFFFF  # the largest frame that fits every hop
    queue: float = 0.0  # the longest, in seconds
    worst: Channel = Channel.independent(0.0)
    arriving: float = 0.0  # the share of the rank sent that arrives; 0 until measured
    spread: float = 0.0  # the variance of the rank that arrives, for each rank sent

    def pack(self, epoch: bytes) -> bytes:
        body = _PATH.pack(
            epoch,
            min(self.hops, HOPS_MASK),
            min(self.unmended, HOPS_MASK),
            _u16(self.delay * 1000),
            int(self.capacity),
            self.frame_bytes,
            _u16(self.queue * 1000),
            pack_estimate(self.worst, self.worst.loss),
            _u16(self.arriving * _ONE),
            _u16(self.spread / _SPREAD_UNIT),
        )
        return frame(PATH, body)

    @classmethod
    def unpack(cls, body: bytes) -> tuple[bytes, Path]:
        epoch, hops, unmended, delay, capacity, frame_bytes, queue, worst, arriving, spread = _unpack(
            _PATH, body
        )
        return epoch, cls(
            hops=hops,
            unmended=unmended,
            delay=delay / 1000,
            capacity=capacity,
            frame_bytes=frame_bytes,
            queue=queue / 1000,
            worst=unpack_estimate(worst)[0],
            arriving=arriving / _ONE,
            spread=spread * _SPREAD_UNIT,
        )


def pack_routed(kind: int, flow: bytes, hops: int, content: bytes = b"") -> bytes:
    """A beacon or an end-to-end frame."""
    return frame(kind, _FLOW_AND_HOPS.pack(flow, hops) + content)


def unpack_routed(body: bytes) -> tuple[bytes, int, bytes]:
    flow, hops = _unpack(_FLOW_AND_HOPS, body)
    return flow, hops, body[_FLOW_AND_HOPS.size :]
