"""What the nodes of a path tell each other of its hops."""

from __future__ import annotations

import math
import struct
from typing import NamedTuple

from bncd.protocol.config import MAX_HOPS, MAX_NAME_BYTES
from bncd.protocol.trace import Hop, HopState
from bncd.protocol.wire.frames import MalformedError, unpack_fields

HOPS_AHEAD, HOPS_BEHIND = 0x88, 0x89  # the first goes against a flow, and the second with it

_NEWS = struct.Struct("!B?BBH")
_HOP = struct.Struct("!BBBeefeee")
_LENGTH = struct.Struct("!B")
_EARLY, _SHORT_OF_CPU = 0x01, 0x02
_LARGEST_HALF = 65_504


class HopNews(NamedTuple):
    serial: int  # tells new news from a copy; it wraps
    asks: bool  # the sender has not heard of the receiver's side of the path
    branch: int
    branches: int
    valid_seconds: int
    hops: tuple[Hop, ...]

    def pack(self, room: int) -> bytes:
        """Where not all hops fit, those that matter least are left out."""
        records = {hop: _pack_hop(hop) for hop in self.hops}
        for hop in sorted(self.hops, key=_importance):
            if _NEWS.size + sum(map(len, records.values())) <= room:
                break
            del records[hop]
        return _NEWS.pack(*self[:-1]) + b"".join(records.values())

    @classmethod
    def unpack(cls, content: bytes) -> HopNews:
        serial, asks, branch, branches, valid_seconds = unpack_fields(_NEWS, content)
        hops: list[Hop] = []
        position = _NEWS.size
        while position < len(content):
            record, position = _take(content, position)
            hop = _unpack_hop(record)
            if not (hops[-1].number if hops else 0) < hop.number <= MAX_HOPS + 1:
                raise MalformedError("a path's hops are out of order")
            hops.append(hop)
        if branch >= branches:
            raise MalformedError("a tree has no such branch")
        return cls(serial, asks, branch, branches, valid_seconds, tuple(hops))


def _importance(hop: Hop) -> tuple[bool, bool, float]:
    return hop.is_broken, hop.state is HopState.DESTINATION, hop.loss or 0.0


def _pack_hop(hop: Hop) -> bytes:
    loss, burst, round_trip, queue, silence = (
        math.nan if figure is None else min(figure, _LARGEST_HALF)
        for figure in (hop.loss, hop.burst, hop.round_trip, hop.queue, hop.silence)
    )
    rate = math.nan if hop.rate is None else hop.rate
    flags = hop.is_early * _EARLY | hop.is_short_of_cpu * _SHORT_OF_CPU
    figures = _HOP.pack(hop.number, hop.state, flags, loss, burst, rate, round_trip, queue, silence)
    texts = (_counted(text.encode()[:MAX_NAME_BYTES]) for text in (hop.near, hop.far, hop.trouble))
    return _counted(figures + b"".join(texts))


def _unpack_hop(record: bytes) -> Hop:
    number, state, flags, *figures = unpack_fields(_HOP, record)
    near, position = _take(record, _HOP.size)
    far, position = _take(record, position)
    trouble, _ = _take(record, position)
    return Hop(
        number,
        HopState(state) if state < len(HopState) else HopState.UNTOLD,
        _printable(near),
        _printable(far),
        _printable(trouble),
        bool(flags & _EARLY),
        bool(flags & _SHORT_OF_CPU),
        *(figure if 0 <= figure < math.inf else None for figure in figures),
    )


def _counted(part: bytes) -> bytes:
    return _LENGTH.pack(len(part)) + part


def _take(content: bytes, position: int) -> tuple[bytes, int]:
    """A part behind its length, and where it ends."""
    (length,) = unpack_fields(_LENGTH, content, position)
    end = position + _LENGTH.size + length
    if end > len(content):
        raise MalformedError("a hop's record runs past its frame")
    return content[end - length : end], end


def _printable(text: bytes) -> str:
    """Another node's words end up in this one's log, and on a terminal."""
    return "".join(sign if sign.isprintable() else "?" for sign in text.decode(errors="replace"))
