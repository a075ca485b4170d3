"""The data frame. C packs and parses it, by the offsets in layout.h."""

from __future__ import annotations

import struct
from typing import NamedTuple

from bncd.protocol.config import MAX_BATCH_SIZE, MAX_BLOCK_SIZE, MAX_LATENCY
from bncd.protocol.wire.frames import DATA, FRAME_HEADER, MalformedError, unpack_fields

# Type, length, flow, block number, the block's description, batch, flags and hops, age in ms.
DATA_HEADER = struct.Struct("!BH8sI16sBBH")
BATCH_AT, ROW_AT = DATA_HEADER.size - 4, DATA_HEADER.size
LAST_OF_PLAN, TOPS_UP, HOPS_MASK = 0x80, 0x40, 0x3F
IS_STAMPED = 0x100  # beside the flags of a parsed frame: it has a stamp in place of the age
BLOCK_MASK = 0xFFFF_FFFF

_STAMP_SHIFT, _OLDEST_STAMP = 10, 0xF000  # it counts in 1,024 µs, and wraps
_DESCRIPTION = struct.Struct("!BBHH10s")


def pack_data(
    flow: bytes, block: int, description: bytes, batch: int, flags: int, age: float, row: bytes
) -> bytes:
    """Packs one data frame, for tests and tools. A node packs whole runs in C."""
    length = DATA_HEADER.size - FRAME_HEADER.size + len(row)
    return DATA_HEADER.pack(DATA, length, flow, block, description, batch, flags, int(age * 1000)) + row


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

    def pack(self) -> bytes:
        lifetime_ms = round(self.lifetime * 1000)
        return _DESCRIPTION.pack(self.batch_size, self.block_size, lifetime_ms, self.size, self.window)

    @classmethod
    def unpack(cls, packed: bytes) -> Description:
        batch_size, block_size, lifetime_ms, size, window = unpack_fields(_DESCRIPTION, packed)
        shape_fits = 0 < batch_size <= MAX_BATCH_SIZE and 0 < block_size <= MAX_BLOCK_SIZE
        if not shape_fits or size > batch_size * block_size or not 0 < lifetime_ms <= MAX_LATENCY * 1000:
            raise MalformedError("a block's description is out of range")
        return cls(batch_size, block_size, lifetime_ms / 1000, size, window)
