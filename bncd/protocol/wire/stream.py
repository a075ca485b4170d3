"""What the two ends of a stream tell each other, inside status frames. Each replaces the one before."""

from __future__ import annotations

import math
import struct
from typing import NamedTuple

from bncd.protocol.wire.frames import MalformedError, unpack_fields
from bncd.protocol.wire.rules import Refusal

SERIAL_BITS = 16
SERIAL_MASK = (1 << SERIAL_BITS) - 1
MAX_RANGES = 12
RECEIVER_ID_BYTES = 4

_PROBE = struct.Struct("!HBBBIIII")
_ACK = struct.Struct("!4sHIIIIHBB")
_FLOW = struct.Struct("!BHH")
_RANGE = struct.Struct("!HH")
_HAS_CHOICE, _METERED, _RANKED = 0x01, 0x02, 0x04
_COUNT_MASK = _NO_NUMBER = 0xFFFF_FFFF  # a message's own number has 3 bytes


class PathPolicy(NamedTuple):
    """How a source uses a stream's paths. Replies use them in the same way."""

    most_paths: int = 1
    has_choice: bool = False  # there are several paths, so the source needs an answer to all data
    is_ranked: bool = False  # their order says which is best, whatever their delays

    @property
    def is_watched(self) -> bool:
        """Whether the paths need frequent probes. With one mapped route at a time, the map shows failures."""
        return self.has_choice and not (self.is_ranked and self.most_paths == 1)


class SourceCounters(NamedTuple):
    """The source's counters, from which a destination works out loss and delay."""

    row_gap: float = 0.0  # how much later each row of a block entered than the one before, on average
    accounted: int | None = None  # a destination has counted every message before this number
    end: tuple[int, int] | None = None  # the next row and message, once all before them have expired


class Probe(NamedTuple):
    """Follows a flow, and asks its destination for acknowledgements."""

    serial: int
    policy: PathPolicy
    place: int  # of this path in the source's list
    is_metered: bool
    counters: SourceCounters

    def pack(self) -> bytes:
        policy, (row_gap, accounted, end) = self.policy, self.counters
        flags = policy.has_choice * _HAS_CHOICE | self.is_metered * _METERED | policy.is_ranked * _RANKED
        end_row, end_number = end or (0, _NO_NUMBER)
        counters = round(max(row_gap, 0.0) * 1e6), _pack_number(accounted), end_row & _COUNT_MASK, end_number
        return _PROBE.pack(self.serial, flags, policy.most_paths, self.place, *counters)

    @classmethod
    def unpack(cls, content: bytes) -> Probe:
        serial, flags, most_paths, place, gap_us, accounted, end_row, end_number = unpack_fields(
            _PROBE, content
        )
        policy = PathPolicy(max(most_paths, 1), bool(flags & _HAS_CHOICE), bool(flags & _RANKED))
        end = None if end_number == _NO_NUMBER else (end_row, end_number)
        counters = SourceCounters(gap_us / 1e6, _number(accounted), end)
        return cls(serial, policy, place, bool(flags & _METERED), counters)


class Heard(NamedTuple):
    """What has come by one path. Both numbers wrap."""

    probe: int  # the serial of the latest
    rank: int


class Ack(NamedTuple):
    """What a destination has of a stream."""

    receiver: bytes  # random, and new whenever the counts begin again
    serial: int
    next_row: int  # those before it are delivered or given up; it wraps
    next_number: int | None  # of the first message that is neither, if the count has begun
    delivered: int  # messages; it wraps, as does the next
    lost: int
    delay: float  # that they have lately taken
    paths: dict[int, Heard]  # by their numbers
    ranges: list[tuple[int, int]]  # the rows held beyond a hole: how far past `next_row`, and how many
    refusal: Refusal | None = None  # once the mesh's rules have stopped any of its messages

    def pack(self) -> bytes:
        head = _ACK.pack(
            self.receiver,
            self.serial,
            self.next_row & _COUNT_MASK,
            _pack_number(self.next_number),
            self.delivered & _COUNT_MASK,
            self.lost & _COUNT_MASK,
            min(math.ceil(self.delay * 1000), 0xFFFF),
            len(self.paths),
            len(self.ranges),
        )
        paths = [_FLOW.pack(number, *heard) for number, heard in self.paths.items()]
        ranges = [_RANGE.pack(*each) for each in self.ranges]
        return b"".join([head, *paths, *ranges, self.refusal.pack() if self.refusal else b""])

    @classmethod
    def unpack(cls, content: bytes) -> Ack:
        *head, delay_ms, path_count, range_count = unpack_fields(_ACK, content)
        receiver, serial, next_row, next_number, delivered, lost = head
        ranges_at = _ACK.size + path_count * _FLOW.size
        end = ranges_at + range_count * _RANGE.size
        if end > len(content):
            raise MalformedError("an acknowledgement is cut short")
        entries = _FLOW.iter_unpack(content[_ACK.size : ranges_at])
        paths = {number: Heard(probe, rank) for number, probe, rank in entries}
        ranges = list(_RANGE.iter_unpack(content[ranges_at:end]))
        counts = next_row, _number(next_number), delivered, lost
        refusal = Refusal.unpack(content[end:]) if len(content) > end else None
        return cls(receiver, serial, *counts, delay_ms / 1000, paths, ranges, refusal)


def _pack_number(number: int | None) -> int:
    return _NO_NUMBER if number is None else number


def _number(packed: int) -> int | None:
    return None if packed == _NO_NUMBER else packed
