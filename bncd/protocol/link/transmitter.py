"""Seals, counts and records all that leaves by a link."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Hashable
from typing import Any

from bncd.protocol import wire
from bncd.protocol.config import Route
from bncd.protocol.context import Context
from bncd.protocol.link.interfaces import LeavingFlow, Run
from bncd.protocol.link.sent import SentPackets
from bncd.protocol.session.session import Session

SEQUENCE_SHOWN = 128  # packets, on the status page
UNKNOWN_HEADER_BYTES = 48  # IPv6's and UDP's


class Transmitter:
    def __init__(self, context: Context, session: Session[Any], sent: SentPackets) -> None:
        self.packets = self.bytes = self.data_packets = self.recoded = 0
        self.handshake_bytes = 0  # which no report counts
        self.data_sent_at = -math.inf
        self._context, self._session, self._sent = context, session, sent
        self._sequence: deque[Hashable] = deque(maxlen=SEQUENCE_SHOWN)
        self.aim(None, has_feedback=False, is_clean=False)

    @property
    def last_sequence(self) -> tuple[int, ...]:
        """The batch of each of the latest data packets, numbered from 0."""
        numbers = {batch: number for number, batch in enumerate(dict.fromkeys(self._sequence))}
        return tuple(numbers[batch] for batch in self._sequence)

    def aim(self, route: Route | None, *, has_feedback: bool, is_clean: bool) -> None:
        self.header_bytes = route.header_bytes if route else UNKNOWN_HEADER_BYTES
        self.overhead = self.header_bytes + wire.PACKET_OVERHEAD
        self._has_feedback, self._is_clean = has_feedback, is_clean

    def send_data(self, flow: LeavingFlow, run: Run, route: Route, now: float) -> None:
        frames, batches, size, _, recoded, _ = run
        first, count = self._session.counter, len(frames)
        self._context.send(self._session.seal(frames, now), route, self._is_clean)
        self.packets += count
        self.data_packets += count
        self.recoded += recoded
        self.bytes += size + self.overhead * count
        self.data_sent_at = now
        self._sequence += batches
        if self._has_feedback:
            self._sent.record(
                (first, first + count - 1, now, self.bytes, size // count + self.overhead, flow, batches),
                True,
            )

    def send_control(self, frames: bytes, route: Route, now: float, *, asks: bool) -> None:
        """Sends one packet of control frames. `asks` says whether they call for a report."""
        counter = self._session.counter
        self._context.send(self._session.seal([frames], now), route)
        self.packets += 1
        self.bytes += len(frames) + self.overhead
        if self._has_feedback:
            self._sent.record((counter, counter, now, self.bytes, 0, None, []), asks)

    def send_handshake(self, packet: bytes, route: Route) -> None:
        self._context.send([packet], route)
        self.packets += 1
        self.handshake_bytes += len(packet) + self.header_bytes
