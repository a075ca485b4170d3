"""Which counters of a session have arrived: the replay window, and the record that loss is learnt from."""

from __future__ import annotations

from collections import deque

WINDOW = 8192  # packets; anything older is refused as a replay
TOO_LATE = 3.0  # seconds; a packet that was held back for longer may outlive the memory of its flow
LOST, RECEIVED, IN_OUTAGE = 0, 1, 2

# A gap this long is an outage, which says nothing of the loss to plan for once the link is back.
OUTAGE_PACKETS = 256
OUTAGE_PACKETS_AFTER_SILENCE = 24
OUTAGE_SILENCE = 0.25


class Arrivals:
    __slots__ = (
        "_fates",
        "_first",
        "_harvested",
        "_marks",
        "_settled",
        "highest",
        "highest_at",
        "reordering",
    )

    def __init__(self, first_counter: int, now: float) -> None:
        self.highest = first_counter - 1
        self.highest_at = now
        self.reordering = 0.0  # how far behind the highest a packet has lately come
        self._first = first_counter
        self._fates = bytearray()  # one for each counter from the first
        self._harvested = self._settled = first_counter
        self._marks = deque([(now, first_counter)])  # when each counter was the next to come

    def record(self, counter: int, now: float) -> bool:
        """Note an authentic packet. False if it was seen before, or is too old to tell."""
        gap = counter - self.highest - 1
        if gap < 0:
            return self._record_late(counter, now)
        if gap:
            self._record_gap(gap, counter, now)
        self._fates.append(RECEIVED)
        self.highest, self.highest_at = counter, now
        return True

    def record_run(self, count: int, now: float) -> None:
        """Note the next packets, which came in order."""
        self._fates += bytes([RECEIVED]) * count
        self.highest, self.highest_at = self.highest + count, now

    def harvest(self, now: float) -> bytes:
        """The fates that were open at the last harvest, so reordered packets have had time to come."""
        fates = self._fates[self._harvested - self._first : self._settled - self._first]
        self._harvested, self._settled = self._settled, self.highest + 1
        self._marks.append((now, self._settled))
        self._oldest_awaited(now)
        self._trim()
        if fates:
            self.reordering *= 0.95
        return bytes(fates).replace(bytes([IN_OUTAGE]), b"")

    def _record_late(self, counter: int, now: float) -> bool:
        index = counter - self._first
        if index < 0 or counter < self._oldest_awaited(now) or self._fates[index] == RECEIVED:
            return False
        self._fates[index] = RECEIVED
        self.reordering = max(self.reordering, self.highest - counter + 1)
        return True

    def _oldest_awaited(self, now: float) -> int:
        marks = self._marks
        while len(marks) > 1 and marks[1][0] < now - TOO_LATE:
            marks.popleft()
        return marks[0][1]

    def _record_gap(self, gap: int, counter: int, now: float) -> None:
        if gap > WINDOW:
            self._fates = bytearray([IN_OUTAGE]) * WINDOW
            self._first = self._harvested = self._settled = counter - WINDOW
            return
        after_silence = now - self.highest_at > OUTAGE_SILENCE
        outage = gap >= (OUTAGE_PACKETS_AFTER_SILENCE if after_silence else OUTAGE_PACKETS)
        self._fates += bytes([IN_OUTAGE if outage else LOST]) * gap
        if len(self._fates) > 4 * WINDOW:
            self._trim()

    def _trim(self) -> None:
        excess = len(self._fates) - WINDOW
        if excess > 0:
            del self._fates[:excess]
            self._first += excess
            self._harvested = max(self._harvested, self._first)
            self._settled = max(self._settled, self._first)
