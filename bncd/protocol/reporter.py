"""The receiver's side of a link: it learns the loss, and tells the sender what has arrived."""

from __future__ import annotations

import math
from collections import deque
from typing import TYPE_CHECKING

from bncd.channel import Channel, LossEstimator
from bncd.protocol import wire
from bncd.protocol.arrivals import LOST
from bncd.protocol.pacer import Pacer
from bncd.protocol.redundancy import NEGLIGIBLE_LOSS

if TYPE_CHECKING:
    from bncd.protocol.gate import Session
    from bncd.protocol.inflow import Inflow

REPORT_SLOTS = 5
SHORTEST_WAIT, LONGEST_WAIT = 0.002, 0.025
# With nothing to mend, a report only costs CPU. A gap is still reported at once, and on a busy link
# the next packet shows one.
BUSY_WAIT, BUSY_PACKETS = 0.15, 40  # between two reviews
REPORT_BYTES, REPORT_COST = 128, 8  # reports take at most one part in REPORT_COST of the way back
LOSSY_REPEATS = 2  # after the last packet, since reports are lost as often as data
LOSSY_MENTIONS, CLEAN_MENTIONS = 20, 2  # reports that name a batch after its last packet
UNASKED_PACKETS = 24  # the peer's own reports get an answer only this often, or the two would never stop
CLEAN_LESSON = 2000  # packets
LARGEST_MEMORY = 4  # reviews


def report_waits(pacer: Pacer, loss: float, busy: bool) -> tuple[float, float]:
    """How long a report is put off after a gap in the counters, and after any other packet."""
    urgent = min(max(REPORT_SLOTS * pacer.slot, SHORTEST_WAIT), LONGEST_WAIT)
    urgent = max(urgent, REPORT_COST * pacer.cost(REPORT_BYTES))
    if loss >= NEGLIGIBLE_LOSS:
        return urgent, urgent
    return urgent, max(urgent, BUSY_WAIT if busy else LONGEST_WAIT)


class Reporter:
    def __init__(self, assumed: Channel) -> None:
        self.estimator = LossEstimator(assumed)
        self.session: Session | None = None
        self.due = math.inf
        self.wait = self._urgent_wait = SHORTEST_WAIT
        self.is_busy = False
        self.largest = 0  # IP bytes, since the last review
        self.serial = 0  # of the next report
        self.new_ranks = 0  # that it must hold
        self.flows: dict[Inflow, None] = {}  # that have something to say
        self._earlier_largest: deque[int] = deque(maxlen=LARGEST_MEMORY)
        self._estimate = wire.pack_estimate(assumed, assumed.loss)
        self._reported = -1  # the highest counter in the last report
        self._unlearnt = b""
        self._repeats = 0
        self._lossy_back = True

    def ask(self, now: float) -> float:
        """A packet calls for a report. Returns when it is due."""
        self._repeats = LOSSY_REPEATS if self._lossy_back else 0
        if self.due == math.inf:
            self.due = now + self.wait
        return self.due

    def hurry(self, now: float) -> None:
        self.due = min(self.due, now + self._urgent_wait)

    def review(self, pacer: Pacer, loss_back: float, now: float) -> None:
        """Called about ten times a second: one bounded step of learning."""
        self._earlier_largest.append(self.largest)
        self.largest = 0
        if self.session is None:
            return
        estimator, arrivals = self.estimator, self.session.arrivals
        fates = arrivals.harvest(now)
        self.is_busy = len(fates) >= BUSY_PACKETS
        self._unlearnt += fates
        # More good news changes little, so a clean link learns it in bulk.
        if self._unlearnt and (
            estimator.loss or LOST in self._unlearnt or len(self._unlearnt) > CLEAN_LESSON
        ):
            estimator.observe(self._unlearnt)
            estimator.refine()
            self._estimate = wire.pack_estimate(estimator.channel, estimator.loss)
            self._unlearnt = b""
        self._lossy_back = loss_back >= NEGLIGIBLE_LOSS
        self._urgent_wait, self.wait = report_waits(pacer, estimator.loss, self.is_busy)
        if self.due == math.inf and arrivals.highest - self._reported >= UNASKED_PACKETS:
            self.due = now

    def frames(self, received_bytes: int, room: int, now: float) -> bytes:
        """The report, then ranks and paths for as many flows as fit."""
        self.due = now + self.wait if self._repeats else math.inf
        self._repeats = max(0, self._repeats - 1)
        if self.session is None:
            return b""
        arrivals = self.session.arrivals
        self._reported = arrivals.highest
        report = wire.Report(
            session=self.session.id[:4],
            read=arrivals.highest,
            reordering=min(int(arrivals.reordering), 0xFFFF),
            read_at_us=int(arrivals.highest_at * 1e6) & 0xFFFF_FFFF,
            held_ms=min(int((now - arrivals.highest_at) * 1000), 0xFFFF),
            received_bytes=received_bytes & 0xFFFF_FFFF,
            largest=min(max(self.largest, *self._earlier_largest, 0), 0xFFFF),
            estimate=self._estimate,
        )
        frames = report.pack()
        oldest_serial = self.serial - (LOSSY_MENTIONS if self._lossy_back else CLEAN_MENTIONS)
        self.serial += 1
        self.new_ranks = 0
        for flow in list(self.flows):
            if room - len(frames) < wire.LEAST_RANKS:
                break
            del self.flows[flow]
            frames += flow.report(oldest_serial, room - len(frames), now)
            if flow.has_news:
                self.flows[flow] = None  # at the back, so that each gets its turn in a full packet
        return frames
