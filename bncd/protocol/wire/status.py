"""A flow's two status frames, one each way. Each hop adds its record, and passes on what the two ends say."""

from __future__ import annotations

import math
import struct
from enum import IntEnum
from itertools import compress
from typing import NamedTuple

from bncd.channel import Channel
from bncd.protocol.config import MAX_KEEPALIVE, MAX_NAME_BYTES
from bncd.protocol.trace import Hop, HopState
from bncd.protocol.wire.frames import BACKWARD, FORWARD, MalformedError, Reader, counted, frame, unpack_fields
from bncd.protocol.wire.reports import pack_estimate, unpack_estimate

_FORWARD = struct.Struct("!4sB?BH")
_BACKWARD = struct.Struct("!4sBHBBHIHBH10sHHHB")
_HOP = struct.Struct("!BBBeefeee")
_SHORT, _SPREAD_UNIT, _LARGEST_HALF = 0xFFFF, 1 / 4096, 65_504
# More than the longest path needs. A relay adds its record and may join parts of two, which must fit a frame.
_LONGEST_STATUS = 32_000
_LONGEST_KEEPALIVE = int(MAX_KEEPALIVE)
_HOP_FLAGS = 0x01, 0x02, 0x04, 0x08  # in the order of their fields in `Hop`


class End(IntEnum):
    """What is known of a path's far end."""

    UNKNOWN_LABEL = 0  # the next node needs the flow's OPEN again
    REACHED = 1  # the destination itself reports
    PENDING = 2  # a hop has only just been given the flow
    BROKEN = 3  # a hop is silent, or does not take the flow
    ONE_WAY = 4  # a link has no feedback


_ENDS = tuple(End)


class Path(NamedTuple):
    """The sum of the hops from some node to a destination. The defaults describe a path of no hops."""

    hops: int = 0
    open_loop_hops: int = 0  # the hops that cannot count on top-ups
    delay: float = 0.0
    capacity: float = 0xFFFF_FFFF  # IP bytes a second that cross the narrowest hop
    frame_bytes: int = 0xFFFF  # the largest frame that fits every hop
    queue: float = 0.0  # the longest, in seconds
    worst: Channel = Channel.independent(0.0)
    arriving: float = 0.0  # the share of the rank sent that arrives; 0 until measured
    spread: float = 0.0  # the variance of the rank that arrives, for each rank sent
    end: End = End.PENDING
    fingerprint: int = 0  # of its labels, so it changes when a relay restarts or takes another next hop
    keepalive: int = 0  # the longest, in whole seconds


class Forward(NamedTuple):
    """Travels with a flow."""

    is_spare: bool = False  # its source keeps this path for when another fails
    probe: bytes = b""  # from the source to the destination
    records: bytes = b""  # of the hops so far
    serial: int = 0  # on this link, which tells a new status from a copy; it wraps
    keepalive: int = 0  # seconds between the source's statuses while it is idle

    def pack(self, label: bytes) -> bytes:
        head = _FORWARD.pack(label, self.serial, self.is_spare, self.keepalive, len(self.probe))
        return frame(FORWARD, head + self.probe + self.records)

    @classmethod
    def unpack(cls, body: bytes) -> tuple[bytes, Forward]:
        label, serial, is_spare, keepalive, probe_bytes = unpack_fields(_FORWARD, body)
        records_at = _FORWARD.size + probe_bytes
        if not records_at <= len(body) <= _LONGEST_STATUS:
            raise MalformedError("a status is cut short, or too long")
        probe, records = body[_FORWARD.size : records_at], body[records_at:]
        return label, cls(is_spare, probe, records, serial, min(keepalive, _LONGEST_KEEPALIVE))


class Backward(NamedTuple):
    """Travels against a flow. Each destination of a tree has its own."""

    path: Path
    destination: str = ""  # its name, if the route has one
    answer: bytes = b""  # from the destination to the source
    records: bytes = b""  # of the hops from the sender on; a busy flow leaves them out of most frames

    def pack(self, label: bytes) -> bytes:
        path, name = self.path, self.destination.encode()
        head = _BACKWARD.pack(
            label,
            path.end,
            path.fingerprint,
            min(path.hops, 0xFF),
            min(path.open_loop_hops, 0xFF),
            min(round(path.delay * 1000), _SHORT),
            int(path.capacity),
            path.frame_bytes,
            path.keepalive,
            min(max(round(path.queue * 1000), 0), _SHORT),
            pack_estimate(path.worst, path.worst.loss),
            min(round(path.arriving * _SHORT), _SHORT),
            min(round(path.spread / _SPREAD_UNIT), _SHORT),
            len(self.answer),
            len(name),
        )
        return frame(BACKWARD, head + self.answer + name + self.records)

    @classmethod
    def unpack(cls, body: bytes) -> tuple[bytes, Backward]:
        label, end, fingerprint, hops, open_loop_hops, delay_ms, *rest = unpack_fields(_BACKWARD, body)
        capacity, frame_bytes, keepalive, queue_ms, worst, arriving, spread, answer_bytes, name_bytes = rest
        name_at = _BACKWARD.size + answer_bytes
        records_at = name_at + name_bytes
        if end >= len(_ENDS) or not records_at <= len(body) <= _LONGEST_STATUS:
            raise MalformedError("a status has an unknown end, is cut short, or is too long")
        path = Path(
            hops,
            open_loop_hops,
            delay_ms / 1000,
            capacity,
            frame_bytes,
            queue_ms / 1000,
            unpack_estimate(worst)[0],
            arriving / _SHORT,
            spread * _SPREAD_UNIT,
            _ENDS[end],
            fingerprint,
            min(keepalive, _LONGEST_KEEPALIVE),
        )
        name = body[name_at:records_at].decode(errors="replace")
        return label, cls(path, name, body[_BACKWARD.size : name_at], body[records_at:])


def pack_hop(hop: Hop) -> bytes:
    loss, burst, round_trip, queue, silence = (
        math.nan if figure is None else min(figure, _LARGEST_HALF)
        for figure in (hop.loss, hop.burst, hop.round_trip, hop.queue, hop.silence)
    )
    rate = math.nan if hop.rate is None else hop.rate
    marks = hop.is_early, hop.is_short_of_cpu, hop.is_full, hop.is_stalled
    flags = sum(compress(_HOP_FLAGS, marks))
    figures = _HOP.pack(hop.number, hop.state, flags, loss, burst, rate, round_trip, queue, silence)
    texts = [counted(text.encode()[:MAX_NAME_BYTES]) for text in (hop.near, hop.far, hop.trouble)]
    return figures + b"".join(texts)


def unpack_hops(records: bytes) -> list[Hop]:
    reader, hops = Reader(records), []
    while not reader.is_done:
        number, state, flags, *figures = reader.fields(_HOP)
        texts = [_printable(reader.counted()) for _ in range(3)]
        if state >= len(HopState):
            raise MalformedError("a hop has an unknown state")
        marks = [bool(flags & flag) for flag in _HOP_FLAGS]
        measured = [figure if 0 <= figure < math.inf else None for figure in figures]
        hops.append(Hop._make((number, HopState(state), *texts, *marks, *measured)))
    return hops


def _printable(text: bytes) -> str:
    """Another node's words end up in this one's log, and on a terminal."""
    return "".join(sign if sign.isprintable() else "?" for sign in text.decode(errors="replace"))
