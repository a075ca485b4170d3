"""The frames of the handshake, pings, and those that follow a flow's way."""

from __future__ import annotations

import struct
from typing import NamedTuple

from bncd.protocol.wire.frames import CHALLENGE, FRAME_HEADER, HELLO, PING, frame, unpack_fields

# A hello's features.
VISITOR = 0x01  # the process only sends, and leaves soon
STAMPS = 0x02  # it reads stamped data frames
SECRECY = 0x04  # it exchanges ephemeral keys

KEY_REQUEST, KEY_ANSWER = b"\1", b"\2"  # what the Noise message at a hello's end is

_HELLO = struct.Struct("!BB8s?H8s8s")
_OFFER = struct.Struct("!B8sB")
_EXCHANGE_BYTES = 1 + 32 + _OFFER.size + 16  # its kind, a public key and a sealed offer
_CHALLENGE = struct.Struct("!8s8s8s")
_FLOW_AND_HOPS = struct.Struct("!8sB")
ROUTED_BYTES = FRAME_HEADER.size + _FLOW_AND_HOPS.size  # before an end-to-end frame's content


class Hello(NamedTuple):
    oldest_version: int
    newest_version: int
    node: bytes
    feedback: bool
    mtu: int
    nonce: bytes  # for the peer's next session to echo
    echo: bytes
    features: int = 0
    keepalive: int = 0  # seconds, rounded up; 0 if it does not say
    exchange: bytes = b""

    def pack(self) -> bytes:
        return frame(HELLO, _HELLO.pack(*self[:-3]) + bytes([self.features, self.keepalive]) + self.exchange)

    @classmethod
    def unpack(cls, body: bytes) -> Hello:
        later = body[_HELLO.size :].ljust(2, b"\0")  # which the first release left out
        exchange = later[2 : 2 + _EXCHANGE_BYTES] if later[2:3] in (KEY_REQUEST, KEY_ANSWER) else b""
        return cls._make((*unpack_fields(_HELLO, body), *later[:2], exchange))

    @property
    def offers_secrecy(self) -> bool:
        return self.feedback and bool(self.features & SECRECY)


class Offer(NamedTuple):
    """The payload of each Noise message, which ties it to the hello that carries it."""

    exchange: int  # the number by which its sender will know the key that it receives with
    session: bytes
    features: int

    def pack(self) -> bytes:
        return _OFFER.pack(*self)

    @classmethod
    def unpack(cls, payload: bytes) -> Offer:
        return cls(*unpack_fields(_OFFER, payload))


class Challenge(NamedTuple):
    session: bytes
    nonce: bytes
    node: bytes

    def pack(self) -> bytes:
        return frame(CHALLENGE, _CHALLENGE.pack(*self))

    @classmethod
    def unpack(cls, body: bytes) -> Challenge:
        return cls(*unpack_fields(_CHALLENGE, body))


def ping(padding: int = _CHALLENGE.size) -> bytes:
    """Asks for a report. By default it is as long as a challenge, so that it may provoke one."""
    return frame(PING, bytes(padding))


PROMPTING_PING = frame(PING, b"\1")  # asks for frequent reports for a while, even if nothing is lost


def pack_routed(kind: int, flow: bytes, hops: int, content: bytes = b"") -> bytes:
    """A beacon or an end-to-end frame."""
    return frame(kind, _FLOW_AND_HOPS.pack(flow, hops) + content)


def unpack_routed(body: bytes) -> tuple[bytes, int, bytes]:
    flow, hops = unpack_fields(_FLOW_AND_HOPS, body)
    return flow, hops, body[_FLOW_AND_HOPS.size :]
