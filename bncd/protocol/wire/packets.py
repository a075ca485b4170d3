"""The layout of a packet, and the messages by which a link gets its keys.

Every packet starts with the version and an index, by which its receiver knows the keys. A data packet goes on
with a counter and the sealed frames. The index 0 marks a message of the handshake.
"""

from __future__ import annotations

import struct
from enum import IntEnum
from typing import NamedTuple

from bncd.protocol.wire.frames import MalformedError, unpack_fields
from bncd.protocol.wire.statements import Certificate

VERSION = 3
PREFIX_BYTES, HEADER_BYTES = 4, 8  # up to the end of the index, and of the counter
PACKET_OVERHEAD = HEADER_BYTES + 16  # with Poly1305's tag
INDEX_BYTES, MAC_BYTES = 3, 8
MAX_COUNT = 1 << 60
NO_INDEX = bytes(INDEX_BYTES)
ANYONE = bytes(8)

# An end's features.
SEND_ONLY = 0x01  # the process only sends, and leaves soon
MEMBER = 0x02  # of a mesh
METERED = 0x04
MAPS = 0x08  # it keeps a map of the mesh

_MESSAGE = struct.Struct("!4sBB3s")
_KNOCK = struct.Struct("!H8s3s5x")  # padded to the size of a cookie
_COOKIE = struct.Struct("!H8s8s")
_FACTS = struct.Struct("!8s8s4sQQHHB")
MESSAGE_OVERHEAD = _MESSAGE.size + MAC_BYTES
FACTS_BYTES, KNOCK_BYTES = _FACTS.size, MESSAGE_OVERHEAD + _KNOCK.size
INITIATION = struct.Struct("!8s8s")  # the callee's node id and its cookie; then Noise's first message
OFFER = struct.Struct("!16sQ")  # a salt and a whole counter; then a data packet with that counter
ORIGIN = struct.Struct("!I4s")  # that packet's content: the sender's run and its way; then its facts


def prefix(index: bytes) -> bytes:
    """How the packets for this index begin."""
    return bytes([VERSION]) + index


class Kind(IntEnum):
    KNOCK = 1
    COOKIE = 2
    INITIATION = 3
    RESPONSE = 4
    OFFER = 5  # a one-way link's only message
    MISMATCH = 6  # answers a knock or an offer that is not of this end's mode
    REFUSAL = 7  # holds the statement by which the receiver's certificate no longer counts


class Message(NamedTuple):
    """A message of the handshake, without the MAC that ends its packet."""

    kind: int
    key_tag: int
    call: bytes  # the index that the caller, or the sender of an offer, has chosen
    body: bytes

    def pack(self) -> bytes:
        return _MESSAGE.pack(prefix(NO_INDEX), self.kind, self.key_tag, self.call) + self.body

    @classmethod
    def unpack(cls, data: bytes) -> Message:
        _, kind, key_tag, call = unpack_fields(_MESSAGE, data)
        return cls(kind, key_tag, call, data[_MESSAGE.size :])


class Knock(NamedTuple):
    stamp: int  # the caller's clock, in ms; it wraps
    callee: bytes  # a MAC of the identity that alone may answer, or ANYONE
    doubted: bytes  # the index under which the caller sends, if it only asks whether that still works

    def pack(self) -> bytes:
        return _KNOCK.pack(*self)

    @classmethod
    def unpack(cls, body: bytes) -> Knock:
        return cls(*unpack_fields(_KNOCK, body))


class Cookie(NamedTuple):
    stamp: int  # the knock's
    node: bytes
    value: bytes
    key: bytes = b""  # an invited node's X25519 key

    def pack(self) -> bytes:
        return _COOKIE.pack(self.stamp, self.node, self.value) + self.key

    @classmethod
    def unpack(cls, body: bytes) -> Cookie:
        return cls(*unpack_fields(_COOKIE, body))._replace(key=body[_COOKIE.size :])


class Facts(NamedTuple):
    """What one end of a link says of itself, under the handshake's seal."""

    node: bytes  # random for each run
    identity: bytes  # outlasts a restart
    link: bytes  # random for each link, whose counter runs on through all of its keys
    counter: int  # the next packet's
    stamp: int  # its clock, in ms
    mtu: int
    keepalive_ms: int
    features: int
    certificate: Certificate | None = None  # if the handshake has proved one

    def is_like(self, other: Facts) -> bool:
        """Whether they differ only in when they were told."""
        return self._replace(counter=other.counter, stamp=other.stamp) == other

    def pack(self) -> bytes:
        return _FACTS.pack(*self[:-1])

    @classmethod
    def unpack(cls, payload: bytes) -> Facts:
        facts = cls(*unpack_fields(_FACTS, payload))
        if max(facts.counter, facts.stamp) >= MAX_COUNT:
            raise MalformedError("a counter or a clock is beyond any lifetime")
        return facts
