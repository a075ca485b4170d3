"""Agrees on a link's ephemeral keys, and replaces them. Its messages ride at the end of hellos.

Either end may ask. Each message is repeated, byte for byte, until the next step shows that it has arrived:

    initiator   sends its request       until the answer comes, and then seals with the new key
    responder   sends its answer        until a packet comes under the new key, and then seals with its own

If both ask at once, the greater request stands. Only a trusted session's hellos come here, so a recording
costs no Diffie-Hellman. A session keeps its id and its counter throughout, so the link notices nothing.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from bncd.protocol.context import Entropy
from bncd.protocol.session import noise
from bncd.protocol.session.inbound import Session
from bncd.protocol.session.sealing import NUMBERS, EphemeralKey, Sealer
from bncd.protocol.wire import KEY_ANSWER, KEY_REQUEST, Hello, Offer

PROLOGUE = b"bncd link 2"
RENEW_AFTER = 120.0  # WireGuard's interval
RENEW_IDLE_AFTER = 3600.0  # with no data to protect, since an exchange would be much of what the link sends
RESPONDER_MARGIN = 10.0  # so that only one end asks
ANSWER_TIMEOUT = 5.0  # for its confirmation; then the responder asks in its turn
STEP_AFTER = 150.0  # with no exchange by then, the sender moves on to the key's successor
WORK_INTERVAL = 0.05  # between one link's Diffie-Hellmans, which bounds what a peer with the key can cost
FIRST_RETRY, BACKOFF = 0.02, 1 / 12  # the second is a share of the time spent trying


class _Answer(NamedTuple):
    message: bytes
    sending: EphemeralKey


class KeyExchange:
    def __init__(self, entropy: Entropy, sealer: Sealer, features: int) -> None:
        self.due = math.inf  # when it next needs a hello
        self.awaited: bytes | None = None  # the prefix of the packet that will confirm its answer
        self._entropy, self._sealer, self._features = entropy, sealer, features
        self.is_on = False
        self._initiator: noise.Initiator | None = None
        self._answer: _Answer | None = None
        self._answered = b""  # the latest request
        self._number = 0  # of the latest exchange
        self._has_data = False  # sent since the last exchange
        self._ask_at = self._renew_at = self._step_at = self._trying_since = math.inf
        self._work_at = -math.inf

    @property
    def lacks_key(self) -> bool:
        return self.is_on and self._sealer.ephemeral is None

    def switch(self, now: float, *, on: bool) -> None:
        if on != self.is_on:
            self.is_on = on
            self._sealer.use(None)
            self.start(self._sealer, self._features, now)

    def start(self, sealer: Sealer, features: int, now: float) -> None:
        """Starts over for a new session of this end, to which no agreed key applies."""
        self._sealer, self._features, self._initiator = sealer, features, None
        self.renew(now)

    def renew(self, now: float) -> None:
        """Asks for new keys, because the peer may lack the present ones. Those stay in use until then."""
        self._drop_answer(now)
        self.due = self._ask_at = now if self.is_on else math.inf

    def on_challenge(self, now: float) -> None:
        """Asks for new keys, since the peer has lost this session. It waits while an answer is out."""
        if self._answer is None:
            self.renew(now)

    def on_silence(self, now: float) -> None:
        """Asks for new keys. A peer restarted with feedback off sends no challenge, but answers this."""
        if not (self._initiator or self._answer):
            self.renew(now)

    def review(self, now: float, *, has_sent_data: bool) -> None:
        self._has_data |= has_sent_data
        if self._has_data and now >= self._renew_at and not (self._initiator or self._answer):
            self._renew_at = math.inf
            self.renew(now)
        if now >= self._step_at and self._sealer.ephemeral:
            self._seal_with(self._sealer.ephemeral.successor(), now)

    def message(self, round_trip: float, slowest: float, now: float) -> bytes:
        """Returns the request or the answer for a hello that leaves now, or nothing."""
        if self._initiator is None and now >= self._ask_at:
            self._number += 1
            ephemeral, offer = self._entropy(noise.KEY_BYTES), self._offer(self._number)
            self._initiator = noise.Initiator(_psk(self._sealer.key), PROLOGUE, ephemeral, offer)
            self._drop_answer(now)
        if self._initiator:
            message = KEY_REQUEST + self._initiator.request
        elif self._answer:
            message = KEY_ANSWER + self._answer.message
        else:
            return b""
        fastest = max(FIRST_RETRY, round_trip) if self._sealer.ephemeral else FIRST_RETRY
        self.due = now + max(fastest, min(BACKOFF * (now - self._trying_since), slowest))
        return message

    def on_hello(self, hello: Hello, session: Session, now: float) -> None:
        kind, message = hello.exchange[:1], hello.exchange[1:]
        with suppress(noise.NoiseError):  # as for an answer to a request that has since been replaced
            if kind == KEY_REQUEST:
                self._on_request(message, hello, session, now)
            elif kind == KEY_ANSWER and self._answer:  # each has answered a request that the other gave up
                self.renew(now)
            elif kind == KEY_ANSWER and self._initiator and self._may_work(now):
                payload, keys = self._initiator.finish(message)
                self._seal_with(EphemeralKey(_number_in(payload, hello, session), 0, keys.sending), now)
                session.keys.add(EphemeralKey(self._number, 0, keys.receiving), now)
                self._rest(now)

    def on_confirmed(self, now: float) -> None:
        """Starts to seal with the new key, now that the peer has used its own."""
        if self._answer:
            self._seal_with(self._answer.sending, now)
            self._rest(now + RESPONDER_MARGIN)

    def _on_request(self, request: bytes, hello: Hello, session: Session, now: float) -> None:
        if request == self._answered:
            self.due = now if self._answer else self.due
        elif self._initiator and self._initiator.request > request:
            self.due = now
        elif self._may_work(now):
            responder = noise.Responder(_psk(session.key), PROLOGUE, request)
            peers_number = _number_in(responder.payload, hello, session)
            offer = self._offer(self._number + 1)
            message, keys = responder.answer(self._entropy(noise.KEY_BYTES), offer)
            self._initiator, self._number = None, self._number + 1
            self.awaited = session.keys.add(EphemeralKey(self._number, 0, keys.receiving), now)
            self._answer = _Answer(message, EphemeralKey(peers_number, 0, keys.sending))
            self._answered, self._ask_at = request, now + ANSWER_TIMEOUT
            self.due = self._trying_since = now

    def _drop_answer(self, now: float) -> None:
        """Forgets the answer. The peer goes on repeating its request, which then counts as new."""
        self._answer = self.awaited = None
        self._answered, self._trying_since = b"", now

    def _rest(self, since: float) -> None:
        self._initiator = self._answer = self.awaited = None
        self._has_data, self._renew_at = False, since + RENEW_AFTER
        self.due = self._ask_at = since + RENEW_IDLE_AFTER

    def _offer(self, number: int) -> bytes:
        return Offer(number % NUMBERS, self._sealer.session, self._features).pack()

    def _seal_with(self, key: EphemeralKey, now: float) -> None:
        self._sealer.use(key)
        self._step_at = now + STEP_AFTER

    def _may_work(self, now: float) -> bool:
        if now < self._work_at:
            return False
        self._work_at = now + WORK_INTERVAL
        return True


def _psk(key: bytes) -> bytes:
    return HKDF(SHA256(), noise.KEY_BYTES, salt=None, info=b"bncd noise").derive(key)


def _number_in(payload: bytes, hello: Hello, session: Session) -> int:
    offer = Offer.unpack(payload)
    if (offer.session, offer.features) != (session.id, hello.features):
        raise noise.NoiseError("the message was made for another hello")
    return offer.exchange
