"""A stream that ends here: the rows of all its flows are decoded together, and delivered once.

A restarted destination must not deliver again what its earlier self did. Each block tells its age,
so it delivers only what reached the source after it started.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from bncd.coding.framing import NUMBER_BITS
from bncd.coding.ordering import Sequencer
from bncd.coding.outer import Decoder, Rows, Window
from bncd.coding.serial import unwrap
from bncd.protocol import wire
from bncd.protocol.budget import Account, Charge
from bncd.protocol.config import MAX_MESSAGE_BYTES, MAX_PATHS, Priority
from bncd.protocol.context import Context
from bncd.protocol.flow.block import Block
from bncd.protocol.flow.tunnel import Tunnel
from bncd.protocol.sealing.opener import Opener
from bncd.protocol.sealing.sessions import Course
from bncd.protocol.status import Delivery
from bncd.protocol.stream.arrival import Arrival, IncomingPath
from bncd.protocol.stream.delays import DelayMeter
from bncd.protocol.timers import next_beat
from bncd.protocol.wire.rules import Refusal
from bncd.protocol.wire.statements import Certificate

JOINING_TIMEOUT = 0.7  # seconds to wait for the rows before the first that a newcomer sees
FIRST_LAP = 1 << 32  # keeps unwrapped row numbers positive
# Seconds between answers: for a source that can turn to another path, while rows are missing or many come,
# and when they only feed its counts.
PROMPT_ACKS, BUSY_ACKS, CALM_ACKS, BUSY_ROWS = 0.02, 0.1, 0.4, 16
MOST_OFFSET = 0xFFFF
STALE_PROBES = 256  # a probe up to this many serials behind the latest has been overtaken
TIDYING_INTERVAL = 0.1


@dataclass(slots=True)
class _Place:
    """Where a block lies among the source rows."""

    window: Window  # with its first row unwrapped
    end_row: int  # after the last that it is known to hold


def ack_interval(policy: wire.PathPolicy) -> float:
    """Returns the seconds between answers to a source that has a choice of paths."""
    return PROMPT_ACKS if policy.is_watched else BUSY_ACKS


class Sink:
    def __init__(
        self,
        context: Context,
        arrival: Arrival,
        tunnel: Tunnel,
        opener: Opener | None,
        last_number: int | None,
        memory: Account,
        now: float,
    ) -> None:
        """`last_number` is where this node's count stood when it forgot the stream."""
        self.id = arrival.opening.stream_id
        self.tunnel = tunnel
        self.is_reply = isinstance(arrival.opening.route, wire.Retrace)
        self.opener = opener
        self.neighbours: set[Certificate] = set()  # of the members by whose links it has come
        self.refusal: Refusal | None = None
        self.sequencer = Sequencer(MAX_MESSAGE_BYTES)
        self.policy: wire.PathPolicy | None = None  # once the source has asked for answers
        self.paths: dict[int, IncomingPath] = {}  # by their numbers
        self._opening = arrival.opening  # the latest
        self._receiver = context.entropy(wire.RECEIVER_ID_BYTES)  # as in `wire.Ack`
        self._places: dict[Block, _Place] = {}
        self._tidying = context.timers.new(self._tidy)
        self._context = context
        self._memory = Charge(memory)
        self._decoder: Decoder | None = None  # while the stream is live
        self._live_until = now
        self._fresh_from: float = math.inf  # rows from here on are younger than this destination
        self._joined_at_row = 0
        self._abandoned = 0  # rows before this one are given up, unless they only wait for their key
        self._join_ends = math.inf
        self._delivered = self._lost = self._serial = 0
        self._delays, self._row_gap = DelayMeter(tunnel.counters.delays), 0.0
        self._counts_from: int | None = None  # where the source says that an earlier count ended
        self._is_resumed = last_number is not None
        if last_number is not None:
            self.sequencer.expect(last_number)

    @property
    def origin(self) -> str | None:
        """The source's name, as in `Delivery`. It is None for a source that is reached by replies."""
        opener = self.opener
        if opener is None or opener.binding.course in (Course.BY_SETTINGS, Course.IN_REPLY):
            return None
        return opener.origin if opener.binding.course is Course.BY_MAP or self._opening.is_on_demand else None

    @property
    def is_trusted(self) -> bool:
        return self.opener is None or self.opener.party is not None

    @property
    def priority(self) -> Priority:
        return self._opening.priority

    @property
    def heard_at(self) -> float:
        return max([path.heard_at for path in self.paths.values()], default=-math.inf)

    @property
    def hops(self) -> int:
        return len(self._opening.trail)

    def add_path(self, arrival: Arrival, now: float) -> IncomingPath:
        path = self.paths.get(arrival.opening.path)
        if path is None:
            path = self.paths[arrival.opening.path] = IncomingPath(arrival, now)
        return path

    def add_neighbour(self, certificate: Certificate) -> None:
        self.neighbours.add(certificate)

    def report(self, refusal: Refusal) -> None:
        """Tells the source from now on what the rules have stopped."""
        self.refusal = refusal

    def remove_path(self, arrival: Arrival) -> None:
        path = self.paths.get(arrival.opening.path)
        if path and path.arrival[:2] == arrival[:2]:
            del self.paths[arrival.opening.path]

    def on_probe(self, arrival: Arrival, content: bytes, now: float) -> None:
        """Takes a probe, if it is authentic or the stream is not sealed. Raises MalformedError."""
        if self.opener:
            opened = self.opener.open_probe(content, arrival.link.name, now)
            if opened is None:
                return
            content = opened
            if self.opener.waiting_bytes:
                self._take(self.opener.release(now), now)
        probe, path = wire.Probe.unpack(content), self.add_path(arrival, now)
        if path.probe and (path.probe.serial - probe.serial) & wire.SERIAL_MASK < STALE_PROBES:
            return
        path.arrival, path.probe, path.probed_at, path.heard_at = arrival, probe, now, now
        if self.policy is None and not self._is_resumed:
            self._counts_from = probe.counters.accounted
        self.policy, self._row_gap, self._opening = probe.policy, probe.counters.row_gap, arrival.opening
        if probe.counters.end:
            self._end_at(*probe.counters.end, now)
        self._count_before_joining()

    def locate(self, block: Block, description: wire.Description) -> Window:
        """Notes where a block lies, and returns its window. Raises MalformedError."""
        window = Window.unpack(description.window)
        if not window.is_sound or window.sources > description.size:
            raise wire.MalformedError("a block's window is out of range")
        first_row = unwrap(window.first_row, self.sequencer.next_row or FIRST_LAP + window.first_row)
        place = self._places[block] = _Place(Window(first_row, *window[1:]), first_row + window.sources)
        return place.window

    def on_block(self, arrival: Arrival, block: Block, now: float) -> None:
        """Takes a new block. Raises MalformedError."""
        window, path = self.locate(block, block.description), self.add_path(arrival, now)
        if block.born > path.newest_birth:
            path.arrival, path.newest_birth, path.heard_at = arrival, block.born, now
            self._opening = arrival.opening
        if self._tidying.due == math.inf:
            self._tidying.set(next_beat(now, TIDYING_INTERVAL))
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

    def on_rows(self, arrival: Arrival, block: Block, batches: bytes, rows: list[bytes], now: float) -> float:
        """Decodes new rows and delivers what they complete. Returns when their path's next answer is due."""
        place, sequencer = self._places[block], self.sequencer
        if self._decoder is None:
            self._decoder = Decoder()
            self._decoder.forget(sequencer.next_row)
        shape = block.batch_size, block.block_size
        solved = self._decoder.add(place.window, block.number, shape, batches, rows)
        if solved and not block.size:
            place.end_row = max(place.end_row, solved[-1][0] + len(solved[-1][1]))
        if opener := self.opener:
            solved = [run for each in solved for run in opener.open(*each, self._live_until, now)]
        self._take(solved, now)

        path = self.paths.get(arrival.opening.path) or self.add_path(arrival, now)
        path.rank += len(rows)
        if self.policy and self.policy.has_choice:
            return path.answered_at + ack_interval(self.policy)
        is_busy = (
            path.rank - path.answered_rank >= BUSY_ROWS
            or sequencer.has_holes
            or (opener and opener.waiting_bytes)
        )
        return path.answered_at + (BUSY_ACKS if is_busy else CALM_ACKS) * arrival.sparseness

    def awaited_until(self, blocks: dict[int, Block]) -> float:
        """When to give up on a hole: the first deadline of these blocks that reach beyond it."""
        if not self.sequencer.has_holes:
            return math.inf
        front, places = self.sequencer.next_row, self._places
        return min(
            [each.deadline for each in blocks.values() if places[each].end_row > front], default=math.inf
        )

    def on_expired(self, block: Block, now: float) -> None:
        """Gives up all rows up to an expired block's end. Earlier rows are older, on any path."""
        place = self._places.pop(block)
        self._give_up(place.end_row, now)
        if self._decoder:  # later blocks build no repair on rows that had expired before this one
            self._decoder.forget(self.sequencer.next_row, place.window.first_row - place.window.alive)

    def answer(self, arrival: Arrival, now: float) -> bytes:
        """An acknowledgement, once the source has asked for them. A sealed one may ask for keys too."""
        path, ack = self.add_path(arrival, now), self._acknowledge().pack() if self.policy else b""
        path.answered_at, path.answered_rank = now, path.rank
        return self.opener.seal_answer(ack, arrival.link.name, now) if self.opener else ack

    def _acknowledge(self) -> wire.Ack:
        self._serial = (self._serial + 1) & wire.SERIAL_MASK
        front = self.sequencer.next_row
        stretches = self.sequencer.stretches()[: wire.MAX_RANGES]
        ranges = [(first - front, end - first) for first, end in stretches if end - front <= MOST_OFFSET]
        latest = sorted(self.paths.items(), key=lambda pair: pair[1].heard_at)[-MAX_PATHS:]
        heard = {
            number: wire.Heard(path.probe.serial if path.probe else 0, path.rank & wire.SERIAL_MASK)
            for number, path in latest
        }
        counts = front, self.sequencer.next_number, self._delivered, self._lost, self._delays.recent
        return wire.Ack(self._receiver, self._serial, *counts, heard, ranges, self.refusal)

    def _tidy(self, now: float) -> None:
        if now >= self._join_ends:
            self._join_ends = math.inf
            self._give_up(self._joined_at_row, now)
        if opener := self.opener:
            opener.expire(now, has_memory=self._memory.has_room)
            self._give_up(opener.take_stale(), now)
        self._delays.review(self._row_gap, self.sequencer.next_row)
        if now > self._live_until:
            self._decoder = None
        # Rows that wait behind a hole are held a second time, as messages.
        decoding = self._decoder.held_bytes * (1 + self.sequencer.has_holes) if self._decoder else 0
        self._memory.set(decoding + (opener.held_bytes if opener else 0))
        if self._decoder or (opener and opener.waiting_bytes) or self._join_ends < math.inf:
            self._tidying.set(next_beat(now, TIDYING_INTERVAL))

    def close(self, now: float) -> None:
        self._tidying.stop()
        if self.opener:
            self.opener.expire(now, has_memory=False)
        self._memory.set(0)

    def _take(self, solved: list[Rows], now: float) -> None:
        messages, front, first_row, end_row = [], self.sequencer.next_row, 0, 0
        for first_row, rows in solved:
            end_row = first_row + len(rows)
            messages += self._sequence(first_row, rows)
        if self.sequencer.next_row != front and self.tunnel.config.ordered:
            self._deliver(messages, front, self.sequencer.next_row, now)
        elif messages:
            self._deliver(messages, first_row, end_row, now)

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
            self._count_lost(max(0, sent - self._delivered - self._lost))
            self._counts_from = None

    def _count_lost(self, messages: int) -> None:
        self._lost += messages
        self.tunnel.counters.lost += messages

    def _give_up(self, before_row: int, now: float) -> None:
        if self.opener:
            self._abandoned = max(self._abandoned, before_row)
            before_row = self.opener.first_waiting(self._abandoned)
        if before_row > (front := self.sequencer.next_row):
            held_from = next((first for first, _ in self.sequencer.stretches()), front or before_row)
            messages = self.sequencer.give_up(before_row)
            self._deliver(messages, held_from, self.sequencer.next_row, now)
        if self._decoder:
            self._decoder.forget(self.sequencer.next_row)

    def _deliver(self, messages: list[bytes], first_row: int, end_row: int, now: float) -> None:
        if lost := self.sequencer.take_lost():
            self._count_lost(lost)
        if messages:
            counters = self.tunnel.counters
            self._tidying.by(now + TIDYING_INTERVAL)
            self._delays.on_delivery(first_row, end_row, len(messages), now)
            self._delivered += len(messages)
            counters.delivered += len(messages)
            counters.delivered_bytes += sum(map(len, messages))
            self._context.deliver(Delivery(self.tunnel.name, self.id, messages, self.is_reply, self.origin))
