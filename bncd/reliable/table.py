"""All the reliable streams of one tunnel: it finds each message's stream, and lets the streams take turns."""

from __future__ import annotations

from collections import Counter, OrderedDict, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Generic, Protocol, TypeVar

from bncd.protocol.config import Priority
from bncd.protocol.context import Entropy
from bncd.protocol.lane import RELIABLE, Lane
from bncd.protocol.timers import Timer, Timers
from bncd.reliable.buffers import Memory
from bncd.reliable.carrier import Allowance, Carrier, Way
from bncd.reliable.messages import ID_BYTES, Ending, Reason, Segment, decode, encode
from bncd.reliable.stream import STAMPS_PER_SECOND, Stream

MAX_ENDED = 16_384  # streams whose end is remembered, to answer a far end that has missed it
SPARSE_BYTES = 1024  # a stream with less than this on its way need not wait for its turn
STARVED_REFILLS = 32  # after which streams that have found no room send one piece all the same


class Application(Protocol):
    def read(self, most: int) -> bytes | None:
        """The next bytes to send, none at their end, or None if there are none yet."""


App = TypeVar("App", bound=Application)


@dataclass(slots=True, eq=False)
class _Entry(Generic[App]):
    stream: Stream
    application: App
    timer: Timer
    has_more: bool = False  # its application filled the last piece


class StreamTable(Generic[App]):
    """An application reads its stream's `incoming`, and closes the stream once that is complete or has ended.

    It calls `attend` whenever it has changed its stream, or has new bytes to send.
    """

    def __init__(
        self,
        carrier: Carrier,
        timers: Timers,
        memory: Memory,
        entropy: Entropy,
        now: float,
        most_ended: int = MAX_ENDED,
    ) -> None:
        self.resent_bytes = 0
        self._drops: Counter[str] = Counter()
        self._carrier, self._timers, self._memory, self._entropy = carrier, timers, memory, entropy
        self._started, self._most_ended = now, most_ended
        self._entries: dict[int, _Entry[App]] = {}
        self._ended: OrderedDict[int, Reason] = OrderedDict()
        # The streams that may have data, in the order of their turns.
        self._turns: dict[tuple[Priority, Way], dict[_Entry[App], None]] = defaultdict(dict)
        self._served_at: dict[tuple[Priority, Way], float] = {}
        self._woken: dict[_Entry[App], None] = {}  # those that may have data, and have yet to queue for it
        self._sending = timers.new(self._send)

    @property
    def is_full(self) -> bool:
        return self._memory.free_streams <= 0

    def open(self, way: Way, request: bytes, application: App, now: float) -> Stream:
        """Call it only while the table is not full. Bytes may be sent at once, before any answer."""
        number = int.from_bytes(self._entropy(ID_BYTES))
        stream = Stream(number, way, request, self._memory, now, is_opener=True)
        self._add(stream, application, now)
        return stream

    def receive(
        self, messages: list[bytes], way_back: Way, answer: Callable[[Stream], App | Reason], now: float
    ) -> list[App]:
        """Returns the applications that have news. `answer` gives one for a new stream, or turns it down."""
        touched: dict[_Entry[App], None] = {}
        for data in messages:
            try:
                message = decode(data)
                if entry := self._entries.get(message.stream) or self._admit(message, way_back, answer, now):
                    self._take(entry.stream, message, way_back, now)
                    touched[entry] = None
            except ValueError:
                self._drops["malformed"] += 1
        for entry in touched:
            self.attend(entry.stream, now)
        return [entry.application for entry in touched]

    def attend(self, stream: Stream, now: float) -> None:
        if stream.ending is None:
            entry = self._entries[stream.id]
            self._woken[entry] = None
            self._sending.by(now)

    def close(self, stream: Stream, reason: Reason, now: float) -> None:
        """Frees the stream, and tells the far end unless that knows already."""
        entry = self._entries.pop(stream.id)
        entry.timer.stop()
        if stream.ending is None and (reason is not Reason.FINISHED or stream.owes_report):
            self._say(Ending(stream.id, reason), stream.way, now)
        stream.end(reason)
        stream.incoming.clear()
        self._memory.charge(streams=-1)
        self._remember(stream.id, reason)

    def take_drops(self) -> Counter[str]:
        """The messages that were dropped since the last call, by reason."""
        drops, self._drops = self._drops, Counter()
        return drops

    def stop(self) -> None:
        """Call it once all streams are closed."""
        self._sending.stop()

    def _add(self, stream: Stream, application: App, now: float) -> _Entry[App]:
        timer = self._timers.new(partial(self._report, stream))
        entry = self._entries[stream.id] = _Entry(stream, application, timer)
        self._memory.charge(streams=1)
        self.attend(stream, now)
        return entry

    def _admit(
        self, message: Segment | Ending, way_back: Way, answer: Callable[[Stream], App | Reason], now: float
    ) -> _Entry[App] | None:
        if isinstance(message, Ending):
            if message.stream not in self._ended:  # it may have overtaken the opening
                self._remember(message.stream, message.reason)
            return None
        outcome: App | Reason
        if message.stream in self._ended:
            outcome = self._ended[message.stream]
        elif not message.opening or message.opening.age > (now - self._started) * STAMPS_PER_SECOND:
            outcome = Reason.FORGOTTEN  # an earlier run of this node may have passed its first bytes on
        else:
            stream = Stream(
                message.stream, way_back, message.opening.request, self._memory, now, is_opener=False
            )
            outcome = answer(stream)
            if not isinstance(outcome, Reason):
                return self._add(stream, outcome, now)
        self._remember(message.stream, outcome)
        self._say(Ending(message.stream, outcome), way_back, now)
        return None

    def _take(self, stream: Stream, message: Segment | Ending, way_back: Way, now: float) -> None:
        if stream.ending is not None:
            return
        if isinstance(message, Ending):
            stream.end(message.reason)
            return
        if isinstance(stream.way, int) and isinstance(way_back, int):  # a source may begin a new flow
            stream.follow(way_back)
        if not stream.receive(message, now):
            self._drops["no_buffer"] += 1

    def _remember(self, number: int, reason: Reason) -> None:
        self._ended[number] = reason
        if len(self._ended) > self._most_ended:
            self._ended.popitem(last=False)

    # Sending

    def _send(self, now: float) -> None:
        woken, self._woken = self._woken, {}
        for entry in woken:
            self._send_sparse(entry, now)
            stream = entry.stream
            self._turns[Priority.NORMAL if stream.priority is None else stream.priority, stream.way][
                entry
            ] = None
        for priority, way in sorted(self._turns, key=lambda key: key[0]):
            self._take_turns(priority, way, now)
        for entry in woken:
            self._set_timer(entry)

    def _send_sparse(self, entry: _Entry[App], now: float) -> None:
        """Lets a key press or a request pass the downloads that fill its way."""
        stream = entry.stream
        if stream.ending is None and not entry.has_more and stream.outgoing.unconfirmed < SPARSE_BYTES:
            room, piece_bytes, lifetime, _ = self._allowance(stream, now)
            while (room <= 0 or self._turns) and (most := SPARSE_BYTES - stream.outgoing.unconfirmed) > 0:
                if not self._send_piece(entry, min(most, piece_bytes), lifetime, now):
                    break

    def _take_turns(self, priority: Priority, way: Way, now: float) -> None:
        key, turns = (priority, way), self._turns[priority, way]
        room, piece_bytes, lifetime, refill_seconds = self._carrier.allowance(way, priority, now)
        if now - self._served_at.setdefault(key, now) > STARVED_REFILLS * refill_seconds:
            room = max(room, 1)
        while turns and (room > 0 or next(iter(turns)).stream.ending is not None):
            entry = next(iter(turns))
            del turns[entry]
            if size := self._send_piece(entry, piece_bytes, lifetime, now):
                room -= size
                turns[entry], self._served_at[key] = None, now
        if turns:
            self._sending.by(now + refill_seconds)
        else:
            del self._turns[key], self._served_at[key]

    def _send_piece(self, entry: _Entry[App], most: int, lifetime: float, now: float) -> int:
        """Returns the size of the message, or 0 if the stream has nothing that it may send."""
        stream = entry.stream
        if stream.ending is not None:
            return 0
        segment = stream.resend(most, lifetime, now)
        if segment and segment.piece:
            self.resent_bytes += len(segment.piece.data)
        else:
            most = min(most, stream.outgoing.room)
            data = entry.application.read(most) if most else None
            entry.has_more = len(data or b"") == most
            if data is None:
                return 0
            segment = stream.send(data, lifetime, now)
        message = encode(segment)
        self._carrier.send(stream.way, Lane(2 * stream.id, stream.priority, RELIABLE), message, now)
        self._set_timer(entry)
        return len(message)

    def _set_timer(self, entry: _Entry[App]) -> None:
        if entry.stream.ending is None:
            entry.timer.by(entry.stream.due)

    def _report(self, stream: Stream, now: float) -> None:
        if stream.ending is None and now >= stream.due:
            self._say(stream.report(self._allowance(stream, now).lifetime, now), stream.way, now)
        self._set_timer(self._entries[stream.id])

    def _say(self, message: Segment | Ending, way: Way, now: float) -> None:
        """It has a lane of its own, so that it waits behind no data."""
        self._carrier.send(way, Lane(2 * message.stream + 1, None, RELIABLE), encode(message), now)

    def _allowance(self, stream: Stream, now: float) -> Allowance:
        return self._carrier.allowance(stream.way, stream.priority, now)
