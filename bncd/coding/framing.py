"""Packs and splits messages into rows, and puts them together again.

A row is the number of its first message, then chunks. Coding may pad a row with zeros, so a
chunk header of zero ends it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from bncd.coding.lanes import Lanes

NUMBER_BYTES = 3
NUMBER_MASK = (1 << 8 * NUMBER_BYTES) - 1
CHUNK_HEADER_BYTES = 2
STARTS, ENDS, LENGTH_MASK = 0x8000, 0x4000, 0x3FFF

NumberedMessage = tuple[int, bytes]


class Packer:
    """A queue that takes messages and gives rows."""

    def __init__(self, first_number: int = 0) -> None:
        self._lanes = Lanes()
        self._number = first_number  # of the next message to end
        self._rest = memoryview(b"")  # of a message that is partly in rows
        self._rest_arrived = 0.0

    def __len__(self) -> int:
        return self._lanes.count + bool(self._rest)

    @property
    def waiting_bytes(self) -> int:
        return self._lanes.bytes + len(self._rest)

    @property
    def oldest(self) -> float:
        """When the message that has waited longest arrived."""
        return min(self._lanes.oldest, self._rest_arrived if self._rest else math.inf)

    def push(self, message: bytes, now: float, lane: int = 0) -> None:
        self._lanes.push(message, now, lane)

    def shed(self, before: float, split_before: float) -> int:
        """Drop the messages that arrived before a time; one that is partly in rows has a time of its own."""
        count = len(self)
        if self._rest and self._rest_arrived < split_before:
            self._rest = memoryview(b"")
            self._number = (self._number + 1) & NUMBER_MASK
        self._lanes.shed(before)
        return count - len(self)

    def fills(self, row_bytes: int) -> bool:
        return NUMBER_BYTES + self.waiting_bytes + CHUNK_HEADER_BYTES * len(self) >= row_bytes

    def cut_row(self, row_bytes: int) -> bytes:
        parts: list[bytes | memoryview] = [self._number.to_bytes(NUMBER_BYTES)]
        room = row_bytes - NUMBER_BYTES - CHUNK_HEADER_BYTES
        while room > 0 and (self._rest or self._lanes.count):
            header = 0
            if not self._rest:
                self._rest_arrived, message = self._lanes.pop()
                self._rest, header = memoryview(message), STARTS
            piece, self._rest = self._rest[:room], self._rest[room:]
            if not self._rest:
                header |= ENDS
                self._number = (self._number + 1) & NUMBER_MASK
            parts += (header | len(piece)).to_bytes(CHUNK_HEADER_BYTES), piece
            room -= CHUNK_HEADER_BYTES + len(piece)
        return b"".join(parts)


@dataclass(slots=True)
class _SplitMessage:
    pieces: dict[int, bytes] = field(default_factory=dict)  # by row
    size: int = 0
    first_row: int | None = None
    last_row: int | None = None

    def whole(self) -> bytes | None:
        if self.first_row is None or self.last_row is None:
            return None
        if len(self.pieces) != self.last_row - self.first_row + 1:
            return None
        try:
            return b"".join([self.pieces[row] for row in range(self.first_row, self.last_row + 1)])
        except KeyError:  # pieces outside the message's own rows
            return None


class Unpacker:
    """Takes each row once, in any order, and gives the messages that it completes."""

    def __init__(self, max_message_bytes: int) -> None:
        self._max_message_bytes = max_message_bytes
        self._split: dict[int, _SplitMessage] = {}

    def unpack(self, row_number: int, row: bytes) -> list[NumberedMessage]:
        messages = []
        number = int.from_bytes(row[:NUMBER_BYTES])
        position = NUMBER_BYTES
        while (start := position + CHUNK_HEADER_BYTES) < len(row):
            header = row[position] << 8 | row[position + 1]
            position = start + (header & LENGTH_MASK)
            if position == start or position > len(row):
                break
            piece = row[start:position]
            if header & STARTS and header & ENDS:
                messages.append((number, piece))
            elif message := self._join(number, row_number, header, piece):
                messages.append((number, message))
            if not header & ENDS:
                break  # it goes on in the next row
            number = (number + 1) & NUMBER_MASK
        return messages

    def forget(self, before_row: int) -> None:
        """Give up the messages that lack a row before this one."""
        for number, split in list(self._split.items()):
            if split.first_row is None:
                hopeless = min(split.pieces) <= before_row
            else:
                hopeless = split.first_row + len(split.pieces) < before_row
            if hopeless:
                del self._split[number]

    def _join(self, number: int, row_number: int, header: int, piece: bytes) -> bytes | None:
        split = self._split.get(number)
        if split is None:
            split = self._split[number] = _SplitMessage()
        split.pieces[row_number] = piece
        split.size += len(piece)
        if header & STARTS:
            split.first_row = row_number
        if header & ENDS:
            split.last_row = row_number
        too_long = split.size > self._max_message_bytes
        message = None if too_long else split.whole()
        if too_long or message:
            del self._split[number]
        return message
