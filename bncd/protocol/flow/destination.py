"""A flow that ends here: decoded, and delivered once.

A restarted destination must not deliver again what its earlier self did. Each block tells its age,
so it delivers only what reached the source after it started.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from bncd.coding.ordering import Sequencer
from bncd.coding.outer import Decoder, Window
from bncd.coding.serial import unwrap
from bncd.protocol import wire
from bncd.protocol.budget import Account
from bncd.protocol.config import MAX_MESSAGE_BYTES
from bncd.protocol.context import Context
from bncd.protocol.flow.block import Block
from bncd.protocol.flow.inflow import Inflow
from bncd.protocol.flow.tunnel import Tunnel
from bncd.protocol.latency import USABLE_SHARE, divide_latency
from bncd.protocol.link.link import Link
from bncd.protocol.status import Delivery

JOINING_PATIENCE = 0.75  # seconds to wait for the rows before the first that a newcomer sees
FIRST_LAP = 1 << 32  # keeps unwrapped row numbers positive


@dataclass(slots=True)
class _Place:
    """Where a block lies among the source rows."""

    window: Window  # with its first row unwrapped
    packed: bytes
    end_row: int  # after the last that it is known to hold


class Destination(Inflow):
    def __init__(
        self,
        context: Context,
        flow: bytes,
        tunnel: Tunnel,
        link: Link,
        hops: int,
        memory: Account,
        now: float,
    ) -> None:
        super().__init__(context, flow, tunnel, link, hops, memory, now)
        self.id = int.from_bytes(wire.epoch_of(flow))
        self.sequencer = Sequencer(MAX_MESSAGE_BYTES)
        self._is_reply = wire.is_reply(flow)
        self._decoder: Decoder | None = None  # while the flow is live
        self._live_at = now  # when its latest block came
        self._places: dict[Block, _Place] = {}
        self._fresh_from: float = math.inf  # rows from here on are younger than this destination
        self._joined_at_row = 0
        self._join_ends = math.inf

    @property
    def hop_seconds(self) -> float:
        return divide_latency(self.lifetime, self.link.estimate.delay * self.hops, self.hops).hop

    def step(self, now: float) -> None:
        self._retire_expired(now)
        if now >= self._join_ends:
            self._join_ends = math.inf
            self._give_up(self._joined_at_row)
        self._set_deadline()

    def review(self, now: float) -> None:
        if not self.blocks and now - self._live_at > self.lifetime:  # no repair reaches back so far
            self._decoder = None
        super().review(now)

    def _held_bytes(self) -> int:
        """Rows that wait behind a hole are held a second time, as messages."""
        decoding = self._decoder.held_bytes * (1 + self.sequencer.has_holes) if self._decoder else 0
        return super()._held_bytes() + decoding

    def _set_deadline(self) -> None:
        """A block's expiry is urgent only if something waits for it."""
        is_waiting = self.sequencer.has_holes and self._expiries
        self.deadline = min(self._expiries[0][0], self._join_ends) if is_waiting else self._join_ends

    def _usable(self, lifetime: float) -> float:
        return USABLE_SHARE * lifetime

    def _check(self, description: wire.Description) -> None:
        window = Window.unpack(description.window)
        if not window.is_sound or window.sources > description.size:
            raise wire.MalformedError("a block's window is out of range")

    def _on_block(self, block: Block, now: float) -> None:
        block.drop_rows()  # the decoder keeps what it needs
        self._live_at = now
        is_joining = not self.sequencer.next_row
        place = self._places[block] = self._locate(block)
        first_row, oldest_row = place.window.first_row, place.window.first_row - place.window.alive
        if is_joining and oldest_row == FIRST_LAP:  # the flow's very first row is still alive
            self.sequencer.expect(0)
        self._give_up(oldest_row)

        started = self.tunnel.ends_here_since
        if block.born < started:
            self._give_up(first_row)
        elif block.born < started + block.description.lifetime:
            self._fresh_from = min(self._fresh_from, first_row)
            if is_joining:
                self._joined_at_row, self._join_ends = first_row, now + JOINING_PATIENCE
        else:
            self._fresh_from = min(self._fresh_from, oldest_row)

    def _locate(self, block: Block) -> _Place:
        first_row, alive, sources, span = Window.unpack(block.description.window)
        first_row = unwrap(first_row, self.sequencer.next_row or FIRST_LAP + first_row)
        return _Place(Window(first_row, alive, sources, span), block.packed, first_row + sources)

    def _on_rows(self, block: Block, raised: bytes, rows: list[bytes], flags: int, now: float) -> None:
        place = self._places[block]
        if place.packed is not block.packed:
            place = self._places[block] = self._locate(block)
        if self._decoder is None:
            self._decoder = Decoder()
            self._decoder.forget(self.sequencer.next_row)
        shape, messages = (block.batch_size, block.block_size), []
        for first_row, solved in self._decoder.add(place.window, block.number, shape, raised, rows):
            if not block.size:
                place.end_row = max(place.end_row, first_row + len(solved))
            messages += self._sequence(first_row, solved)
        self._deliver(messages)
        self._set_deadline()

    def _sequence(self, first_row: int, rows: list[bytes]) -> list[bytes]:
        ordered, messages = self.tunnel.config.ordered, []
        if first_row < self._fresh_from:
            stale = int(min(self._fresh_from - first_row, len(rows)))
            messages = self.sequencer.add(first_row, rows[:stale], ordered=ordered, withhold=True)
            first_row, rows = first_row + stale, rows[stale:]
        return messages + self.sequencer.add(first_row, rows, ordered=ordered) if rows else messages

    def _on_retired(self, block: Block) -> None:
        place = self._places.pop(block)
        self._give_up(place.end_row)
        if self._decoder:  # later blocks build no repair on rows that had expired before this one
            self._decoder.forget(self.sequencer.next_row, place.window.first_row - place.window.alive)

    def _give_up(self, before_row: int) -> None:
        if before_row > self.sequencer.next_row:
            self._deliver(self.sequencer.give_up(before_row))
        if self._decoder:
            self._decoder.forget(self.sequencer.next_row)

    def _deliver(self, messages: list[bytes]) -> None:
        counters = self.tunnel.counters
        counters.lost += self.sequencer.take_lost()
        if messages:
            counters.delivered += len(messages)
            counters.delivered_bytes += sum(map(len, messages))
            self._context.deliver(Delivery(self.tunnel.name, self.id, messages, self._is_reply))

    def _path(self, now: float) -> wire.Path:
        return wire.Path(arriving=self._statistics.arriving, spread=self._statistics.spread)
