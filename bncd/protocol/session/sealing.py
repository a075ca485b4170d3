"""Seals a session's packets, under its static key or a short-lived one, and holds the keys that open them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from bncd.protocol.context import Entropy
from bncd.protocol.session import _native, noise
from bncd.protocol.wire import LAST_COUNTER, SECRET_VERSION, SESSION_BYTES, VERSION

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
        """Notes an authentic packet under this key. Earlier keys then expire, and the next is readied."""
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


@lru_cache(maxsize=512)
def key_tag(key: bytes) -> int:
    """One public byte that says which key to try, so that most garbage costs no cryptography."""
    return HKDF(SHA256(), 1, salt=None, info=b"bncd key tag").derive(key)[0]


def session_cipher(key: bytes, prefix: bytes) -> ChaCha20Poly1305:
    """Derives a session's static key. That authenticates `prefix`, the bytes before the counter."""
    return ChaCha20Poly1305(HKDF(SHA256(), 32, salt=prefix, info=b"bncd session").derive(key))


class Sealer:
    """The sending half of a session."""

    def __init__(self, key: bytes, entropy: Entropy, first_counter: int = 0) -> None:
        self.key = key
        self.session = entropy(SESSION_BYTES)
        self.counter = first_counter  # the next packet's
        self.ephemeral: EphemeralKey | None = None
        prefix = bytes([VERSION, key_tag(key)]) + self.session
        self._usual = self._static = session_cipher(key, prefix).encrypt, prefix

    @property
    def packets_left(self) -> int:
        return LAST_COUNTER + 1 - self.counter

    def use(self, key: EphemeralKey | None) -> None:
        self.ephemeral = key
        self._usual = (
            (ChaCha20Poly1305(key.secret).encrypt, key.prefix(self.session)) if key else self._static
        )

    def seal(self, run: list[bytes], *, static: bool = False) -> list[bytes]:
        """Seals packets with the ephemeral key or, with `static`, with the shared one.

        Raises OverflowError rather than wrap the counter and reuse a nonce.
        """
        encrypt, prefix = self._static if static else self._usual
        packets = _native.seal_run(encrypt, prefix, self.counter, run)
        self.counter += len(packets)
        return packets
