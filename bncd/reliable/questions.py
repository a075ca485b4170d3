"""Members' questions to each other. Each is a reliable stream in the tunnel that every member has.

The stream's request is the question, and all that comes back is the answer. An answer travels as a reply, so
it can reach nobody but the member that has proved itself to be the asker.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from functools import partial

from bncd.protocol.config import STATUS_TUNNEL
from bncd.protocol.context import Entropy
from bncd.protocol.node import Node
from bncd.protocol.status import Delivery
from bncd.protocol.timers import Timer
from bncd.protocol.wire.rules import Service
from bncd.reliable.buffers import Memory
from bncd.reliable.carrier import TunnelCarrier
from bncd.reliable.messages import Reason
from bncd.reliable.stream import Stream
from bncd.reliable.table import StreamTable

TIMEOUT = 20.0  # seconds from a question to the end of its answer
MAX_ANSWER_BYTES = 512 << 10
MAX_ASKING, MAX_ANSWERING, MAX_ANSWERING_EACH = 32, 16, 4  # at once; the last is for one asker
# An asker pays for each answer in time, and is turned down while it owes more than the last of these.
ANSWER_SECONDS, BYTES_PER_SECOND, MOST_OWED = 0.2, 50_000, 4.0
SHARED_BYTES, ENDS_REMEMBERED = 4 << 20, 256  # a question that is taken twice does no harm

OUTCOMES = ("answered", "forbidden", "busy", "failed")
_OUTCOME_OF = {Reason.FINISHED: "answered", Reason.FORBIDDEN: "forbidden", Reason.FULL: "busy"}

Answer = bytes | Reason  # the second says why there is none
Respond = Callable[[Answer, float], None]  # also takes the time


class _Exchange:
    """One end of one question."""

    def __init__(self, member: str, on_answer: Callable[[Answer], None] | None) -> None:
        """Only the asker's end has `on_answer`."""
        self.member, self.on_answer = member, on_answer
        self.received = bytearray()
        self._unsent = bytearray() if on_answer else None

    def say(self, answer: bytes) -> None:
        self._unsent = bytearray(answer)

    def read(self, most: int) -> bytes | None:
        if self._unsent is None:
            return None
        piece = bytes(self._unsent[:most])
        del self._unsent[:most]
        return piece

    def collect(self, stream: Stream, now: float) -> None:
        piece = stream.incoming.peek(stream.incoming.readable)
        self.received += piece
        stream.consume(len(piece), now)

    @property
    def is_overlong(self) -> bool:
        return len(self.received) > (MAX_ANSWER_BYTES if self.on_answer else 0)


class Questions:
    def __init__(self, node: Node, entropy: Entropy, wake: Callable[[], None], now: float) -> None:
        """`wake` has the node polled soon."""
        self.asked: Counter[str] = Counter()  # by outcome, as is the next
        self.taken: Counter[str] = Counter()
        self._node, self._wake = node, wake
        carrier, memory = TunnelCarrier(node, STATUS_TUNNEL), Memory(SHARED_BYTES)
        self._streams: StreamTable[_Exchange] = StreamTable(
            carrier, node.timers, memory, entropy, now, most_ended=ENDS_REMEMBERED
        )
        self._open: dict[_Exchange, tuple[Stream, Timer]] = {}
        self._answerers: dict[bytes, Callable[[Respond], None]] = {}  # by question
        self._paid_until: dict[str, float] = {}  # by asker
        node.mesh.on_change(self._give_up_absent)

    def answer_with(self, question: bytes, answerer: Callable[[Respond], None]) -> None:
        """The answerer must return first, and call what it is given later."""
        self._answerers[question] = answerer

    def ask(self, member: str, question: bytes, on_answer: Callable[[Answer], None], now: float) -> None:
        if sum(each.on_answer is not None for each in self._open) >= MAX_ASKING:
            self.asked["busy"] += 1
            on_answer(Reason.FULL)
            return
        exchange = _Exchange(member, on_answer)
        self._begin(exchange, self._streams.open(member, question, exchange, now), now)
        self._wake()

    def receive(self, delivery: Delivery, now: float) -> None:
        way_back, admit = "" if delivery.is_reply else delivery.flow, partial(self._admit, delivery, now)
        for exchange in self._streams.receive(delivery.messages, way_back, admit, now):
            self._advance(exchange, now)
        self.taken["dropped"] += self._streams.take_drops().total()  # messages, and not whole questions
        self._wake()

    def _admit(self, delivery: Delivery, now: float, stream: Stream) -> _Exchange | Reason:
        asker, access = delivery.origin or "", self._node.access
        if asker not in self._node.mesh.members or stream.request not in self._answerers:
            refusal = Reason.DECLINED
        elif not access.admits(delivery.flow, Service.STATUS):
            access.refuse(delivery.flow, Service.STATUS, 1, now)
            refusal = Reason.FORBIDDEN
        elif self._is_too_busy_for(asker, now):
            refusal = Reason.FULL
        else:
            exchange = _Exchange(asker, None)
            self._begin(exchange, stream, now)
            self._charge(asker, ANSWER_SECONDS, now)
            self._answerers[stream.request](partial(self._respond, exchange))
            return exchange
        self.taken[_OUTCOME_OF.get(refusal, "failed")] += 1
        return refusal

    def _is_too_busy_for(self, asker: str, now: float) -> bool:
        askers = [each.member for each in self._open if not each.on_answer]
        is_full = len(askers) >= MAX_ANSWERING or askers.count(asker) >= MAX_ANSWERING_EACH
        return is_full or self._paid_until.get(asker, now) > now + MOST_OWED

    def _charge(self, asker: str, seconds: float, now: float) -> None:
        self._paid_until = {name: until for name, until in self._paid_until.items() if until > now}
        self._paid_until[asker] = self._paid_until.get(asker, now) + seconds

    def _respond(self, exchange: _Exchange, answer: Answer, now: float) -> None:
        if exchange not in self._open:
            return
        if isinstance(answer, Reason):
            self._end(exchange, answer, now)
        elif len(answer) > MAX_ANSWER_BYTES:
            self._end(exchange, Reason.RESET, now)
        else:
            self._charge(exchange.member, len(answer) / BYTES_PER_SECOND, now)
            exchange.say(answer)
            self._streams.attend(self._open[exchange][0], now)
        self._wake()

    def _begin(self, exchange: _Exchange, stream: Stream, now: float) -> None:
        timer = self._node.timers.new(partial(self._end, exchange, Reason.UNANSWERED))
        timer.set(now + TIMEOUT)
        self._open[exchange] = stream, timer

    def _advance(self, exchange: _Exchange, now: float) -> None:
        stream, _ = self._open[exchange]
        exchange.collect(stream, now)
        if exchange.is_overlong:
            self._end(exchange, Reason.RESET, now)
        elif stream.is_complete:
            self._end(exchange, Reason.FINISHED, now)
        elif stream.ending is not None:
            self._end(exchange, stream.ending, now)

    def _give_up_absent(self, now: float) -> None:
        for exchange in [each for each in self._open if each.member not in self._node.mesh.members]:
            self._end(exchange, Reason.UNREACHABLE, now)

    def _end(self, exchange: _Exchange, reason: Reason, now: float) -> None:
        stream, timer = self._open.pop(exchange)
        timer.stop()
        self._streams.close(stream, reason, now)
        (self.asked if exchange.on_answer else self.taken)[_OUTCOME_OF.get(reason, "failed")] += 1
        if exchange.on_answer:
            exchange.on_answer(bytes(exchange.received) if reason is Reason.FINISHED else reason)
