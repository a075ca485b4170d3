"""Encrypts and authenticates packets, each session under a key of its own.

A packet is: version, key tag, session id, counter, sealed frames. The id and counter are the nonce.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from bncd.protocol import _native

VERSION = 1
SESSION_BYTES = 8
NONCE_START, COUNTER_START, HEADER_BYTES = 2, 10, 14
OVERHEAD = HEADER_BYTES + 16  # with Poly1305's tag
LAST_COUNTER = 0xFFFF_FFFF

Entropy = Callable[[int], bytes]


@lru_cache(maxsize=512)
def key_tag(key: bytes) -> int:
    """One public byte that says which key to try, so that most garbage costs no cryptography."""
    return HKDF(SHA256(), 1, salt=None, info=b"bncd key tag").derive(key)[0]


def session_cipher(key: bytes, prefix: bytes) -> ChaCha20Poly1305:
    """`prefix` is all of a packet before its counter; deriving from it authenticates it."""
    return ChaCha20Poly1305(HKDF(SHA256(), 32, salt=prefix, info=b"bncd session").derive(key))


class Sealer:
    """The sending half of a session."""

    def __init__(self, key: bytes, entropy: Entropy, first_counter: int = 0) -> None:
        self.key = key
        self.session = entropy(SESSION_BYTES)
        self.counter = first_counter  # the next packet's
        self._prefix = bytes([VERSION, key_tag(key)]) + self.session
        self._encrypt = session_cipher(key, self._prefix).encrypt

    @property
    def packets_left(self) -> int:
        return LAST_COUNTER + 1 - self.counter

    def seal(self, frames: bytes) -> bytes:
        return self.seal_all([frames])[0]

    def seal_all(self, run: list[bytes]) -> list[bytes]:
        """Raises OverflowError rather than wrap the counter and reuse a nonce."""
        packets = _native.seal_run(self._encrypt, self._prefix, self.counter, run)
        self.counter += len(packets)
        return packets
