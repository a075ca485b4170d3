"""The keys that follow from one salt: one for each of the tunnel's present keys."""

from __future__ import annotations

from enum import Enum
from itertools import repeat

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from bncd.protocol.config import KEY_BYTES
from bncd.protocol.tunnel_key.keyring import Keyring
from bncd.protocol.wire.sealed import HEADER, NONCE_PADDING, RECORD_OVERHEAD

LAST_COUNTER = (1 << 64) - 1

Opened = tuple[int, int, bytes]  # a record's kind, its counter and what it held


class Purpose(Enum):
    STREAM = b"bncd tunnel stream "  # messages and probes
    ANSWERS = b"bncd tunnel answers "  # acknowledgements and challenges


class Cipher:
    def __init__(self, keyring: Keyring, purpose: Purpose, stream: bytes, salts: bytes) -> None:
        """`salts` is the sender's own, followed by those of all that it answers."""
        self.salts = salts
        self._keyring = keyring
        self._info = purpose.value + stream + keyring.tunnel.encode()
        self._keys: tuple[bytes, ...] = ()
        self._openers: list[ChaCha20Poly1305] = []  # the latest to have worked comes first
        self._counter = 0

    @property
    def counter(self) -> int:
        """The next record's. It never goes back, whatever becomes of the keys."""
        return self._counter

    def seal(self, kind: int, contents: list[bytes], beside: bytes | None = None) -> list[bytes]:
        """`beside` travels in the clear, and the tag covers it."""
        self._follow_keyring()
        encrypt, headers = self._sealer.encrypt, _headers(kind, self._counter, len(contents))
        self._counter += len(contents)
        return [
            header + encrypt(NONCE_PADDING + header, content, beside)
            for header, content in zip(headers, contents, strict=True)
        ]

    def open(self, record: bytes, beside: bytes | None = None) -> Opened | None:
        """None if it is not authentic."""
        self._follow_keyring()
        if len(record) < RECORD_OVERHEAD:
            return None
        nonce, sealed = NONCE_PADDING + record[: HEADER.size], record[HEADER.size :]
        for opener in self._openers:
            try:
                content = opener.decrypt(nonce, sealed, beside)
            except InvalidTag:
                continue
            if opener is not self._openers[0]:
                self._openers.sort(key=lambda each: each is not opener)
            kind, counter = HEADER.unpack_from(record)
            return kind, counter, content
        return None

    def open_run(self, records: list[bytes]) -> tuple[int, int, list[bytes]] | None:
        """Quicker, for the usual case: one kind and one key, and counters in a row. It gives the first."""
        self._follow_keyring()
        if len(records[0]) < RECORD_OVERHEAD:
            return None
        decrypt, size, (kind, first) = self._openers[0].decrypt, HEADER.size, HEADER.unpack_from(records[0])
        headers = [record[:size] for record in records]
        if first + len(records) > LAST_COUNTER or headers != _headers(kind, first, len(records)):
            return None
        pairs = zip(headers, records, strict=True)
        try:
            return kind, first, [decrypt(NONCE_PADDING + head, record[size:], None) for head, record in pairs]
        except InvalidTag:
            return None

    def _follow_keyring(self) -> None:
        if self._keys is not self._keyring.keys:
            self._keys = self._keyring.keys
            self._openers = [self._derive(key) for key in self._keys]
            self._sealer = self._openers[0]

    def _derive(self, key: bytes) -> ChaCha20Poly1305:
        return ChaCha20Poly1305(HKDF(SHA256(), KEY_BYTES, salt=self.salts, info=self._info).derive(key))


def _headers(kind: int, first: int, count: int) -> list[bytes]:
    return list(map(HEADER.pack, repeat(kind), range(first, first + count)))
