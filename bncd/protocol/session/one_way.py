"""A one-way link has no handshake. Its sender derives a key from a random salt, and keeps offering the salt.

An offer also says when it was made: in which of the sender's runs, and at what time of that run. The receiver
stores how far it has heard each sender, and so knows a recording even after a restart.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from bncd.protocol.config import LinkConfig
from bncd.protocol.context import Context
from bncd.protocol.session.handshake import BACKOFF, FIRST_RETRY
from bncd.protocol.session.keys import Indices, Key, SharedKey, shared_key
from bncd.protocol.session.session import AnyLink, Session
from bncd.protocol.state import LEASE, Mark, State
from bncd.protocol.wire.frames import MalformedError, unpack_fields
from bncd.protocol.wire.packets import MAX_COUNT, NO_INDEX, OFFER, ORIGIN, Facts, Kind, Message

LABEL = b"bncd one way"
SALT_BYTES = 16
# Between the offers that go with data: as a rule, and on a link so slow that they would exceed their share.
USUAL_WAIT, LONGEST_WAIT, LINK_SHARE = 0.1, 0.4, 0.05
OPENING_COPIES = 24  # ahead of the first data, to outlast a burst of loss


class Offer(NamedTuple):
    """An authentic offer, which may be a recording."""

    key: Key
    packet: bytes  # the data packet within it
    peer: Facts
    sender: bytes  # under which its marks are stored
    mark: Mark

    def is_new(self, state: State) -> bool:
        """Whether it is later than all that was taken of its sender, both in time and by the link's counter.

        The time alone would not do, since data that came in one burst may have been sent over seconds.
        """
        taken, own = state.marks.get(self._counter_name), self._counter_mark(self.peer.counter)
        is_spent = taken is not None and taken.run == own.run and own <= taken
        return not is_spent and state.is_new(self.sender, self.mark)

    def note_taken(self, state: State, highest: int, seconds_later: float) -> None:
        """Stores the highest counter that has come, which was so long after this offer."""
        state.note(self.sender, Mark(self.mark.run, self.mark.stamp + int(seconds_later * 1000)))
        if state.marks.get(self._counter_name) != (mark := self._counter_mark(highest)):
            state.put(self._counter_name, mark)

    @property
    def _counter_name(self) -> bytes:
        return self.sender + b"#"

    def _counter_mark(self, counter: int) -> Mark:
        return Mark(int.from_bytes(self.peer.link), counter)

    @classmethod
    def read(cls, shared: SharedKey, message: Message) -> Offer:
        """Raises MalformedError."""
        salt, counter = unpack_fields(OFFER, message.body)
        key, packet = Key(message.call, shared.derive(LABEL, salt), shared), message.body[OFFER.size :]
        content = key.peek(packet, counter % MAX_COUNT)
        if content is None or message.call == NO_INDEX:
            raise MalformedError("an offer's packet is not under its key")
        (run, way), peer = unpack_fields(ORIGIN, content), Facts.unpack(content[ORIGIN.size :])
        return cls(key, packet, peer, shared.disguise(peer.identity + way), Mark(run, peer.stamp))


class OneWaySession(Session[AnyLink]):
    """The two directions know nothing of each other. Either may be unused."""

    def __init__(
        self, context: Context, indices: Indices[Session[AnyLink]], link: AnyLink, settings: LinkConfig
    ) -> None:
        super().__init__(context, indices, link, settings)
        self._salt = b""
        self._first_data_at = self._offer_at = math.inf
        self._heard: tuple[Offer, float] | None = None  # the peer's latest offer, and when it came

    def seal(self, frames: list[bytes], now: float) -> list[bytes]:
        if now >= self._offer_at:
            self._offer_ahead(now)
        return super().seal(frames, now)

    def doubt(self, now: float) -> None:
        """Does nothing, since no answer could come."""

    def hurry(self, interval: float, now: float) -> None:
        """Does nothing, since its key needs no call."""

    def has_sent(self, call: bytes) -> bool:
        return self._sending is not None and self._sending.prefix[1:] == call

    def configure(self, settings: LinkConfig, features: int, now: float, *, is_dialled: bool) -> None:
        super().configure(settings, features, now, is_dialled=is_dialled)
        if self._sending is None or self._sending.shared.key != settings.keys[0]:
            shared, self._salt = shared_key(settings.keys[0]), self._context.entropy(SALT_BYTES)
            self._seal_with(Key(self._indices.unused(), shared.derive(LABEL, self._salt), shared))
            self._first_data_at, self._offer_at = math.inf, now

    def follows(self, offer: Offer, now: float) -> bool:
        """Whether the offer continues a live session, so that the stored marks need not be checked."""
        peer = self.peer
        return (
            bool(peer and offer.peer.stamp >= peer.stamp) and self.is_with(offer.peer) and self.is_fresh(now)
        )

    def on_offer(self, offer: Offer, now: float) -> None:
        """Takes an offer that is known not to be a recording."""
        self._context.state.note(offer.sender, offer.mark)
        self._heard = offer, now
        if self.peer and self.follows(offer, now) and offer.key.prefix in self._indices.open:
            earlier, self.peer = self.peer, offer.peer
            if earlier.is_like(offer.peer):
                return
            self._agree()
        else:
            self._open_with(offer.key, offer.peer, now)
            self._tidy(now)
        self.link.on_session(now)

    def _speak(self, now: float) -> None:
        """Shows the receiver that an idle link is alive."""
        if self._is_dialled and self.link.route:
            self._offer(now)

    def _offer_ahead(self, now: float) -> None:
        size = self._offer(now)
        share_seconds = size / LINK_SHARE / (self.config.cap(self.config.mtu) or math.inf)
        if now < self._first_data_at:
            self._first_data_at = now
            for _ in range(int(1 / max(share_seconds, 1 / OPENING_COPIES))):
                self._offer(now)
        wait = min(max(FIRST_RETRY, BACKOFF * (now - self._first_data_at)), USUAL_WAIT)
        self._offer_at = now + min(max(wait, share_seconds), LONGEST_WAIT)

    def _offer(self, now: float) -> int:
        """Sends an offer, and returns its size."""
        assert self._sending
        shared, index, counter = self._sending.shared, self._sending.prefix[1:], self.counter
        way = shared.disguise(str(self.link.route).encode())  # two links to one receiver need a mark each
        content = ORIGIN.pack(self._context.state.run, way) + self._facts(now).pack()
        [packet] = super().seal([content], now)
        offer = shared.sign(Kind.OFFER, index, OFFER.pack(self._salt, counter) + packet)
        self.link.send_handshake(offer)
        self._retry.set(now + self.config.keepalive / 2)
        return len(offer)

    def _tidy(self, now: float) -> None:
        if self.inbound and self._heard:  # data may have come since, whose offers were lost
            offer, offered_at = self._heard
            offer.note_taken(self._context.state, self.inbound.believed, self.inbound.highest_at - offered_at)
            self._upkeep.by(now + LEASE / 3)
        super()._tidy(now)
