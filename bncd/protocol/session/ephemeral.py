"""The short-lived keys that seal a session's packets in version 2, and when a receiver forgets each."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from bncd.protocol.session import noise
from bncd.protocol.wire import SECRET_VERSION

STRAGGLERS = 3.0  # seconds for which a key outlives the first packet under a later one
UNUSED_LIFETIME = 180.0  # a live link changes its keys, and uses the new ones, more often than this
MAX_UNHEARD = 3  # exchanges whose key the sender has yet to use
NUMBERS = 16  # an exchange's number and a step share one byte

Cipher = Callable[[bytes, bytes, None], bytes]


class EphemeralKey(NamedTuple):
    exchange: int  # as the receiver numbers them
    step: int  # how often the sender has moved on from that exchange's key
    secret: bytes

    def prefix(self, session: bytes) -> bytes:
        return bytes([SECRET_VERSION, self.exchange % NUMBERS * NUMBERS + self.step % NUMBERS]) + session

    def successor(self) -> EphemeralKey:
        return EphemeralKey(self.exchange, self.step + 1, noise.rekey(self.secret))


@dataclass(slots=True)
class _Held:
    key: EphemeralKey
    decrypt: Cipher
    is_heard: bool = False
    expires_at: float = math.inf


class ReceivingKeys:
    """The ephemeral keys of one session, by the prefix of the packets that each opens."""

    def __init__(self, session: bytes) -> None:
        self._session = session
        self._held: dict[bytes, _Held] = {}
        self._used_at = -math.inf

    def cipher(self, prefix: bytes) -> Cipher | None:
        held = self._held.get(prefix)
        return held.decrypt if held else None

    def add(self, key: EphemeralKey, now: float) -> bytes:
        """Take an exchange's key, beside those that the sender may still use. Returns its prefix."""
        unheard = [prefix for prefix, held in self._held.items() if not held.is_heard and not held.key.step]
        for prefix in unheard[: 1 - MAX_UNHEARD]:
            del self._held[prefix]
        self._used_at = now
        return self._hold(key)

    def hear(self, prefix: bytes, now: float) -> None:
        """Notes an authentic packet under this key. The earlier keys then expire, and the next is made ready."""
        self._used_at, heard = now, self._held[prefix]
        if heard.is_heard or heard.expires_at < math.inf:
            return
        heard.is_heard = True
        for held in self._held.values():
            if (held.key.exchange, held.key.step) < (heard.key.exchange, heard.key.step):
                held.expires_at = min(held.expires_at, now + STRAGGLERS)
        self._hold(heard.key.successor())

    def forget_old(self, now: float) -> None:
        if now - self._used_at > UNUSED_LIFETIME:
            self._held = {}
        self._held = {prefix: held for prefix, held in self._held.items() if held.expires_at > now}

    def _hold(self, key: EphemeralKey) -> bytes:
        prefix = key.prefix(self._session)
        self._held[prefix] = _Held(key, ChaCha20Poly1305(key.secret).decrypt)
        return prefix
