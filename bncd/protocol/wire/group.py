"""The two frames of a link by which a flow's group frames are keyed and reported."""

from __future__ import annotations

import struct
from typing import NamedTuple

from bncd.protocol.wire.frames import FRAME_HEADER, MalformedError, frame, unpack_fields
from bncd.protocol.wire.packets import MAX_COUNT

GROUP_KEY, GROUP_REPORT = 12, 13

_KEY = struct.Struct("!4s3s32sQ")
_REPORT = struct.Struct("!4sQHHBBI")

GROUP_REPORT_BYTES = FRAME_HEADER.size + _REPORT.size


class GroupKey(NamedTuple):
    label: bytes  # of the flow on this link; the group frames belong to it, whatever label they carry
    call: bytes  # the index with which they begin
    secret: bytes
    counter: int  # the next frame's; any earlier one is a recording

    def pack(self) -> bytes:
        return frame(GROUP_KEY, _KEY.pack(*self))

    @classmethod
    def unpack(cls, body: bytes) -> GroupKey:
        key = cls(*unpack_fields(_KEY, body))
        if key.counter >= MAX_COUNT:
            raise MalformedError("a counter is beyond any lifetime")
        return key


class GroupReport(NamedTuple):
    """What a neighbour has heard of a flow's group frames since its last report."""

    label: bytes
    highest: int
    arrived: int
    first_behind: int  # how far the first of them is below the highest
    burst: int  # the serial of the latest trial burst
    gaps: int  # between the first and the last frame that came of that burst
    span_us: int  # and the time between those two

    def pack(self) -> bytes:
        return frame(GROUP_REPORT, _REPORT.pack(*self))

    @classmethod
    def unpack(cls, body: bytes) -> GroupReport:
        return cls(*unpack_fields(_REPORT, body))
