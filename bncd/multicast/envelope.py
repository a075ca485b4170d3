"""A multicast message as members pass it on. Each stream proves only its own sender, so the origin signs."""

from __future__ import annotations

import struct
from typing import NamedTuple

from bncd.protocol.wire.frames import Reader, counted

KIND = b"\x06"  # among the messages of a tunnel
LABEL = b"bncd multicast 1"

_HEAD = struct.Struct("!8sQ")


class Envelope(NamedTuple):
    origin: bytes  # a node id, which is new for each run
    number: int
    content: bytes
    signature: bytes = b""  # none with a shared key

    def signed_bytes(self, tunnel: str) -> bytes:
        return LABEL + counted(tunnel.encode()) + self._replace(signature=b"").pack()

    def pack(self) -> bytes:
        return KIND + _HEAD.pack(self.origin, self.number) + counted(self.signature) + self.content

    @classmethod
    def unpack(cls, message: bytes) -> Envelope:
        """Raises MalformedError."""
        reader = Reader(message[len(KIND) :])
        (origin, number), signature = reader.fields(_HEAD), reader.counted()
        return cls(origin, number, reader.rest(), signature)
