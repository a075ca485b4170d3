"""The data frame. It has no length, and runs to the end of its packet. C packs and parses it, by layout.h."""

from __future__ import annotations

import struct
from enum import IntEnum
from typing import NamedTuple

from bncd.protocol.config import MAX_BATCH_SIZE, MAX_BLOCK_SIZE, MAX_LATENCY, Priority
from bncd.protocol.wire.frames import MalformedError, unpack_fields

# Type, label, block number, the block's description, flags and batch, age or stamp, and the row's form.
DATA_HEADER = struct.Struct("!B4sH16sBHB")
LAST_OF_PLAN, TOPS_UP, IS_STAMPED = 0x80, 0x40, 0x20  # the bits below them are the batch
BLOCK_BITS, BLOCK_MASK = 16, 0xFFFF

_STAMP_SHIFT, _OLDEST_STAMP = 10, 0xF000  # it counts in 1,024 µs, and wraps
_DESCRIPTION = struct.Struct("!BBHH10s")
_TRAFFIC_SHIFT, _PRIORITY_SHIFT, _SIZE_MASK = 14, 12, 0x0FFF  # the three share a field


class Traffic(IntEnum):
    """What a block holds, as far as the relays need to know."""

    DATAGRAMS = 0
    RELIABLE = 1  # of senders such as TCP, which slow down while they wait for repair
    SPARSE = 2  # of lanes with little to send; it passes the other two, and is repaired at once


_TRAFFICS, _PRIORITIES = tuple(Traffic), (None, *Priority)


def age_of_stamp(stamp: int, now: float) -> float:
    """Turns a stamp, a block's birth by the receiver's clock, into an age. One slightly ahead gives 0."""
    ticks = ((int(now * 1e6) >> _STAMP_SHIFT) - stamp) & 0xFFFF
    return 0.0 if ticks > _OLDEST_STAMP else (ticks << _STAMP_SHIFT) / 1e6


class Description(NamedTuple):
    """What every packet of a block says about it."""

    batch_size: int
    block_size: int
    lifetime: float  # the source's latency setting
    size: int  # the rows that the source put in; 0 while it is still adding
    window: bytes  # the outer code's
    traffic: Traffic = Traffic.DATAGRAMS
    priority: Priority | None = None  # or else the flow's

    def pack(self) -> bytes:
        lifetime_ms = round(self.lifetime * 1000)
        shared = (
            self.traffic << _TRAFFIC_SHIFT | _PRIORITIES.index(self.priority) << _PRIORITY_SHIFT | self.size
        )
        return _DESCRIPTION.pack(self.batch_size, self.block_size, lifetime_ms, shared, self.window)

    @classmethod
    def unpack(cls, packed: bytes) -> Description:
        batch_size, block_size, lifetime_ms, shared, window = unpack_fields(_DESCRIPTION, packed)
        traffic, priority, size = shared >> _TRAFFIC_SHIFT, shared >> _PRIORITY_SHIFT & 3, shared & _SIZE_MASK
        if traffic > Traffic.SPARSE:
            raise MalformedError("a block's kind of traffic is unknown")
        shape_fits = 0 < batch_size <= MAX_BATCH_SIZE and 0 < block_size <= MAX_BLOCK_SIZE
        if not shape_fits or size > batch_size * block_size or not 0 < lifetime_ms <= MAX_LATENCY * 1000:
            raise MalformedError("a block's description is out of range")
        return cls(
            batch_size,
            block_size,
            lifetime_ms / 1000,
            size,
            window,
            _TRAFFICS[traffic],
            _PRIORITIES[priority],
        )

    def is_same_block(self, other: Description) -> bool:
        """Whether both have one shape and first row. Block numbers wrap, so they alone do not tell."""
        return self[:2] == other[:2] and self.window[:4] == other.window[:4]
