"""The rows that a source has sent and the destination has yet to confirm, and which of them to send again."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

from bncd.coding.outer import MAX_ALIVE
from bncd.coding.serial import unwrap
from bncd.protocol import wire
from bncd.protocol.flow.block import MAX_BLOCKS, Block
from bncd.protocol.latency import USABLE_SHARE
from bncd.protocol.stream.path_scheduler import PathScheduler
from bncd.protocol.stream.subflow import Subflow

LONGEST_DELAYS = 3.0  # after so many of a path's delays, all of a block has come
ABSENT_SECONDS = 5.0  # of silence, after which no rows are kept for one of a feed's destinations
LAST_CHANCE = 2  # times another path's delay, before their deadline


@dataclass(slots=True, eq=False)
class SentRows:
    """Consecutive rows that left in one block."""

    first_row: int
    rows: list[bytes]
    block: Block
    carrier: Subflow
    sent_at: float  # the last of them
    resent_rows: int = 0  # those before this index have had their second chance

    @property
    def end_row(self) -> int:
        return self.first_row + len(self.rows)

    def extend(self, rows: list[bytes], now: float) -> None:
        self.rows += rows
        self.sent_at = now

    @property
    def deadline(self) -> float:
        return self.block.born + USABLE_SHARE * self.block.description.lifetime


class Unconfirmed:
    def __init__(self) -> None:
        self.overdue: deque[SentRows] = deque()  # oldest first
        self._has_room = True
        self._subflows: list[Subflow] = []
        self._in_use: list[Subflow] = []
        self._sent: deque[SentRows] = deque(maxlen=MAX_BLOCKS)
        self._held: list[tuple[int, int]] = []  # where each stretch that the destination has starts and ends
        self._fronts: dict[str, tuple[int, float]] = {}  # in a feed, each destination's first gap, and when

    @property
    def held_bytes(self) -> int:
        return sum([len(each.rows) * len(each.rows[0]) for each in self._sent if each.rows])

    @property
    def is_empty(self) -> bool:
        return not self._sent

    def add(self, sent: SentRows) -> None:
        self._sent.append(sent)

    def clear(self) -> None:
        self._sent.clear()
        self.overdue.clear()

    def on_ack(self, ack: wire.Ack, next_row: int) -> None:
        """Frees the rows that the destination has. `next_row` is the next that the source will number."""
        front = unwrap(ack.next_row, next_row)
        self._held = [(front - MAX_ALIVE, front)] + [
            (front + start, front + start + count) for start, count in ack.ranges
        ]
        kept: deque[SentRows] = deque(maxlen=MAX_BLOCKS)
        for sent in self._sent:
            if not sent.block.size or self._first_missing(sent.first_row) < sent.end_row:
                kept.append(sent)
            elif sent.resent_rows:
                sent.carrier.branches.forget(sent.block)
        self._sent = kept

    def on_feed_ack(self, destination: str, ack: wire.Ack, next_row: int, now: float) -> None:
        """Frees the rows that all destinations have. The rest go again if a branch that lacks them moves."""
        fronts = {name: told for name, told in self._fronts.items() if now - told[1] < ABSENT_SECONDS}
        fronts[destination] = unwrap(ack.next_row, next_row), now
        self._fronts, (hindmost, _) = fronts, min(fronts.values())
        while self._sent and self._sent[0].block.size and self._sent[0].end_row <= hindmost:
            self._sent.popleft()

    def expire(self, now: float) -> None:
        while self._sent and self._sent[0].deadline <= now:
            self._sent.popleft()

    def review(self, subflows: list[Subflow], paths: PathScheduler, now: float, *, has_room: bool) -> None:
        """Lists the rows worth sending again. Those that are only slow count if the paths have room."""
        self._subflows, self._in_use, self._has_room = subflows, paths.in_use, has_room
        candidates = [each for each in self._sent if each.resent_rows < len(each.rows) and each.block.size]
        overdue = [each for each in candidates if self.retransmission_paths(each, paths.usable, now)]
        self.overdue = deque(sorted(overdue, key=lambda sent: sent.first_row))

    def retransmission_paths(self, sent: SentRows, usable: list[Subflow], now: float) -> list[Subflow]:
        """Returns the paths on which these rows would arrive in time, and sooner than by waiting."""
        carrier, waited, left = sent.carrier, now - sent.sent_at, sent.deadline - now
        health = carrier.health
        living = [each for each in usable if each.health.is_alive(now) and each.path.delay < left]
        others = [each for each in living if each is not carrier]
        if carrier not in self._subflows or not health.is_alive(now):
            return others
        if self._is_left_behind(sent):
            return living
        # Only a path that is still in use gets time to recover.
        if not self._has_room or (waited < health.timeout and carrier in self._in_use):
            return []
        # News by another path can keep a dead one alive for a while, if these rows were its last.
        if now - health.echoed_at > health.timeout:
            return others
        is_slow = waited > LONGEST_DELAYS * carrier.delay + health.round_trip.least + max(
            carrier.path.queue, 0.0
        )
        return [
            each for each in others if each.delay < waited and (is_slow or left < LAST_CHANCE * each.delay)
        ]

    def resend_oldest(self, subflow: Subflow, now: float) -> int:
        """Sends one block of the oldest overdue rows that are still missing. Returns how many it holds."""
        sent = self.overdue[0]
        first_row = self._first_missing(sent.first_row + sent.resent_rows)
        end_row = min([sent.end_row, *(start for start, _ in self._held if start > first_row)])
        rows = sent.rows[first_row - sent.first_row : end_row - sent.first_row]
        subflow.maker.classify(sent.block.traffic, sent.block.description.priority)
        block = subflow.resend(first_row, rows, sent.block.born, now) if rows else None
        if block:
            self.add(SentRows(first_row, rows[: block.size], block, subflow, now))
        sent.resent_rows = first_row + block.size - sent.first_row if block else len(sent.rows)
        if sent.resent_rows >= len(sent.rows):
            self.overdue.popleft()
        return block.size if block else 0

    def _is_left_behind(self, sent: SentRows) -> bool:
        """Whether the rows took a way that has changed since, so that a relay has lost or left them."""
        taken_at = sent.sent_at + sent.carrier.health.round_trip.least
        return any(
            taken_at < turned_at and (name not in self._fronts or self._fronts[name][0] < sent.end_row)
            for name, turned_at in sent.carrier.turned_at.items()
        )

    def _first_missing(self, row: int) -> int:
        for start, end in self._held:
            if start <= row < end:
                row = end
        return row
