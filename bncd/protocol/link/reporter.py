"""The receiver's side of a link: it learns the loss, and tells the sender what has arrived.

A block's ranks are in every report, until one that holds them is known to have arrived.
"""

from __future__ import annotations

import math

from bncd.channel import Channel, LossEstimator
from bncd.protocol import wire
from bncd.protocol.link.interfaces import (
    MAX_LOSS,
    NEGLIGIBLE_LOSS,
    ArrivingFlow,
    GroupListener,
    LinkEstimate,
    Ranked,
)
from bncd.protocol.session.inbound import Inbound
from bncd.protocol.timers import Action
from bncd.protocol.wire.group import GROUP_REPORT_BYTES

SHORTEST_WAIT = 0.002  # enough for the rest of a burst to come
LONGEST_WAIT = 0.025  # QUIC's default
# Repair is to take a small part of a hop's time. It needs as many rounds as bring the loss down to this.
RESIDUAL_LOSS, WAITS_PER_ROUND = 1e-4, 6
FEWEST_PACKETS = 4  # for each report, on a link that is busy
BUSY_PACKETS = 2  # in the longest wait; with fewer, waiting saves no reports
# Of the way back, that reports may take alone, and beside data. Under half leaves its rate where it is.
RETURN_SHARE, SHARED_RETURN_SHARE = 0.45, 1 / 8
# When a busy link falls silent, the sender must learn that it has stalled, and that the way back works.
STALL_INTERVAL, LONGEST_STALL, BUSY_RATE = 0.2, 8.0, 20  # the last is in packets a second
REPEATS = 2  # of a report, where the sender's probe would otherwise have to fetch another
REPEATING_LOSS = 0.25  # on the way back; with less, the probes are cheaper than the repeats
UNASKED_PACKETS = 24  # the peer's own reports get an answer only this often, or the two would never stop
LESSON_SECONDS = 0.3  # between two updates of the loss, and for which the largest packet is remembered


def wanted_wait(hop_seconds: float, packet_rate: float, loss: float, loss_back: float, waits: int) -> float:
    """How long a sender lets its peer put a report off. With little to repair it allows several `waits`."""
    if packet_rate * LONGEST_WAIT * waits < BUSY_PACKETS:
        return SHORTEST_WAIT
    rounds = math.log(RESIDUAL_LOSS) / math.log(min(max(loss, NEGLIGIBLE_LOSS), MAX_LOSS))
    wait = hop_seconds / rounds / WAITS_PER_ROUND * (1 - min(loss_back, MAX_LOSS))
    wait = min(max(wait, min(FEWEST_PACKETS / packet_rate, hop_seconds / 16), SHORTEST_WAIT), LONGEST_WAIT)
    return wait * waits


class Reporter:
    def __init__(self, assumed: Channel, wake: Action, now: float) -> None:
        self.estimator = LossEstimator(assumed)
        self.due = math.inf  # of the next report
        self.number = 0  # of the next report
        self.size = wire.REPORT_BYTES  # of the next report, at most
        self.wait = SHORTEST_WAIT  # for which a report is put off
        self.largest = 0  # IP bytes, since the last lesson
        self.data_at = -math.inf
        self.wanted_wait_ms = 0  # by the sender
        self._is_on = True
        self._wake = wake
        # Each with its flow and the first report that holds its present ranks. The latest is last.
        self._owed: dict[Ranked, tuple[ArrivingFlow, int]] = {}
        self._listeners: dict[GroupListener, None] = {}  # that have heard group frames since the last report
        self._new_bytes, self._room = 0, wire.REPORT_BYTES  # of ranks that no report has held, and what fits
        self._shortest_wait = SHORTEST_WAIT
        self._earlier_largest = 0
        self._estimate = wire.pack_estimate(assumed, assumed.loss)
        self._reported = -1  # the highest counter in the last report
        self._unlearnt = b""
        self._repeats = self._repeats_left = 0
        self._repeat_wait, self._is_way_back_lossy = 0.0, False
        self._reviewed_at = self._learnt_at = now
        self._busy_at = -math.inf

    def note(self, flow: ArrivingFlow, block: Ranked, now: float) -> None:
        """Owes the sender the ranks of a block that packets have come for."""
        owed, entry = self._owed, (flow, self.number)
        self.data_at = now
        if owed.get(block) == entry or not self._is_on:
            return
        owed.pop(block, None)
        owed[block] = entry
        size = wire.RANKS_OVERHEAD + block.block_size * wire.RANK_BYTES
        self.size += size
        self._new_bytes += size
        if self._repeat_wait or not self._repeats_left:  # the copies of an overdue report are not put off
            self._repeats_left, self._repeat_wait = self._repeats, self.wait
        # The sender would take a rank that is left out for a loss, so a report that fills up leaves early.
        due = now if 2 * self._new_bytes >= self._room else now + self.wait
        if due < self.due:
            self.due = due
            self._wake(now)

    def note_group(self, listener: GroupListener, due: float, now: float) -> None:
        """Owes the sender a report of its group frames, no sooner than `due` unless another leaves anyway."""
        if listener not in self._listeners:
            self._listeners[listener] = None
            self.size += GROUP_REPORT_BYTES
            self._owe(max(due, now + self.wait), now)

    def forget(self, flow: ArrivingFlow) -> None:
        self._owed = {block: entry for block, entry in self._owed.items() if entry[0] is not flow}

    def ask(self, now: float) -> None:
        """Schedules a report after the usual wait."""
        self._owe(now + self.wait, now)

    def ask_soon(self, now: float) -> None:
        self._owe(now + self._shortest_wait, now)

    # What the link does

    def switch(self, *, on: bool) -> None:
        """Turns reports on or off. A link without feedback sends none."""
        self._is_on = on
        if not on:
            self._owed, self.due = {}, math.inf

    def on_packets(self, largest: int, has_gap: bool, now: float) -> None:
        """Notes the largest packet and any gap. Call it for a gap, or a packet above `self.largest`."""
        self.largest = max(self.largest, largest)
        if has_gap and self.estimator.loss < NEGLIGIBLE_LOSS and now - self.data_at < LONGEST_STALL:
            self.ask_soon(now)

    def on_overdue(self, now: float) -> None:
        """Answers a sender that still waits. Several reports go, to outlast a burst on the way back."""
        if self._is_way_back_lossy and self._shortest_wait == SHORTEST_WAIT:
            self._repeats_left, self._repeat_wait = REPEATS, 0.0
        self.ask_soon(now)

    def set_wait(self, wanted_ms: int, now: float) -> None:
        """Takes the wait that the sender wants. A thin way back may need a longer one."""
        self.wanted_wait_ms, self.wait = wanted_ms, max(wanted_ms / 1000, self._shortest_wait)
        if self.due < math.inf:
            self._owe(now + self.wait, now)

    def confirm(self, number: int) -> None:
        """Notes that this report has arrived, and with it all ranks that were owed then."""
        owed = self._owed
        for block, entry in list(owed.items()):
            if entry[1] > number:
                break
            del owed[block]

    def review(
        self, heard: Inbound, back: LinkEstimate, now: float, *, is_shared: bool, spacing: float = 0.0
    ) -> None:
        """Learns the loss, and fits the reports to the link back."""
        outcomes = heard.review(now)
        self._unlearnt += outcomes
        if now - self._learnt_at >= LESSON_SECONDS:
            self._learn(now)
        cost = back.packet_time + self.size * back.byte_time
        share = SHARED_RETURN_SHARE if is_shared else RETURN_SHARE
        self._shortest_wait = max(SHORTEST_WAIT, cost / share, spacing / 2)
        self.wait = max(self.wanted_wait_ms / 1000, self._shortest_wait)
        self._room = back.frame_bytes
        self._repeats = REPEATS if back.loss >= REPEATING_LOSS else 0
        self._is_way_back_lossy = back.loss >= NEGLIGIBLE_LOSS
        if now - self.data_at < STALL_INTERVAL and len(outcomes) >= BUSY_RATE * (now - self._reviewed_at):
            self._busy_at = now
        self._reviewed_at = now
        if heard.highest - self._reported >= UNASKED_PACKETS:
            self.ask(now)

    def report(self, heard: Inbound, received_bytes: int, room: int, now: float) -> bytes:
        """Packs the report, and as many of the latest ranks as fit in `room` with it."""
        if self._repeats_left:
            self._repeats_left -= 1
            self.due = now + self._repeat_wait
        else:
            is_busy = now - self._busy_at < LONGEST_STALL
            self.due = now + max(STALL_INTERVAL, self.wait) if is_busy else math.inf
        self._reported, self._new_bytes = heard.highest, 0
        self.number += 1
        frames = wire.pack_report(
            heard.highest & 0xFFFF_FFFF,
            min(int(heard.reordering), 0xFFFF),
            int(heard.highest_at * 1e6) & 0xFFFF_FFFF,
            min(int((now - heard.highest_at) * 1000), 0xFFFF),
            received_bytes & 0xFFFF_FFFF,
            min(max(self.largest, self._earlier_largest), 0xFFFF),
            self._estimate,
            min(math.ceil(self.wait * 1000), 0xFF),
            min(math.ceil(self._shortest_wait * 1000), 0xFF),
        )
        of_groups = self._group_reports((room - len(frames)), now) if self._listeners else b""
        if self._owed:
            frames += self._ranks(room - len(frames) - len(of_groups))
        self.size = len(frames)
        return frames + of_groups  # last, since the sender acts on the ranks when it reads these

    def cancel(self) -> None:
        self.due = math.inf

    def _ranks(self, room: int) -> bytes:
        """Packs the latest ranks that fit. The older ones are given up, which costs a needless top-up."""
        by_label: dict[bytes, bytes] = {}
        for fitting, (block, (flow, _)) in enumerate(reversed(self._owed.items())):
            entries, later = block.rank_entries(), by_label.get(flow.label)
            room -= len(entries) + (wire.RANKS_OVERHEAD if later is None else 0)
            if room < 0:
                self._owed = dict(list(self._owed.items())[len(self._owed) - fitting :])
                break
            by_label[flow.label] = entries + (later or b"")
        return b"".join(map(wire.pack_ranks, by_label, by_label.values()))

    def _group_reports(self, room: int, now: float) -> bytes:
        fitting = list(self._listeners)[: max(room, 0) // GROUP_REPORT_BYTES]
        self._listeners = {each: None for each in self._listeners if each not in fitting}
        if self._listeners:
            self.ask(now)
        return b"".join([each.report(now) for each in fitting])

    def _owe(self, due: float, now: float) -> None:
        if due < self.due and self._is_on:
            self.due = due
            self._wake(now)

    def _learn(self, now: float) -> None:
        self._earlier_largest, self.largest = self.largest, 0
        self._learnt_at, estimator = now, self.estimator
        if self._unlearnt:
            estimator.age(now)
            estimator.observe(self._unlearnt)
            estimator.refine()
            self._estimate = wire.pack_estimate(estimator.channel, estimator.loss)
            self._unlearnt = b""
