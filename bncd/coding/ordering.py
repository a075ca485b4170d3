"""Releases the messages of decoded rows, each once, in order or at once."""

from __future__ import annotations

from bncd.coding.framing import NUMBER_MASK, NumberedMessage, Unpacker


class Sequencer:
    def __init__(self, first_row: int, ordered: bool, max_message_bytes: int) -> None:
        self.next_row = first_row  # every row before it is released or given up
        self.lost = 0  # messages; the owner may reset it
        self.ordered = ordered  # may change at any time
        self._unpacker = Unpacker(max_message_bytes)
        self._ahead: dict[int, list[NumberedMessage]] = {}
        self._released_early: set[int] = set()
        self._next_number: int | None = None

    def add(self, row_number: int, row: bytes, *, withhold: bool = False) -> list[bytes]:
        """Take a decoded row. One that is withheld fills its place, but completes no message."""
        if row_number < self.next_row or row_number in self._ahead:
            return []
        completed = self._unpacker.unpack(row_number, row)
        if withhold:
            completed = []
        self._ahead[row_number] = completed
        if self.ordered:
            return self._advance()
        self._released_early.add(row_number)
        return [message for _, message in completed] + self._advance()

    def give_up(self, before_row: int) -> list[bytes]:
        """Stop waiting for the rows before this one."""
        released = []
        if before_row > self.next_row:
            for row_number in sorted(row for row in self._ahead if row < before_row):
                released += self._release(row_number)
            self.next_row = before_row
            released += self._advance()
        self._unpacker.forget(self.next_row)
        return released

    def _advance(self) -> list[bytes]:
        released = []
        while self.next_row in self._ahead:
            released += self._release(self.next_row)
            self.next_row += 1
        return released

    def _release(self, row_number: int) -> list[bytes]:
        messages = self._ahead.pop(row_number)
        for number, _ in messages:
            if self._next_number is not None:
                self.lost += (number - self._next_number) & NUMBER_MASK
            self._next_number = number + 1
        if row_number in self._released_early:
            self._released_early.remove(row_number)
            return []
        return [message for _, message in messages]
