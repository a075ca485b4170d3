"""Two handshakes of the Noise Protocol Framework, revision 34, with X25519, ChaCha20-Poly1305 and SHA-256.

Parties with static keys run IKpsk1, and those that have only a shared key run NNpsk0. The names are the
specification's. A message that is not authentic raises `NoiseError`.
"""

from __future__ import annotations

from copy import copy
from hashlib import sha256
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from bncd.protocol.wire import MalformedError

KEY_BYTES = 32  # of each kind of key, and of a hash
TAG_BYTES = 16
_FIRST_NONCE = bytes(12)


class _Pattern(NamedTuple):
    name: bytes
    request: tuple[str, ...]
    answer: tuple[str, ...]


_NN = _Pattern(b"Noise_NNpsk0_25519_ChaChaPoly_SHA256", ("psk", "e"), ("e", "ee"))
_IK = _Pattern(b"Noise_IKpsk1_25519_ChaChaPoly_SHA256", ("e", "es", "s", "ss", "psk"), ("e", "ee", "se"))


class NoiseError(MalformedError):
    pass


class Split(NamedTuple):
    """What a handshake leaves one party with."""

    sending: bytes
    receiving: bytes
    handshake_hash: bytes


class Initiator:
    def __init__(
        self,
        psk: bytes,
        prologue: bytes,
        ephemeral: bytes,
        payload: bytes,
        static: X25519PrivateKey | None = None,
        remote: bytes = b"",
    ) -> None:
        """With a `static` key, `remote` is the responder's."""
        self._state = _HandshakeState(psk, prologue, static, remote, is_initiator=True)
        self.request = self._state.write(self._state.pattern.request, ephemeral, payload)

    def finish(self, answer: bytes) -> tuple[bytes, Split]:
        """Returns the answer's payload. A false answer changes nothing, so the true one may follow."""
        state = copy(self._state)
        return state.read(state.pattern.answer, answer), state.split()


class Responder:
    def __init__(
        self, psk: bytes, prologue: bytes, request: bytes, static: X25519PrivateKey | None = None
    ) -> None:
        self._state = _HandshakeState(psk, prologue, static, b"", is_initiator=False)
        self.payload = self._state.read(self._state.pattern.request, request)
        self.remote_static = self._state.remote.get("s", b"")

    def answer(self, ephemeral: bytes, payload: bytes) -> tuple[bytes, Split]:
        state = copy(self._state)
        return state.write(state.pattern.answer, ephemeral, payload), state.split()


class _HandshakeState:
    """These patterns use each of their keys for one encryption, so the nonce is always the first."""

    def __init__(
        self,
        psk: bytes,
        prologue: bytes,
        static: X25519PrivateKey | None,
        remote: bytes,
        *,
        is_initiator: bool,
    ) -> None:
        self.pattern = _IK if static else _NN
        # By token. They are replaced and never changed, since a copy of this state shares them.
        self.remote = {"s": remote}
        self._own = {"s": static} if static else {}
        self._psk, self._is_initiator = psk, is_initiator
        self._hash = self._chaining_key = sha256(self.pattern.name).digest()
        self._mix_hash(prologue)
        if static:
            self._mix_hash(remote if is_initiator else _public(static))

    def write(self, tokens: tuple[str, ...], ephemeral: bytes, payload: bytes) -> bytes:
        message = b""
        self._own = self._own | {"e": X25519PrivateKey.from_private_bytes(ephemeral)}
        for token in tokens:
            if token == "e":
                message += self._mix_ephemeral(_public(self._own["e"]))
            elif token == "s":
                message += self._encrypt_and_hash(_public(self._own["s"]))
            else:
                self._mix_secret(token)
        return message + self._encrypt_and_hash(payload)

    def read(self, tokens: tuple[str, ...], message: bytes) -> bytes:
        for token in tokens:
            if token == "e":
                self.remote = self.remote | {"e": self._mix_ephemeral(message[:KEY_BYTES])}
                message = message[KEY_BYTES:]
            elif token == "s":
                self.remote = self.remote | {"s": self._decrypt_and_hash(message[: KEY_BYTES + TAG_BYTES])}
                message = message[KEY_BYTES + TAG_BYTES :]
            else:
                self._mix_secret(token)
        return self._decrypt_and_hash(message)

    def split(self) -> Split:
        sending, receiving = self._hkdf(b"", 2)[:: 1 if self._is_initiator else -1]
        return Split(sending, receiving, self._hash)

    def _mix_ephemeral(self, public: bytes) -> bytes:
        self._mix_hash(public)
        self._mix_key(public)
        return public

    def _mix_secret(self, token: str) -> None:
        """A token of two letters names the initiator's key, and then the responder's."""
        if token == "psk":
            self._chaining_key, to_hash, self._key = self._hkdf(self._psk, 3)
            self._mix_hash(to_hash)
        else:
            own, remote = (token[0], token[1]) if self._is_initiator else (token[1], token[0])
            self._mix_key(_agree(self._own[own], self.remote[remote]))

    def _mix_key(self, material: bytes) -> None:
        self._chaining_key, self._key = self._hkdf(material, 2)

    def _mix_hash(self, data: bytes) -> None:
        self._hash = sha256(self._hash + data).digest()

    def _encrypt_and_hash(self, payload: bytes) -> bytes:
        sealed = ChaCha20Poly1305(self._key).encrypt(_FIRST_NONCE, payload, self._hash)
        self._mix_hash(sealed)
        return sealed

    def _decrypt_and_hash(self, sealed: bytes) -> bytes:
        try:
            payload = ChaCha20Poly1305(self._key).decrypt(_FIRST_NONCE, sealed, self._hash)
        except InvalidTag:
            raise NoiseError("the message is not authentic") from None
        self._mix_hash(sealed)
        return payload

    def _hkdf(self, material: bytes, outputs: int) -> list[bytes]:
        keys = HKDF(SHA256(), outputs * KEY_BYTES, salt=self._chaining_key, info=b"").derive(material)
        return [keys[start : start + KEY_BYTES] for start in range(0, len(keys), KEY_BYTES)]


def _public(private: X25519PrivateKey) -> bytes:
    return private.public_key().public_bytes_raw()


def _agree(private: X25519PrivateKey, remote: bytes) -> bytes:
    try:
        return private.exchange(X25519PublicKey.from_public_bytes(remote))
    except ValueError:
        raise NoiseError("the public key is cut short, or of low order") from None
