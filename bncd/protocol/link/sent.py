"""The packets in flight, and when each is settled: it has arrived, or it never will.

Which of the two it was shows in the ranks that the peer reports, so nothing here needs to know.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Hashable
from operator import itemgetter

from bncd.protocol.link.interfaces import LeavingFlow
from bncd.protocol.wire import Report

MAX_RUNS = 4096  # several seconds' worth; past that the oldest count as settled

# Packets that left together: their first and last counter, when, the link's IP bytes up to their end, their
# mean size, and, if they were data, their flow and batches.
_Run = tuple[int, int, float, int, int, LeavingFlow | None, list[Hashable]]
_BATCHES = itemgetter(-1)

# When the packet that a report names was sent, and the bytes that the link had sent by then.
Departure = tuple[float, int]


class SentPackets:
    def __init__(self) -> None:
        self.read = -1  # the highest counter that the peer has reported
        self.read_sent_at = -math.inf  # when that packet left
        self.answered_at = -math.inf  # when it last rose
        self.asked_at = -math.inf  # when the last packet left that calls for a report
        self.unanswered_since = math.inf
        self.awaited_bytes = 0  # of the data packet that has waited since then
        self._runs: deque[_Run] = deque()
        self._asked = -1  # the counter of the first such packet; later probes need no answers of their own

    def __len__(self) -> int:
        return len(self._runs)

    @property
    def awaits_data(self) -> bool:
        """Whether any packet in flight is data."""
        return any(map(_BATCHES, self._runs))

    def silence(self, now: float) -> float:
        return max(0.0, now - self.unanswered_since)

    def record(self, run: _Run, asks: bool) -> None:
        """Records packets as in flight. `asks` says whether they call for a report."""
        self._runs.append(run)
        if len(self._runs) > MAX_RUNS:
            self._settle_oldest()
        if asks:
            self.asked_at = run[2]
            if self.unanswered_since > self.asked_at:
                self._asked, self.unanswered_since, self.awaited_bytes = run[1], self.asked_at, run[4]

    def on_report(self, report: Report, now: float) -> Departure | None:
        """Takes a report, and returns the departure of the packet that it names, if that is a new one."""
        if report.read <= self.read:
            return None
        self.read, self.unanswered_since, self.answered_at = report.read, now, now
        departure = None
        for first, last, sent_at, total_bytes, size, flow, _ in self._runs:
            if first <= report.read <= last:
                departure = sent_at, total_bytes - size * (last - report.read)
                self.read_sent_at = sent_at
            elif first > report.read and flow:
                self.unanswered_since, self.awaited_bytes = sent_at, size
                break
        return departure

    def settle(self, report: Report, reordering_window: float) -> None:
        """Settles the packets up to `read`, except those so close behind it that they may be reordered."""
        runs = self._runs
        too_early = self.read_sent_at + report.held_ms / 1000 - reordering_window
        by_flow: dict[LeavingFlow, list[Hashable]] = {}
        while runs:
            first, last, sent_at, _, _, flow, batches = runs[0]
            settled = report.read if sent_at <= too_early else report.read - report.reordering
            if flow and first <= settled:
                by_flow.setdefault(flow, []).extend(batches[: settled + 1 - first])
                if last > settled:
                    runs[0] = settled + 1, *runs[0][1:-1], batches[settled + 1 - first :]
            if last > settled:
                break
            runs.popleft()
        for flow, batches in by_flow.items():
            flow.settle(batches)
        if self.read >= self._asked and not self.awaits_data:
            self.unanswered_since = math.inf

    def settle_all(self) -> None:
        """Settles every packet, on a link where no report will come."""
        while self._runs:
            self._settle_oldest()
        self.unanswered_since = math.inf

    def _settle_oldest(self) -> None:
        flow, batches = self._runs.popleft()[-2:]
        if flow:
            flow.settle(batches)
