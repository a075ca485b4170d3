"""Which of a stream's counters have arrived.

It is far wider than a link's, since a message is sealed before it queues, and a quiet lane overtakes all that
waits in a busy one.
"""

from __future__ import annotations

PAGE_BITS = 9
PAGE = 1 << PAGE_BITS  # counters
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

    def accept(self, counter: int) -> bool:
        """Notes a counter. False if it was seen before, or is too old to tell."""
        page, bit = counter >> PAGE_BITS, 1 << counter % PAGE
        bits = self._pages.get(page, 0)
        if bits & bit or counter < self._floor:
            return False
        self._pages[page] = bits | bit
        if not bits and len(self._pages) > MAX_PAGES:
            oldest = min(self._pages)
            del self._pages[oldest]
            self._floor = (oldest + 1) << PAGE_BITS
        return True
