"""Encrypts and authenticates packets, each session under a key of its own."""

from __future__ import annotations

from functools import lru_cache

from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from bncd.protocol.context import Entropy
from bncd.protocol.session import _native
from bncd.protocol.session.ephemeral import EphemeralKey
from bncd.protocol.wire import LAST_COUNTER, SESSION_BYTES, VERSION


@lru_cache(maxsize=512)
def key_tag(key: bytes) -> int:
    """One public byte that says which key to try, so that most garbage costs no cryptography."""
    return HKDF(SHA256(), 1, salt=None, info=b"bncd key tag").derive(key)[0]


def session_cipher(key: bytes, prefix: bytes) -> ChaCha20Poly1305:
    """Derives a session's static key. `prefix`, the packet's bytes before its counter, is thus authenticated."""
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
