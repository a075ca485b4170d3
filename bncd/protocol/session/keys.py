"""The key that both ends of a link are given, the keys that they derive, and the indices that name those."""

from __future__ import annotations

import hmac
import math
from functools import lru_cache
from typing import Generic, TypeVar

from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from bncd.protocol.config import KEY_BYTES
from bncd.protocol.context import Entropy
from bncd.protocol.session import _native
from bncd.protocol.session.inbound import Inbound
from bncd.protocol.wire.packets import INDEX_BYTES, MAC_BYTES, NO_INDEX, Kind, Message, prefix

Holder = TypeVar("Holder")


def mac(key: bytes, data: bytes) -> bytes:
    return hmac.digest(key, data, "sha256")[:MAC_BYTES]


class SharedKey:
    """A key from a key file. It signs the handshake's messages, and seals no packet itself."""

    def __init__(self, key: bytes) -> None:
        self.key = key
        self.tag = self.derive(b"bncd key tag")[0]  # public; it says which key to try
        self.psk = self.derive(b"bncd noise")
        self._mac_key = self.derive(b"bncd mac")

    def derive(self, label: bytes, salt: bytes | None = None) -> bytes:
        return HKDF(SHA256(), KEY_BYTES, salt=salt, info=label).derive(self.key)

    def sign(self, kind: Kind, call: bytes, body: bytes = b"") -> bytes:
        message = Message(kind, self.tag, call, body).pack()
        return message + mac(self._mac_key, message)

    def has_signed(self, packet: bytes) -> bool:
        return hmac.compare_digest(mac(self._mac_key, packet[:-MAC_BYTES]), packet[-MAC_BYTES:])

    def disguise(self, name: bytes) -> bytes:
        """A token for a name, which means nothing without this key."""
        return mac(self._mac_key, b"name" + name)


shared_key = lru_cache(maxsize=512)(SharedKey)


class Key:
    """The key of one direction."""

    def __init__(self, index: bytes, secret: bytes, shared: SharedKey) -> None:
        cipher = ChaCha20Poly1305(secret)
        self.encrypt, self.decrypt = cipher.encrypt, cipher.decrypt
        self.prefix = prefix(index)  # of its packets
        self.shared = shared  # that it came from
        self.expires_at = math.inf

    def peek(self, packet: bytes, counter: int) -> bytes | None:
        """Opens a packet whose counter is near this one, with no check for a replay."""
        opened, *_ = _native.open_run(self.decrypt, self.prefix, _native.ReplayWindow(counter), [packet], 0)
        return opened[0] if opened else None


class Indices(Generic[Holder]):
    """All indices that a node has given out, by the prefix of their packets."""

    def __init__(self, entropy: Entropy) -> None:
        self.open: dict[bytes, tuple[Key, Inbound, Holder]] = {}
        self.waiting: dict[bytes, Holder] = {}  # for a handshake to end
        self._entropy = entropy

    def holder(self, start: bytes) -> Holder | None:
        return self.open[start][2] if start in self.open else self.waiting.get(start)

    def unused(self) -> bytes:
        index = NO_INDEX
        while index == NO_INDEX or self.holder(prefix(index)):
            index = self._entropy(INDEX_BYTES)
        return index

    def reserve(self, holder: Holder) -> bytes:
        index = self.unused()
        self.waiting[prefix(index)] = holder
        return index

    def admit(self, key: Key, inbound: Inbound, holder: Holder) -> None:
        self.waiting.pop(key.prefix, None)
        self.open[key.prefix] = key, inbound, holder

    def release(self, start: bytes) -> None:
        self.open.pop(start, None)
        self.waiting.pop(start, None)
