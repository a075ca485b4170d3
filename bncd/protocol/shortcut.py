"""A busy relay's shortcut over lossless links: pass packets on now, and keep the books later.

Each wake-up finds the caches cold, so its cost follows the amount of code that it runs. While packets
arrive without a gap there is nothing to decide, and they are only resealed. Anything else ends the
shortcut; its packets then take the usual way in one run, marked as sent, so top-ups work as ever.
"""

from __future__ import annotations

import struct

from cryptography.exceptions import InvalidTag

from bncd.protocol import wire
from bncd.protocol.config import Route
from bncd.protocol.dispatcher import Dispatcher
from bncd.protocol.gate import Session
from bncd.protocol.relay import Relay
from bncd.protocol.reporter import BUSY_WAIT
from bncd.protocol.sealing import HEADER_BYTES, LAST_COUNTER, NONCE_START, OVERHEAD

LONGEST = 1.15 * BUSY_WAIT  # the next hop's report usually ends it sooner
MAX_PACKETS = 4096

_COUNTER = struct.Struct("!I")
_NEEDED_FIELDS = struct.Struct("!BH8s21xBH")  # of a data frame: type, length, flow, flags, age
_FLAGS_AND_AGE = struct.Struct("!BH")
_FLAGS_AT = wire.ROW_AT - _FLAGS_AND_AGE.size


class Shortcut:
    def __init__(self, relay: Relay, session: Session, onward: Route, now: float, ahead: float) -> None:
        self.ends_at = now + LONGEST
        self._ahead = ahead
        self.route = relay.link.route
        self._relay, self._session, self._onward = relay, session, onward
        self._counter = session.arrivals.highest + 1  # of the packet that must come next
        self._frames: list[bytes] = []
        self._ticks: list[tuple[float, int]] = []  # when packets were passed on, and how many

    @classmethod
    def open(cls, relay: Relay, now: float, ahead: float) -> Shortcut | None:
        """None unless both links are lossless and nothing waits to be sent."""
        inward, outflow = relay.link, relay.outflow
        onward, session = outflow.link, inward.reporter.session
        at_ease = relay.is_lossless and outflow.outlook.mends and not outflow.has_work
        if not at_ease or not inward.reporter.is_busy or not session or not onward.route:
            return None
        if max(session.arrivals.highest, onward.handshake.sealer.counter) > LAST_COUNTER - 2 * MAX_PACKETS:
            return None
        return cls(relay, session, onward.route, now, ahead)

    def forward(self, packets: list[bytes], now: float, outgoing: list[tuple[bytes, Route]]) -> int:
        """Pass on packets from the start of the list for as long as all is usual, and say how many."""
        relay, session, frames = self._relay, self._session, self._frames
        link = relay.outflow.link
        pacer, seal, delay_ms = link.pacer, link.handshake.sealer.seal, int(link.delay * 1000)
        free_at, until = max(pacer.free_at, now - pacer.catch_up), now + self._ahead
        before = len(frames)
        for packet in packets[: MAX_PACKETS - before]:
            if packet[:HEADER_BYTES] != session.prefix + _COUNTER.pack(self._counter) or free_at > until:
                break
            try:
                frame = session.decrypt(packet[NONCE_START:HEADER_BYTES], packet[HEADER_BYTES:], None)
                kind, length, flow, flags, age_ms = _NEEDED_FIELDS.unpack_from(frame)
            except (InvalidTag, struct.error):
                break
            size, age_ms = length + wire.FRAME_HEADER.size, age_ms + delay_ms
            usual = kind == wire.DATA and flow == relay.flow and flags & wire.HOPS_MASK == relay.hops - 1
            if not usual or size != len(frame) or size > link.frame_bytes or age_ms > 0xFFFF:
                break
            fields = _FLAGS_AND_AGE.pack(relay.hops | wire.TOPS_UP, age_ms)
            outgoing.append((seal(frame[:_FLAGS_AT] + fields + frame[wire.ROW_AT :]), self._onward))
            frames.append(frame)
            free_at += pacer.packet_time + (size + link.overhead) * pacer.byte_time
            self._counter += 1
        if count := len(frames) - before:
            pacer.free_at = free_at
            self._ticks.append((now, count))
        return count

    def close(self, dispatcher: Dispatcher, now: float) -> None:
        """Account for all that was passed on, as received and as sent."""
        if not self._frames:
            return
        inward, outflow, frames = self._relay.link, self._relay.outflow, self._frames
        first_at, last_at = self._ticks[0][0], self._ticks[-1][0]
        self._session.arrivals.record_run(len(frames), last_at)
        inward.count_arrivals([len(frame) + OVERHEAD for frame in frames], last_at)
        dispatcher.dispatch(inward, frames, first_at)  # so that no block seems younger than it is
        inward.reporter.due = now

        batches, start = outflow.take_as_sent(), 0
        counter = outflow.link.handshake.sealer.counter - len(frames)
        for sent_at, count in self._ticks:
            run = slice(start, start + count)
            outflow.link.account_for_data(counter + start, frames[run], outflow, batches[run], sent_at)
            start += count
