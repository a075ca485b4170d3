"""Which of a stream's counters have arrived.

It is far wider than a link's, since a message is sealed before it queues, and a quiet lane overtakes all that
waits in a busy one.
"""

from __future__ import annotations

PAGE_BITS = 9
PAGE = 1 << PAGE_BITS  # counters
PAGE_MASK = (1 << PAGE) - 1
MAX_PAGES = 1024  # several times the messages that a source may queue and have in flight


class Window:
    def __init__(self, floor: int) -> None:
        self._floor = floor  # all below it is refused
        self._pages: dict[int, int] = {}  # a bit for each counter

    @property
    def end(self) -> int:
        """No counter from here on has arrived."""
        ends = [(page << PAGE_BITS) + bits.bit_length() for page, bits in self._pages.items()]
        return max([self._floor, *ends])

    def accept(self, first: int, count: int = 1) -> bool:
        """Notes counters in a row. False, and notes none, if one was seen before or is too old to tell."""
        pages, new_bits, changed = self._pages, ((1 << count) - 1) << (first % PAGE), {}
        for page in range(first >> PAGE_BITS, ((first + count - 1) >> PAGE_BITS) + 1):
            bits = pages.get(page, 0)
            if bits & new_bits or first < self._floor:
                return False
            changed[page] = bits | (new_bits & PAGE_MASK)
            new_bits >>= PAGE
        pages.update(changed)
        while len(pages) > MAX_PAGES:
            oldest = min(self._pages)
            del self._pages[oldest]
            self._floor = (oldest + 1) << PAGE_BITS
        return True
