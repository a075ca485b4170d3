"""A link's control packets: what is in them, when one is due, and what their receipts confirm.

Each begins with a receipt, and then holds a report and frames of the outbox. A packet that leaves for one
reason thus serves all the others. A probe is such a packet that calls for a report, because one is overdue or
to keep an idle link alive.

Unlike QUIC's, the probe timeout does not double. A probe is usually lost to the link and not to congestion,
and doubling raised the median delay of sparse traffic on four harsh hops from 50 to 210 ms.
"""

from __future__ import annotations

import math
from collections import deque

from bncd.protocol import wire
from bncd.protocol.link.interfaces import LinkEstimate
from bncd.protocol.link.measurements import CONTROL_PACKET_BYTES, CONTROL_SHARE, Measurements
from bncd.protocol.link.outbox import Entry, Outbox
from bncd.protocol.link.reporter import Reporter
from bncd.protocol.link.sent import SentPackets
from bncd.protocol.link.state import Liveness, State
from bncd.protocol.session.inbound import Inbound
from bncd.protocol.timers import Action
from bncd.protocol.wire import receipts
from bncd.protocol.wire.frames import unpack_fields
from bncd.protocol.wire.receipts import RECEIPT_BITS, RECEIPT_BYTES, SERIAL_COUNT

KEEPALIVE_MARGIN = 0.15  # a flow's own frames come about as often as a keepalive, and then serve as one
LONGEST_VOUCHED = 30.0  # without a packet of the link's own; announcements may cross where those do not
OVERDUE = 1.25  # times the usual wait for an answer
GRANULARITY = 0.005  # what two busy hosts add to that, and the least time between probes
BACKOFF = 1 / 12  # of the silence so far, so a dead link gets few probes and a burst of loss gets many
SLOWEST_WITH_DATA = 0.025  # between probes, which bounds how long a link that is back goes unnoticed
DATA_SECONDS = 1.0  # after the last data; from then on, half a keepalive is soon enough
# A radio spends about 10 ms on a probe that nobody hears, and all its other neighbours wait meanwhile.
RADIO_BACKOFF, RADIO_QUICKEST, RADIO_SLOWEST = 1 / 4, 0.025, 0.2
# In a crowd, silence is likely a queue that probes would lengthen, unless the link is known to lose packets.
CROWD_BACKOFF, LOSS_POWER = 1.0, 5
INSISTING_PROBES = 8  # unanswered in a row, after which the peer is asked to repeat its answers
RECEIPT_WAIT = 0.1  # for a packet that leaves anyway; data carries a receipt at most twice in this time
COPY_SPACING = 0.03  # on a one-way link
BURST_BYTES = 600  # of probes and frames, beyond their share of the link
MAX_FLIGHTS = 256  # packets that await a receipt; what an older one held is simply sent again


class Control:
    def __init__(
        self, outbox: Outbox, reporter: Reporter, sent: SentPackets, liveness: Liveness, wake: Action
    ) -> None:
        self._wake = wake
        self._made_at = liveness.heard_at
        self.heard: Inbound | None = None  # the peer's packets, which the reports are about
        self.probe_at = math.inf  # from when a control packet is a probe
        self.faded_at = math.inf  # from when a short link's silence looks like a fade
        self.stalls_at = math.inf  # the same on a radio, where only probes and reports then leave
        self.piggyback_at = math.inf  # from when data may have something to carry
        self.probes = 0  # since the last answer
        self._outbox, self._reporter, self._sent, self._liveness = outbox, reporter, sent, liveness
        # Each packet's serial, the frames of the outbox in it, and the number of its report or -1.
        self._flights: deque[tuple[int, list[Entry], int]] = deque(maxlen=MAX_FLIGHTS)
        self._serial = 0
        self._latest = self._arrived = 0  # the peer's latest serial, and a bit for it and each before it
        self._receipt_due = self._receipt_piggyback_at = math.inf  # in a packet of its own, and on data
        self._urgent: Entry | None = None  # the latest, whose copies go between runs of data
        self._copy_due, self._wanted_at = math.inf, -math.inf
        self._receipt_sent_at = self._free_at = self._probed_at = self._next_probe_at = -math.inf

    def configure(
        self, path: Measurements, link: LinkEstimate, keepalive: float, wait: float, turns: float
    ) -> None:
        """`keepalive` is infinite where the peer keeps the link alive. `wait` is wanted of reports.

        `turns` is how long other senders may hold up an answer.
        """
        self._granularity, self._is_crowded = GRANULARITY + turns, turns > 0
        self._path, self._link, self._wait_ms = (
            path,
            link,
            min(math.ceil(wait * 1000), receipts.LONGEST_WAIT_MS),
        )
        self._fade_seconds, self._spacing = path.fade_seconds(wait), path.control_spacing
        self._quickest = max(RADIO_QUICKEST, self._spacing)
        if not link.has_feedback:
            self._receipt_piggyback_at = self._receipt_due = math.inf
        self._idle_seconds = keepalive + KEEPALIVE_MARGIN if link.has_feedback else math.inf

    def follow(self, heard: Inbound | None) -> None:
        self.heard = heard

    def restart(self, now: float) -> None:
        """Starts over for a peer that knows nothing of the link so far."""
        self._arrived = 0
        self._outbox.restart(now)

    def on_keys(self) -> None:
        """Lets the next probe leave at once, since a handshake has shown that the peer is back."""
        self._probed_at = self._next_probe_at = -math.inf

    def hurry(self, now: float) -> None:
        """Probes for a while as often as if the link had data."""
        self._wanted_at = now
        self._next_probe_at = min(self._next_probe_at, now)
        self._wake(now)

    def due(self, tick: float) -> float:
        """Returns when a control packet is due. A report leaves a tick early, and so never a tick late."""
        sent, outbox, reporter = self._sent, self._outbox, self._reporter
        if self._urgent or outbox.due < math.inf:
            self.piggyback_at = -math.inf
        else:
            self.piggyback_at = min(
                self._receipt_piggyback_at, reporter.due - reporter.wait / 2 - GRANULARITY
            )
        if sent.unanswered_since < math.inf:
            # The round trip may have been measured on small packets, which a slow link passes much sooner.
            sending = sent.awaited_bytes * self._link.byte_time
            timeout = sending + OVERDUE * self._path.answer_seconds + self._granularity
            self.faded_at = max(sent.unanswered_since, sent.answered_at) + sending + self._fade_seconds
            if self._path.is_radio:  # answers that only come late show a queue, which a probe would lengthen
                self.stalls_at, next_probe_at = self.faded_at, self._next_probe_at
                if self._liveness.heard_at > self._probed_at:  # the fade may be over
                    next_probe_at = min(next_probe_at, self._probed_at + self._quickest)
                self.probe_at = max(self.faded_at, next_probe_at, self._free_at)
            else:
                self.stalls_at = math.inf
                self.probe_at = max(sent.unanswered_since + timeout, self._next_probe_at, self._free_at)
        else:
            self.faded_at = self.stalls_at = math.inf
            self.probe_at = max(sent.asked_at, self._made_at) + self._idle_seconds
            if self.heard and self._liveness.vouched_until > sent.asked_at:
                vouched_until = self._liveness.vouched_until + self._idle_seconds
                checked_until = self.heard.highest_at + LONGEST_VOUCHED
                self.probe_at = max(self.probe_at, min(vouched_until, checked_until))
        if sent.answered_at >= self._probed_at:
            self.probes = 0
        # While nothing is answered, only the probes repeat frames.
        frames_at = min(outbox.due, self._copy_due, math.inf if self.probes else outbox.retry_at)
        if self._probed_at >= self.stalls_at:
            frames_at = math.inf
        return min(self.probe_at, max(frames_at, self._free_at), reporter.due - tick, self._receipt_due)

    def note_probe(self, data_sent_at: float, least_interval: float, now: float) -> None:
        """Notes that a probe leaves now, which may be data."""
        link, silence = self._link, self._sent.silence(now)
        if self._path.is_radio:
            interval, slowest = max(RADIO_BACKOFF * silence, self._quickest), RADIO_SLOWEST
        else:
            interval, slowest = BACKOFF * link.surviving * silence, SLOWEST_WITH_DATA
        if self._is_crowded:
            interval = max(interval, CROWD_BACKOFF * link.surviving**LOSS_POWER * silence)
        has_data = now - max(data_sent_at, self._wanted_at) < DATA_SECONDS
        interval = min(interval, slowest if has_data else link.keepalive / 2)
        # Until a link has shown its rate, a long round trip may mean that more probes would only queue.
        unhurried = min(self._path.round_trip.least / 2, CONTROL_PACKET_BYTES / self._path.control_rate)
        least_interval = max(least_interval, unhurried)
        self._next_probe_at = now + max(interval, self._granularity, least_interval)
        self._probed_at = now
        self.probes += self._sent.unanswered_since < now

    def packet(
        self,
        room: int,
        early: float,
        now: float,
        *,
        is_probe: bool = False,
        asks: int = receipts.ASKS_NOTHING,
    ) -> tuple[bytes, bool]:
        """Returns the frames of a control packet, and whether they call for a report.

        A report that is due within `early` seconds has the first claim to the room. Any other only fills it.
        """
        reporter, outbox, report, room = self._reporter, self._outbox, b"", room - RECEIPT_BYTES
        if reporter.due - early <= now:
            report = self._report(room, now)
        frames, entries = b"", []
        # A link that is down gets each new frame and its copies, and otherwise bare probes.
        has_news = min(outbox.due, self._copy_due) < math.inf
        is_dead = self.probes and self._liveness.state is State.DOWN and not has_news
        if min(outbox.due, outbox.retry_at) < math.inf and self._free_at <= now and not is_dead:
            entries = self._take(room - len(report), now, is_probe=is_probe)
            for entry in entries:
                frames += entry.frame
                asks = max(asks, receipts.ASKS_REPORT if entry.is_urgent else receipts.ASKS_RECEIPT)
        self._copy_due = math.inf
        if entries or is_probe:
            self._charge(len(frames), 0 if report and not is_probe else 1, now)
        if not self._link.has_feedback:
            return frames, False
        if is_probe:
            asks = receipts.ASKS_OVERDUE_REPORT if self.probes >= INSISTING_PROBES else receipts.ASKS_REPORT
        if not report and reporter.size <= room - len(frames):
            report = self._report(room - len(frames), now)
        if len(report) > wire.REPORT_BYTES:
            asks = max(asks, receipts.ASKS_FREE_RECEIPT)
        if asks:
            self._serial = (self._serial + 1) % SERIAL_COUNT
            self._flights.append((self._serial, entries, reporter.number - 1 if report else -1))
        return self._receipt(asks, now) + report + frames, asks >= receipts.ASKS_REPORT

    def piggybacked(self, room: int, now: float, *, asks_report: bool) -> bytes:
        """Returns the frames that go in front of a run of data, given the room left in its first packet."""
        reporter, outbox, spare = self._reporter, self._outbox, room - RECEIPT_BYTES
        piggybacked, asks = b"", receipts.ASKS_REPORT if asks_report else receipts.ASKS_NOTHING
        if spare >= reporter.size and reporter.due - reporter.wait / 2 - GRANULARITY <= now:
            piggybacked, _ = self.packet(room, math.inf, now, asks=asks)
        elif outbox.due < math.inf and self._free_at <= now and outbox.has_new_frame(spare):
            piggybacked, _ = self.packet(room, 0.0, now, asks=asks)
        elif (asks or self._receipt_piggyback_at <= now) and spare >= 0:
            piggybacked = self._receipt(asks, now)
        if self._urgent:  # data may be of no use without it, and may outlast the burst that took it
            if outbox.has_copies_left(self._urgent):
                self._copy_due = now
            else:
                self._urgent = None
        return piggybacked

    def on_receipt(self, body: bytes, now: float) -> None:
        """Takes the peer's receipt: what has arrived there, and what the peer asks for."""
        serial, asks, wait_ms, latest, arrived = unpack_fields(receipts.RECEIPT_FIELDS, body)
        flights, reporter, confirmed = self._flights, self._reporter, -1
        while arrived and flights and (age := (latest - flights[0][0]) % SERIAL_COUNT) < SERIAL_COUNT // 2:
            _, entries, report = flights.popleft()
            if arrived >> age & 1:
                confirmed = max(confirmed, report)
                if entries:
                    self._outbox.forget(entries)
                    self._wake(now)
        if confirmed >= 0:
            reporter.confirm(confirmed)
        if wait_ms != reporter.wanted_wait_ms:
            reporter.set_wait(wait_ms, now)
        if not asks or not self._link.has_feedback:
            return

        if (age := (self._latest - serial) % SERIAL_COUNT) < RECEIPT_BITS and self._arrived:
            self._arrived |= 1 << age
        else:
            ahead = min((serial - self._latest) % SERIAL_COUNT, RECEIPT_BITS)
            self._latest, self._arrived = serial, (self._arrived << ahead | 1) % (1 << RECEIPT_BITS)
        self._receipt_piggyback_at = self._receipt_sent_at + RECEIPT_WAIT / 2
        if asks == receipts.ASKS_RECEIPT:
            self._receipt_due = min(self._receipt_due, now + RECEIPT_WAIT)
            self._wake(now)
        elif asks == receipts.ASKS_REPORT:
            reporter.ask_soon(now)
        elif asks == receipts.ASKS_OVERDUE_REPORT:
            reporter.on_overdue(now)

    def _receipt(self, asks: int, now: float) -> bytes:
        self._receipt_piggyback_at = self._receipt_due = math.inf
        self._receipt_sent_at = now
        fields = receipts.RECEIPT_FIELDS.pack(self._serial, asks, self._wait_ms, self._latest, self._arrived)
        return receipts.RECEIPT_HEADER + fields

    def _report(self, room: int, now: float) -> bytes:
        if self.heard and self._link.has_feedback:
            return self._reporter.report(self.heard, self._liveness.bytes, room, now)
        self._reporter.cancel()
        return b""

    def _take(self, room: int, now: float, *, is_probe: bool) -> list[Entry]:
        timeout = OVERDUE * self._path.answer_seconds + self._granularity
        timeouts = (timeout, timeout + RECEIPT_WAIT) if self._link.has_feedback else (COPY_SPACING,) * 2
        entries = self._outbox.take(room, timeouts, now, resend=is_probe)
        for entry in entries:
            if entry.is_urgent and entry.sendings == 1:
                self._urgent = entry
        return entries

    def _charge(self, frame_bytes: int, packets: int, now: float) -> None:
        """Keeps probes and frames to a share of the link, and to what it has shown that it carries.

        Frames that go with a report which is due anyway cost no packet of their own.
        """
        link, size = self._link, frame_bytes + packets * CONTROL_PACKET_BYTES
        seconds = (packets * link.packet_time + size * link.byte_time) / CONTROL_SHARE
        seconds = max(seconds, size / self._path.control_rate if link.has_feedback else 0.0)
        self._free_at = max(self._free_at, now - seconds * BURST_BYTES / size) + seconds
        self._free_at = max(self._free_at, now + packets * self._spacing) if self._spacing else self._free_at
