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
from bncd.protocol.block import Block, HeldBatch
from bncd.protocol.config import MAX_MESSAGE_BYTES
from bncd.protocol.context import Context
from bncd.protocol.inflow import Inflow
from bncd.protocol.link import Link
from bncd.protocol.status import Delivery
from bncd.protocol.tunnel import Tunnel, epoch_of, is_reply

USABLE_SHARE = 0.95  # of the latency; the rest covers delay that no node could measure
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
        self, context: Context, flow: bytes, tunnel: Tunnel, link: Link, hops: int, now: float
    ) -> None:
        super().__init__(context, flow, tunnel, link, hops, now)
        self.id = int.from_bytes(epoch_of(flow))
        self._is_reply = is_reply(flow)
        self._decoder = Decoder()
        self._sequencer = Sequencer(0, tunnel.config.ordered, MAX_MESSAGE_BYTES)
        self._places: dict[Block, _Place] = {}
        self._fresh_from: float = math.inf  # rows from here on are younger than this destination
        self._joined_at_row = 0
        self._join_ends = math.inf

    def step(self, now: float) -> None:
        super().step(now)
        if now >= self._join_ends:
            self._join_ends = math.inf
            self._give_up(self._joined_at_row)
        self.deadline = min(self.deadline, self._next_expiry, self._join_ends)

    def set_order(self, ordered: bool) -> None:
        self._sequencer.ordered = ordered

    def _usable(self, lifetime: float) -> float:
        return USABLE_SHARE * lifetime

    def _check(self, description: wire.Description) -> None:
        window = Window.unpack(description.window)
        if not window.is_sound or window.sources > description.size:
            raise wire.MalformedError("a block's window is out of range")

    def _on_block(self, block: Block, now: float) -> None:
        joining = not self._sequencer.next_row
        window = self._window(block)
        self._places[block] = _Place(window, block.packed, window.first_row + window.sources)
        self._give_up(window.first_row - window.alive)
        self.deadline = min(self.deadline, self._next_expiry)

        started = self.tunnel.started
        if block.born < started:
            self._give_up(window.first_row)
        elif block.born < started + block.description.lifetime:
            self._fresh_from = min(self._fresh_from, window.first_row)
            if joining:
                self._joined_at_row, self._join_ends = window.first_row, now + JOINING_PATIENCE
        else:
            self._fresh_from = min(self._fresh_from, window.first_row - window.alive)

    def _window(self, block: Block) -> Window:
        window = Window.unpack(block.description.window)
        near = self._sequencer.next_row or FIRST_LAP + window.first_row
        return window._replace(first_row=unwrap(window.first_row, near))

    def _on_rows(
        self, block: Block, batches: list[HeldBatch], rows: list[bytes], flags: int, now: float
    ) -> None:
        block.release_rows()  # the decoder keeps what it needs
        place = self._places[block]
        if place.packed is not block.packed:
            place.window, place.packed = self._window(block), block.packed
            place.end_row = place.window.first_row + place.window.sources
        window, batch_size, step = place.window, block.batch_size, len(block.batches)
        messages = []
        for batch, row in zip(batches, rows, strict=True):
            coefficients, payload = row[:batch_size].rstrip(b"\0"), row[batch_size:]
            positions = range(batch.index, len(coefficients) * step, step)
            if not block.size:
                place.end_row = max(place.end_row, window.first_row + positions[-1] + 1)
            for number, source_row in self._decoder.add(
                window, block.number, positions, coefficients, payload
            ):
                messages += self._sequencer.add(number, source_row, withhold=number < self._fresh_from)
        self._deliver(messages)

    def _on_retired(self, block: Block) -> None:
        self._give_up(self._places.pop(block).end_row)

    def _give_up(self, before_row: int) -> None:
        self._deliver(self._sequencer.give_up(before_row))
        self._decoder.forget(self._sequencer.next_row)

    def _deliver(self, messages: list[bytes]) -> None:
        counters, sequencer = self.tunnel.counters, self._sequencer
        if run := list(messages):
            counters.delivered += len(run)
            counters.delivered_bytes += sum(map(len, run))
            self._context.deliveries.append(Delivery(self.tunnel.name, self.id, run, self._is_reply))
        counters.lost += sequencer.lost
        sequencer.lost = 0

    def _path(self, now: float) -> wire.Path:
        return wire.Path(arriving=self._tally.arriving, spread=self._tally.spread)
