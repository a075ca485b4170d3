"""Packs and splits messages into rows, and puts them together again.

A row is the number of its first message, then chunks. Coding may pad a row with zeros, so a
chunk header of zero ends it.
"""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field

NUMBER_BYTES = 3
NUMBER_MASK = (1 << 8 * NUMBER_BYTES) - 1
CHUNK_HEADER_BYTES = 2
STARTS, ENDS, LENGTH_MASK = 0x8000, 0x4000, 0x3FFF

NumberedMessage = tuple[int, bytes]


class Packer:
    """A queue that takes messages and gives rows."""

    def __init__(self, first_number: int = 0) -> None:
        self.waiting_bytes = 0
        self._waiting: deque[tuple[float, bytes]] = deque()
        self._number = first_number  # of the message at the head
        self._taken = 0  # bytes of that message already in rows

    def __len__(self) -> int:
        return len(self._waiting)

    @property
    def oldest(self) -> float:
        """When the message at the head arrived."""
        return self._waiting[0][0]

    def push(self, message: bytes, now: float) -> None:
        self._waiting.append((now, message))
        self.waiting_bytes += len(message)

    def shed(self, before: float, split_before: float) -> int:
        """Drop the messages that arrived before a time; one that is partly in rows has a time of its own."""
        waiting, count = self._waiting, len(self._waiting)
        if self._taken and self.oldest < split_before:
            self.waiting_bytes -= len(waiting.popleft()[1]) - self._taken
            self._next_message()
        first = 1 if self._taken else 0
        while len(waiting) > first and waiting[first][0] < before:
            self.waiting_bytes -= len(waiting[first][1])
            del waiting[first]
        return count - len(waiting)

    def fills(self, row_bytes: int) -> bool:
        return NUMBER_BYTES + self.waiting_bytes + CHUNK_HEADER_BYTES * len(self._waiting) >= row_bytes

    def cut_row(self, row_bytes: int) -> bytes:
        parts = [self._number.to_bytes(NUMBER_BYTES)]
        room = row_bytes - NUMBER_BYTES
        while self._waiting and room > CHUNK_HEADER_BYTES:
            message = self._waiting[0][1]
            piece = message[self._taken : self._taken + room - CHUNK_HEADER_BYTES]
            header = len(piece) if self._taken else len(piece) | STARTS
            self._taken += len(piece)
            if self._taken == len(message):
                header |= ENDS
                self._waiting.popleft()
                self._next_message()
            parts += header.to_bytes(CHUNK_HEADER_BYTES), piece
            self.waiting_bytes -= len(piece)
            room -= CHUNK_HEADER_BYTES + len(piece)
        return b"".join(parts)

    def _next_message(self) -> None:
        self._taken = 0
        self._number = (self._number + 1) & NUMBER_MASK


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
