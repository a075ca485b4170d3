"""Turns sequence numbers, in the order that they arrived, into the fate of each packet that was sent."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

# A line's number and its text.
Line = tuple[int, str]

COUNTER_SIZES = (1 << 16, 1 << 32)
# A counter has wrapped if that explains its fall with a gap of at most this. Otherwise it has restarted.
MAX_GAP_AT_WRAP = 1024
# One number that is this far ahead of those on both sides of it is damaged, or left from before a restart.
STRAY_DISTANCE = 256
# A longer leap is a restart at a random number. Counted as an outage, it would swamp the trace.
MAX_GAP = 100_000
# Fewer old numbers in a row than this are only late. With the larger number, no more are needed to tell.
MIN_RESTART, MAX_UNDECIDED = 8, 1000
# The shares of a run's numbers that must rise, and that must have been seen before. Reordering can
# imitate a short run, so that needs the clearer signs.
LONG_RUN = 50
SIGNS_OF_LONG_RUN, SIGNS_OF_SHORT_RUN = (0.5, 0.1), (0.85, 0.4)
# Bounds the memory that a line can claim. Beyond this the numbers are more likely to be times.
MAX_PACKETS_PER_LINE, SPARE_PACKETS = 100, 1_000_000

LOST, RECEIVED = 0, 1


class TraceError(ValueError):
    """The trace cannot be read. The message says why and where."""


class Trace:
    """`outcomes` has a byte for each packet sent, 1 if it was received. The counts say what was set right."""

    def __init__(self) -> None:
        self.outcomes = bytearray()
        self.duplicates = self.reordered = self.wraps = self.restarts = self.strays = self.skipped_lines = 0
        self.reading = ""  # what was read as what
        self.doubts: list[str] = []  # why that may be wrong
        self._lines = self._line_number = 0
        # The current run of the sender's counter: where it starts in `outcomes`, and its range of numbers.
        self._start = self._lowest = self._highest = 0
        # Numbers that have failed to advance it. They may be late, or the beginning of the next run.
        self._undecided: list[int] = []

    def add(self, arrivals: Iterable[tuple[int, int]]) -> None:
        """Appends one recording: each sequence number, after the number of the line that it is on."""
        numbers = self._without_strays(self._unwrapped(arrivals))
        first = next(numbers, None)
        if first is None:
            return
        self._begin_run(first)
        for number in numbers:
            if number == self._highest + 1 and not self._undecided:
                self.outcomes.append(RECEIVED)
                self._highest = number
            else:
                self._take(number)
        while self._undecided:
            self._decide()

    def pad(self, start: int, before: int, after: int) -> None:
        """Adds losses on both sides of the recording that begins at `start`."""
        self.outcomes[start:start] = self._losses(before)
        self.outcomes += self._losses(after)

    def _unwrapped(self, arrivals: Iterable[tuple[int, int]]) -> Iterator[int]:
        offset, previous = 0, None
        for line_number, number in arrivals:
            self._line_number = line_number
            self._lines += 1
            if previous is not None and abs(number - previous) > MAX_GAP_AT_WRAP:
                for size in COUNTER_SIZES:
                    if max(number, previous) < size and size - abs(number - previous) <= MAX_GAP_AT_WRAP:
                        # A packet that is late across the wrap takes the counter back over it.
                        direction = 1 if number < previous else -1
                        offset += direction * size
                        self.wraps += direction
            previous = number
            yield number + offset

    def _without_strays(self, numbers: Iterator[int]) -> Iterator[int]:
        previous = current = next(numbers, None)
        if previous is None or current is None:
            return
        for following in numbers:
            leaps = current - previous > STRAY_DISTANCE
            if leaps and current - max(following, self._highest) > STRAY_DISTANCE:
                self.strays += 1
            else:
                yield current
                previous = current
            current = following
        yield current

    def _begin_run(self, number: int) -> None:
        self.restarts += bool(self.outcomes)
        self._start, self._lowest, self._highest = len(self.outcomes), number, number
        self.outcomes.append(RECEIVED)

    def _take(self, number: int) -> None:
        while self._undecided and number > self._highest:
            self._decide(following=number)
        if number <= self._highest:
            self._undecided.append(number)
            if len(self._undecided) >= MAX_UNDECIDED:
                self._decide()
        elif number - self._highest > MAX_GAP:
            self._begin_run(number)
        else:
            self.outcomes += self._losses(number - self._highest - 1)
            self.outcomes.append(RECEIVED)
            self._highest = number

    def _decide(self, following: int | None = None) -> None:
        numbers, self._undecided = self._undecided, []
        falls = [earlier - later for earlier, later in pairwise([self._highest, *numbers])]
        split = falls.index(max(falls))
        if not self._is_new_run(numbers[split:], following):
            split = len(numbers)
        for number in numbers[:split]:
            self._mark_late(number)
        if split < len(numbers):
            self._begin_run(numbers[split])
            for number in numbers[split + 1 :]:
                self._take(number)

    def _is_new_run(self, numbers: list[int], following: int | None) -> bool:
        """A restarted counter climbs, uses numbers again, and does not leap back to where it was."""
        distinct = list(dict.fromkeys(numbers))
        if len(distinct) < MIN_RESTART:
            return False
        steps = [later - earlier for earlier, later in pairwise(distinct)]
        rising, reused = SIGNS_OF_LONG_RUN if len(distinct) >= LONG_RUN else SIGNS_OF_SHORT_RUN
        climbs = sum(step > 0 for step in steps) > rising * len(steps)
        reuses = sum(not self._is_missing(number) for number in distinct) >= reused * len(distinct)
        leaps = following is not None and following - max(distinct) > 2 * max(steps) + MIN_RESTART
        return climbs and reuses and not leaps

    def _is_missing(self, number: int) -> bool:
        return number >= self._lowest and self.outcomes[self._start + number - self._lowest] == LOST

    def _mark_late(self, number: int) -> None:
        if self._lowest - number > STRAY_DISTANCE:
            self.strays += 1
            return
        if number < self._lowest:
            self.outcomes[self._start : self._start] = self._losses(self._lowest - number)
            self._lowest = number
        if self._is_missing(number):
            self.outcomes[self._start + number - self._lowest] = RECEIVED
            self.reordered += 1
        else:
            self.duplicates += 1

    def _losses(self, count: int) -> bytes:
        if len(self.outcomes) + count > MAX_PACKETS_PER_LINE * self._lines + SPARE_PACKETS:
            raise TraceError(
                f"line {self._line_number}: the numbers rise too fast to count packets, and may be times"
            )
        return bytes(count)
