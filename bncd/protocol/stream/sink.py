"""A stream that ends here: the rows of all its flows are decoded together, and delivered once.

A restarted destination must not deliver again what its earlier self did. Each block tells its age,
so it delivers only what reached the source after it started.
"""

from __future__ import annotations

import math

from bncd.coding.framing import NUMBER_BITS
from bncd.coding.ordering import Sequencer
from bncd.coding.outer import Decoder, Window
from bncd.coding.serial import unwrap
from bncd.protocol import wire
from bncd.protocol.budget import Account, Charge
from bncd.protocol.config import MAX_MESSAGE_BYTES, MAX_PATHS
from bncd.protocol.context import Context
from bncd.protocol.flow.block import Block
from bncd.protocol.flow.tunnel import Tunnel
from bncd.protocol.status import Delivery
from bncd.protocol.stream.delays import DelayMeter
from bncd.protocol.tunnel_key.opener import Opener
from bncd.protocol.wire import sealed
from bncd.protocol.wire.headings import Heading, is_heading

JOINING_TIMEOUT = 0.7  # seconds to wait for the rows before the first that a newcomer sees
FIRST_LAP = 1 << 32  # keeps unwrapped row numbers positive
# Seconds between acknowledgements: for a source that can turn to another path, while rows are missing, and
# when they only feed its counts.
PROMPT_ACKS, WAITING_ACKS, CALM_ACKS = 0.02, 0.1, 0.4
MOST_OFFSET = 0xFFFF


class Sink:
    def __init__(
        self,
        context: Context,
        stream: bytes,
        tunnel: Tunnel,
        opener: Opener,
        last_number: int | None,
        memory: Account,
        now: float,
    ) -> None:
        """`last_number` is where this node's count stood when it forgot the stream."""
        self.stream = stream
        self.id = int.from_bytes(wire.epoch_of(stream))
        self.tunnel = tunnel
        self.origin: str | None = None  # as in `Delivery`
        self.opener = opener
        self.sequencer = Sequencer(MAX_MESSAGE_BYTES + sealed.MOST_OVERHEAD)
        self.policy: wire.PathPolicy | None = None  # once the source has asked for answers
        self.receiver = wire.new_epoch(context.entropy(wire.EPOCH_BYTES))  # as in `wire.Ack`
        self._context = context
        self._memory = Charge(memory)
        self._is_reply = wire.is_reply(stream)
        self._decoder: Decoder | None = None  # while the stream is live
        self._live_until = now
        self._fresh_from: float = math.inf  # rows from here on are younger than this destination
        self._joined_at_row = 0
        self._latest_rows = 0, 0  # that held messages
        self._join_ends = math.inf
        self._delivered = self._lost = self._serial = 0
        self._delays, self._row_gap = DelayMeter(tunnel.counters.delays), 0.0
        self._counts_from: int | None = None  # where the source says that an earlier count ended
        self._is_resumed = last_number is not None
        if last_number is not None:
            self.sequencer.expect(last_number)
        self._heard: dict[int, tuple[int, int]] = {}  # as `wire.Heard`, by slot; the latest probed last

    @property
    def ack_interval(self) -> float:
        if self.policy is None:
            return math.inf
        if self.policy.has_choice:
            return PROMPT_ACKS
        return WAITING_ACKS if self.sequencer.has_holes else CALM_ACKS

    def locate(self, block: Block) -> Window:
        """The block's window, with its first row unwrapped."""
        first_row, alive, sources, span = Window.unpack(block.description.window)
        return Window(
            unwrap(first_row, self.sequencer.next_row or FIRST_LAP + first_row), alive, sources, span
        )

    def on_pin(self, pin: wire.Pin) -> None:
        needs_replies = is_heading(pin.ahead) and not Heading.unpack(pin.ahead).is_on_demand
        self.origin = None if needs_replies else pin.origin

    def believes(self, probe: bytes, now: float) -> bool:
        """Whether the tunnel's key, if it has one, vouches for a probe. Delivers what has waited for that."""
        is_believed = self.opener.admit_probe(probe, now)
        if is_believed and self.opener.waiting_bytes:
            self._hand_over(self.opener.release(now), now)
        return is_believed

    def on_probe(self, slot: int, probe: wire.Probe, now: float) -> None:
        if self.policy is None and not self._is_resumed:
            self._counts_from = probe.counters.accounted
        self.policy, self._row_gap = probe.policy, probe.counters.row_gap
        if probe.counters.end:
            self._end_at(*probe.counters.end, now)
        self._count_before_joining()
        self._heard[slot] = probe.serial, self._heard.pop(slot, (0, 0))[1]

    def on_block(self, block: Block, window: Window, now: float) -> None:
        self._live_until = now + block.description.lifetime  # no repair reaches back further
        is_joining = not self.sequencer.next_row
        first_row, oldest_row = window.first_row, window.first_row - window.alive
        if is_joining and oldest_row == FIRST_LAP:  # the stream's very first row is still alive
            self.sequencer.expect(0)
        self._give_up(oldest_row, now)
        if window.sources or not block.size:
            self._delays.on_block(first_row, block.born)

        started = self.tunnel.ends_here_since
        if block.born < started:
            self._give_up(first_row, now)
        elif block.born < started + block.description.lifetime:
            self._fresh_from = min(self._fresh_from, first_row)
            if is_joining:
                self._joined_at_row, self._join_ends = first_row, now + JOINING_TIMEOUT
        else:
            self._fresh_from = min(self._fresh_from, oldest_row)

    def on_rows(
        self, slot: int, block: Block, window: Window, batches: bytes, rows: list[bytes], now: float
    ) -> int:
        """Decodes new rows and delivers what they complete. Returns the end of the last solved rows, or 0."""
        probe, rank = self._heard.get(slot, (0, 0))
        self._heard[slot] = probe, rank + len(rows)
        if self._decoder is None:
            self._decoder = Decoder()
            self._decoder.forget(self.sequencer.next_row)
        shape, messages, front = (block.batch_size, block.block_size), [], self.sequencer.next_row
        first_row = end_row = 0
        for first_row, solved in self._decoder.add(window, block.number, shape, batches, rows):
            end_row = first_row + len(solved)
            messages += self._sequence(first_row, solved)
        if self.tunnel.config.ordered:
            self._deliver(messages, front, self.sequencer.next_row, now)
        else:
            self._deliver(messages, first_row, end_row, now)
        return end_row

    def on_expired(self, window: Window, end_row: int, now: float) -> None:
        """Gives up all rows up to an expired block's end. Earlier rows are older, on any path."""
        self._give_up(end_row, now)
        if self._decoder:  # later blocks build no repair on rows that had expired before this one
            self._decoder.forget(self.sequencer.next_row, window.first_row - window.alive)

    def answer(self, now: float) -> bytes | None:
        """Returns an ACK frame's content. That is a challenge until a sealed stream has proved to be live."""
        opener = self.opener
        return opener.challenge(now) if opener.owes_challenge else opener.seal_ack(self.acknowledge().pack())

    def acknowledge(self) -> wire.Ack:
        self._serial = (self._serial + 1) & wire.SERIAL_MASK
        front = self.sequencer.next_row
        stretches = self.sequencer.stretches()[: wire.MAX_RANGES]
        ranges = [(first - front, end - first) for first, end in stretches if end - front <= MOST_OFFSET]
        latest = list(self._heard.items())[-MAX_PATHS:]
        paths = {slot: wire.Heard(probe, rank & wire.SERIAL_MASK) for slot, (probe, rank) in latest}
        counts = front, self.sequencer.next_number, self._delivered, self._lost, self._delays.recent
        return wire.Ack(wire.epoch_of(self.stream), self.receiver, self._serial, *counts, paths, ranges)

    def review(self, now: float) -> None:
        if now >= self._join_ends:
            self._join_ends = math.inf
            self._give_up(self._joined_at_row, now)
        self.opener.expire(now, has_memory=self._memory.has_room)
        self._count_lost(self.opener.take_refused())
        self._delays.review(self._row_gap, self.sequencer.next_row)
        if now > self._live_until:
            self._decoder = None
        # Rows that wait behind a hole are held a second time, as messages.
        decoding = self._decoder.held_bytes * (1 + self.sequencer.has_holes) if self._decoder else 0
        self._memory.set(decoding + self.opener.held_bytes)

    def close(self, now: float) -> None:
        self.opener.close(now)
        self._count_lost(self.opener.take_refused())
        self._memory.set(0)

    def _sequence(self, first_row: int, rows: list[bytes]) -> list[bytes]:
        ordered, messages = self.tunnel.config.ordered, []
        if first_row < self._fresh_from:
            stale = int(min(self._fresh_from - first_row, len(rows)))
            messages = self.sequencer.add(first_row, rows[:stale], ordered=ordered, withhold=True)
            first_row, rows = first_row + stale, rows[stale:]
        return messages + self.sequencer.add(first_row, rows, ordered=ordered) if rows else messages

    def _end_at(self, row: int, number: int, now: float) -> None:
        """Counts what is missing from before the source fell silent, which no later message would show."""
        if front := self.sequencer.next_row:
            self._give_up(unwrap(row, front), now)
        self.sequencer.end_at(number)
        self._count_lost(self.sequencer.take_lost())

    def _count_before_joining(self) -> None:
        number = self.sequencer.next_number
        if self._counts_from is not None and number is not None:
            sent = unwrap(number - self._counts_from, 0, NUMBER_BITS)
            self._count_lost(self.opener.take_refused())
            self._count_lost(max(0, sent - self._delivered - self._lost - self.opener.waiting))
            self._counts_from = None

    def _count_lost(self, messages: int) -> None:
        self._lost += messages
        self.tunnel.counters.lost += messages

    def _give_up(self, before_row: int, now: float) -> None:
        if before_row > (front := self.sequencer.next_row):
            messages = self.sequencer.give_up(before_row)
            self._deliver(messages, front or before_row, self.sequencer.next_row, now)
        if self._decoder:
            self._decoder.forget(self.sequencer.next_row)

    def _deliver(self, messages: list[bytes], first_row: int, end_row: int, now: float) -> None:
        if lost := self.sequencer.take_lost():
            self._count_lost(lost)
        if messages:
            self._latest_rows = first_row, end_row
            if self.opener.is_needed:
                messages = self.opener.open(messages, self._live_until, now)
            self._hand_over(messages, now)

    def _hand_over(self, messages: list[bytes], now: float) -> None:
        if messages:
            counters = self.tunnel.counters
            self._delays.on_delivery(*self._latest_rows, len(messages), now)
            self._delivered += len(messages)
            counters.delivered += len(messages)
            counters.delivered_bytes += sum(map(len, messages))
            self._context.deliver(Delivery(self.tunnel.name, self.id, messages, self._is_reply, self.origin))
