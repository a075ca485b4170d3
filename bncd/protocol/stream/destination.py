"""A flow that ends here. It hands its rows to the stream's sink, and sends the sink's answers back."""

from __future__ import annotations

import math
from dataclasses import dataclass

from bncd.coding.outer import Window
from bncd.protocol import wire
from bncd.protocol.budget import Account
from bncd.protocol.context import Context
from bncd.protocol.flow.block import Block
from bncd.protocol.flow.inflow import Inflow
from bncd.protocol.latency import USABLE_SHARE, divide_latency
from bncd.protocol.link.link import Link
from bncd.protocol.stream.sink import Sink

CHALLENGE_INTERVAL = 0.05  # links repeat a probe, and one answer serves all its copies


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
        sink: Sink,
        flow_back: bytes,
        link: Link,
        hops: int,
        memory: Account,
        now: float,
    ) -> None:
        super().__init__(context, flow, sink.tunnel, link, hops, memory, now)
        self.sink = sink
        self.flow_back = flow_back  # that retraces this one's way
        self._slot = wire.slot_of(flow)
        self._places: dict[Block, _Place] = {}
        self._acked_at, self._ack_due = -math.inf, math.inf

    @property
    def hop_seconds(self) -> float:
        return divide_latency(self.lifetime, self.link.estimate.delay * self.hops, self.hops).hop

    def on_pin(self, pin: wire.Pin, now: float) -> None:
        super().on_pin(pin, now)
        self.sink.on_pin(pin)

    def take_probe(self, content: bytes, now: float) -> bool:
        if self.sink.believes(content, now):
            return super().take_probe(content, now)
        if self.sink.opener.owes_challenge and now - self._acked_at >= CHALLENGE_INTERVAL:
            self._acknowledge(now)
        return False

    def review(self, now: float) -> None:
        super().review(now)
        if self.sink.opener.waiting_bytes and self.sink.opener.owes_challenge:
            self._acknowledge(now)

    def _on_probe(self, probe: wire.Probe, now: float) -> None:
        self.sink.on_probe(self._slot, probe, now)
        self._acknowledge(now)

    def hand_over(self) -> None:
        """Lets another inflow take over: retiring these blocks then gives up no missing row."""
        self._places.clear()

    def step(self, now: float) -> None:
        self._retire_expired(now)
        if now >= self._ack_due:
            self._acknowledge(now)
        self._set_deadline()

    def _acknowledge(self, now: float) -> None:
        self._acked_at, self._ack_due = now, math.inf
        if self.link.estimate.has_feedback and (answer := self.sink.answer(now)):
            statement = wire.pack_statement(wire.ACK, self.flow_back, 0, answer)
            self.link.repeat(*statement, now, is_urgent=self.is_busy or self.sink.opener.owes_challenge)

    def _set_deadline(self) -> None:
        """Sets the next step: an acknowledgement, or a block's expiry if later rows wait behind a hole."""
        is_waiting = self.sink.sequencer.has_holes and self._expiries
        self.deadline = min(self._expiries[0][0], self._ack_due) if is_waiting else self._ack_due

    def _usable(self, lifetime: float) -> float:
        return USABLE_SHARE * lifetime

    def _check(self, description: wire.Description) -> None:
        window = Window.unpack(description.window)
        if not window.is_sound or window.sources > description.size:
            raise wire.MalformedError("a block's window is out of range")

    def _on_block(self, block: Block, now: float) -> None:
        block.drop_rows()  # the decoder keeps what it needs
        self.sink.on_block(block, self._locate(block).window, now)

    def _locate(self, block: Block) -> _Place:
        window = self.sink.locate(block)
        place = self._places[block] = _Place(window, block.packed, window.first_row + window.sources)
        return place

    def _on_rows(self, block: Block, raised: bytes, rows: list[bytes], flags: int, now: float) -> None:
        place, sink = self._places[block], self.sink
        if place.packed is not block.packed:
            place = self._locate(block)
        end_row = sink.on_rows(self._slot, block, place.window, raised, rows, now)
        if not block.size and end_row > place.end_row:
            place.end_row = end_row
        self._ack_due = self._acked_at + sink.ack_interval if self.probe else math.inf
        self._set_deadline()

    def _on_retired(self, block: Block, now: float) -> None:
        if place := self._places.pop(block, None):
            self.sink.on_expired(place.window, place.end_row, now)

    def _path(self, now: float) -> wire.Path:
        statistics = self._statistics
        return wire.Path(arriving=statistics.arriving, spread=statistics.spread, end=wire.End.REACHED)
