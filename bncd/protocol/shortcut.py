"""A busy relay's shortcut over lossless links: pass packets on now, and keep the books later.

Each wake-up finds the caches cold, so its cost follows the amount of code that it runs. While packets
arrive without a gap there is nothing to decide, and they are only resealed. Anything else ends the
shortcut; its packets then take the usual way in one run, marked as sent, so top-ups work as ever.
"""

from __future__ import annotations

from itertools import repeat

from cryptography.exceptions import InvalidTag

from bncd.protocol import _native
from bncd.protocol.config import Route
from bncd.protocol.dispatcher import Dispatcher
from bncd.protocol.gate import Session
from bncd.protocol.relay import Relay
from bncd.protocol.reporter import BUSY_WAIT
from bncd.protocol.sealing import LAST_COUNTER, OVERHEAD

LONGEST = 1.15 * BUSY_WAIT  # the next hop's report usually ends it sooner
MAX_PACKETS = 4096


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

    @property
    def has_passed(self) -> bool:
        """Some packets, which the next hop has yet to confirm."""
        return bool(self._frames)

    def forward(self, packets: list[bytes], now: float, outgoing: list[tuple[bytes, Route]]) -> int:
        """Pass on packets from the start of the list for as long as all is usual, and say how many."""
        relay, session = self._relay, self._session
        link = relay.outflow.link
        pacer = link.pacer
        try:
            frames = _native.open_run(session.decrypt, session.prefix, self._counter, packets)
        except InvalidTag:
            return 0
        onward = _native.restamp_run(frames, relay.flow, relay.hops, int(link.delay * 1000), link.frame_bytes)
        count = len(onward)
        seconds = pacer.cost(sum(map(len, onward)) + count * link.overhead, count)
        free_at = max(pacer.free_at, now - pacer.catch_up) + seconds
        if not count or free_at > now + self._ahead + pacer.slot or len(self._frames) + count > MAX_PACKETS:
            return 0

        outgoing += zip(link.handshake.sealer.seal_all(onward), repeat(self._onward))
        pacer.free_at = free_at
        self._counter += count
        self._frames += frames[:count]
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
