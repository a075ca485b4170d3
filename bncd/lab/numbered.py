"""Numbered datagrams, and the judge of what arrives of them.

It needs only the standard library, so that the traffic script of a chain can run from a checkout unbuilt.
"""

from __future__ import annotations

from bisect import bisect_right
from random import Random

TAG_BYTES, NUMBER_BYTES, SIZE_BYTES = 2, 4, 2
SMALLEST = TAG_BYTES + NUMBER_BYTES + SIZE_BYTES
PATTERNS = 65521  # a prime, so that no counter's wrap can swap two datagrams unnoticed
NOISE = Random(0).randbytes(1 << 17)
REMEMBERED_GAPS = 1 << 15  # a datagram that comes from before them counts as a duplicate


def datagram(tag: bytes, number: int, size: int) -> bytes:
    """Every byte follows from the first few, so a receiver can check it without the sender's records."""
    size = max(size, SMALLEST)
    start = (number * 257 + size + int.from_bytes(tag, "big")) % PATTERNS
    head = tag + number.to_bytes(NUMBER_BYTES, "big") + (size % (1 << 16)).to_bytes(SIZE_BYTES, "big")
    return head + NOISE[start : start + size - SMALLEST]


def number_of(received: bytes) -> int | None:
    """None if the datagram is damaged."""
    number = int.from_bytes(received[TAG_BYTES : TAG_BYTES + NUMBER_BYTES], "big")
    intact = len(received) >= SMALLEST and received == datagram(received[:TAG_BYTES], number, len(received))
    return number if intact else None


class Checker:
    """Counts what arrives of one sender's datagrams. It keeps only the gaps, so it can run for days."""

    def __init__(self) -> None:
        self.received = self.damaged = self.duplicates = self.reordered = 0
        self.missing = 0  # counted from the first to arrive, so a receiver may start late
        self.restart()

    def restart(self) -> None:
        """The sender numbers afresh."""
        self._first: int | None = None
        self._newest = -1
        self._gaps: list[range] = []  # of the numbers below the newest that have not arrived

    def take(self, received: bytes, sent: float = float("inf")) -> int | None:
        """Returns the number of a datagram that is intact and new. `sent` is how many there can be."""
        number = number_of(received)
        if number is None or number >= sent:
            self.damaged += 1
            return None
        if number > self._newest:
            self._advance(number)
        elif not self._fill(number):
            self.duplicates += 1
            return None
        self.received += 1
        return number

    def _advance(self, number: int) -> None:
        gap = range(self._newest + 1, number)
        if self._first is None:
            self._first = number
        else:
            self.missing += len(gap)
        if gap:
            self._gaps.append(gap)
            if len(self._gaps) > 2 * REMEMBERED_GAPS:
                del self._gaps[:-REMEMBERED_GAPS]
        self._newest = number

    def _fill(self, number: int) -> bool:
        index = bisect_right(self._gaps, number, key=lambda gap: gap.start) - 1
        if index < 0 or number not in (gap := self._gaps[index]):
            return False
        self._gaps[index : index + 1] = filter(None, (range(gap.start, number), range(number + 1, gap.stop)))
        self.reordered += 1
        self.missing -= self._first is not None and number > self._first
        return True
