"""The receiver's side of a link: it learns the loss, and tells the sender what has arrived."""

from __future__ import annotations

import math
from collections import deque

from bncd.channel import Channel, LossEstimator
from bncd.protocol import wire
from bncd.protocol.link.interfaces import MAX_LOSS, NEGLIGIBLE_LOSS, Inbound, LinkEstimate
from bncd.protocol.link.repeated_frames import repeats_needed
from bncd.protocol.link.timers import Timer, Timers
from bncd.protocol.session.inbound import Session

SHORTEST_WAIT = 0.002  # enough for the rest of a burst to come
LONGEST_WAIT = 0.025  # QUIC's default
CLEAN_WAITS = 4  # with nothing to repair, a report only costs CPU; a gap is still reported at once
# Repair is to take a small part of a hop's time. It needs as many rounds as bring the loss down to this.
RESIDUAL_LOSS, WAITS_PER_ROUND = 1e-4, 6
FEWEST_PACKETS = 4  # for each report, on a link that is busy
BUSY_PACKETS = 2  # in the longest wait; with fewer, waiting saves no reports
PROMPT_SECONDS = 2.0  # for which a sender that is finding its rate gets frequent reports on a clean link
REPORT_BYTES = 64  # of a usual one, until some have been sent
# Of the way back, that reports may take alone, and beside data. Under half leaves its rate where it is.
RETURN_SHARE, SHARED_RETURN_SHARE = 0.45, 1 / 8
# When a busy link falls silent, the sender must learn that it has stalled, and that the way back works.
STALL_INTERVAL, LONGEST_STALL = 0.2, 8.0

REPEATS = 2  # of the last report, where the sender's probe would otherwise have to fetch another
REPEATING_LOSS = 0.25  # on the way back; with less, the probes are cheaper than the repeats
UNHEARD_RISK = 0.003  # that every report is lost which names a batch, so that it is sent again in vain
FEWEST_RANK_REPEATS, MOST_RANK_REPEATS, MOST_EXTRA_RANK_REPEATS = 2, 20, 40
UNASKED_PACKETS = 24  # the peer's own reports get an answer only this often, or the two would never stop
CLEAN_LESSON = 2000  # packets that a clean link gathers before it updates its estimate of the loss
LARGEST_MEMORY = 4  # reviews for which the largest packet is remembered


class Reporter:
    def __init__(self, assumed: Channel, timers: Timers, now: float) -> None:
        self.estimator = LossEstimator(assumed)
        self.serial = 0  # of the next report
        self.wait = self.shortest_wait = SHORTEST_WAIT
        self._timers = timers
        self._is_owed = self._is_probed = self._has_new_ranks = False
        self._flows: dict[Inbound, None] = {}  # that have something to say
        self._new_bytes, self._room = 0, math.inf  # that they must say in the next report, and what fits
        self.largest = 0  # IP bytes, since the last review
        self._earlier_largest: deque[int] = deque(maxlen=LARGEST_MEMORY)
        self._estimate = wire.pack_estimate(assumed, assumed.loss)
        self._reported = -1  # the highest counter in the last report
        self._unlearnt = b""
        self._repeats = self._repeats_left = 0
        self._report_bytes = REPORT_BYTES
        self._rank_repeats, self._extra_rank_repeats = MOST_RANK_REPEATS, 0
        self._reviewed_at = self._reported_at = now
        self._prompt_until = self._flowing_at = self._busy_at = self._data_at = -math.inf

    @property
    def has_flows(self) -> bool:
        return bool(self._flows)

    def on_packets(self, largest: int, has_gap: bool, now: float) -> None:
        """Notes the largest packet and any gap. Call it for a gap, or a packet above `self.largest`."""
        self.largest = max(self.largest, largest)
        if has_gap and self._flows and self.estimator.loss < NEGLIGIBLE_LOSS:
            self.ask_soon(now)

    def ask(self, now: float) -> None:
        """Schedules a report after the usual wait, unless one is already due."""
        if not self._is_owed:
            self._owe(now + self.wait)

    def ask_soon(self, now: float) -> None:
        self._owe(now + self.shortest_wait)

    def hasten(self, now: float) -> None:
        self._prompt_until = now + PROMPT_SECONDS
        self.wait = max(min(self.wait, LONGEST_WAIT), self.shortest_wait)
        self.ask_soon(now)

    def on_probe(self, now: float) -> None:
        """Schedules the answer to a ping.

        Amid data, a ping means that reports are being lost. Several are then sent at once, to outlast the
        burst.
        """
        self._is_probed = now - self._busy_at < 1 and self._rank_repeats > FEWEST_RANK_REPEATS
        self._repeats_left = (
            REPEATS if self._is_probed and self.shortest_wait == SHORTEST_WAIT else self._repeats
        )
        self._owe(now + (SHORTEST_WAIT if self._is_probed else self.shortest_wait))

    def add_flow(self, flow: Inbound, new_ranks: int, now: float) -> None:
        """Puts a flow in the next report.

        The sender would take a rank that is left out for a loss, so a report that is full leaves early.
        """
        self._flows[flow] = None
        self.ask(now)
        if new_ranks:
            self._has_new_ranks, self._data_at = True, now
        if new_ranks and not self._is_probed:
            self._repeats_left = self._repeats
        self._new_bytes += wire.RANKS_OVERHEAD + new_ranks * wire.RANK_BYTES
        if self._new_bytes >= self._room:
            self._owe(now)

    def forget(self, flow: Inbound) -> None:
        self._flows.pop(flow, None)

    def review(self, session: Session, back: LinkEstimate, now: float, *, is_shared: bool) -> None:
        """Learns the loss, and fits the timing of reports to the traffic and to the link back."""
        self._earlier_largest.append(self.largest)
        self.largest = 0
        outcomes = session.review(now)
        self._learn(outcomes)
        cost = back.packet_time + self._report_bytes * back.byte_time
        self.shortest_wait = max(SHORTEST_WAIT, cost / (SHARED_RETURN_SHARE if is_shared else RETURN_SHARE))
        self._choose_wait(len(outcomes) / max(now - self._reviewed_at, 1e-3), back, now)
        self._reviewed_at = now
        self._room = back.frame_bytes // 2
        self._repeats = REPEATS if back.loss >= REPEATING_LOSS else 0
        self._rank_repeats = _rank_repeats_needed(back.channel)
        has_stalled = now - self._flowing_at < LONGEST_STALL
        is_awaited = has_stalled and now - self._reported_at >= STALL_INTERVAL
        if not self._is_owed and (is_awaited or session.highest - self._reported >= UNASKED_PACKETS):
            self._owe(now)

    def cancel(self) -> None:
        """Cancels the report that is due."""
        self._is_owed = False
        self._timers.stop(Timer.REPORT)

    def report(
        self, session: Session, received_bytes: int, room: int, now: float, piggybacked: bytes = b""
    ) -> bytes:
        """Packs the report, the piggybacked frames, and then the ranks and paths of as many flows as fit."""
        self.cancel()
        if self._repeats_left:
            self._repeats_left -= 1
            self._owe(now if self._is_probed else now + self.wait)
        # Reports that are known to be lost must not use up a batch's rank repeats.
        self._extra_rank_repeats = min(
            max(self._extra_rank_repeats + (1 if self._is_probed else -2), 0), MOST_EXTRA_RANK_REPEATS
        )
        self._is_probed &= self._repeats_left > 0
        self._reported, self._reported_at = session.highest, now
        frames = wire.Report(
            session=session.id[:4],
            read=session.highest,
            reordering=min(int(session.reordering), 0xFFFF),
            read_at_us=int(session.highest_at * 1e6) & 0xFFFF_FFFF,
            held_ms=min(int((now - session.highest_at) * 1000), 0xFFFF),
            received_bytes=received_bytes & 0xFFFF_FFFF,
            largest=min(max(self.largest, *self._earlier_largest, 0), 0xFFFF),
            estimate=self._estimate,
            wait_ms=min(math.ceil(self.wait * 1000), 0xFF),
        ).pack()
        frames += piggybacked
        self.serial += self._has_new_ranks  # so that a batch is named until later ones take its place
        self._has_new_ranks = False
        self._new_bytes = 0
        for flow in list(self._flows):
            if room - len(frames) < wire.LEAST_RANKS:
                break
            del self._flows[flow]
            frames += flow.report(
                self.serial - self._rank_repeats - self._extra_rank_repeats, room - len(frames), now
            )
            if flow.has_news:
                self._flows[flow] = None  # at the back, so that each gets its turn in a full packet
        self._report_bytes = len(frames)
        return frames

    def _owe(self, due: float) -> None:
        self._is_owed = True
        self._timers.set(Timer.REPORT, min(due, self._timers[Timer.REPORT]))

    def _learn(self, outcomes: bytes) -> None:
        estimator = self.estimator
        unlearnt = self._unlearnt = self._unlearnt + outcomes
        if unlearnt and (estimator.loss or 0 in unlearnt or len(unlearnt) > CLEAN_LESSON):
            estimator.observe(unlearnt)
            estimator.refine()
            self._estimate = wire.pack_estimate(estimator.channel, estimator.loss)
            self._unlearnt = b""

    def _choose_wait(self, packets_per_second: float, back: LinkEstimate, now: float) -> None:
        hop_seconds = min([flow.hop_seconds for flow in self._flows], default=math.inf)
        loss = min(max(self.estimator.loss, NEGLIGIBLE_LOSS), MAX_LOSS)
        rounds = math.log(RESIDUAL_LOSS) / math.log(loss)
        wait = hop_seconds / rounds / WAITS_PER_ROUND * back.surviving
        wait = min(
            max(wait, min(FEWEST_PACKETS / max(packets_per_second, 1), hop_seconds / 16)), LONGEST_WAIT
        )
        if packets_per_second * LONGEST_WAIT < BUSY_PACKETS:
            wait = 0.0
        elif self.estimator.loss < NEGLIGIBLE_LOSS and now > self._prompt_until:
            wait *= CLEAN_WAITS
        if now - self._data_at < STALL_INTERVAL and packets_per_second * STALL_INTERVAL >= FEWEST_PACKETS:
            self._flowing_at = now
            self._busy_at = now if wait > SHORTEST_WAIT else self._busy_at
        self.wait = max(wait, self.shortest_wait)


def _rank_repeats_needed(back: Channel) -> int:
    """How many reports must name a batch so that one of them all but surely arrives."""
    return min(FEWEST_RANK_REPEATS + int(repeats_needed(back, UNHEARD_RISK)), MOST_RANK_REPEATS)
