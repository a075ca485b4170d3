"""The frames of the handshake, pings, and those that follow a flow's way."""

from __future__ import annotations

import struct
from typing import NamedTuple

from bncd.protocol.wire.frames import CHALLENGE, HELLO, PING, frame, unpack_fields

# A hello's features.
VISITOR = 0x01  # the process only sends, and leaves soon
STAMPS = 0x02  # it reads stamped data frames

_HELLO = struct.Struct("!BB8s?H8s8s")
_CHALLENGE = struct.Struct("!8s8s8s")
_FLOW_AND_HOPS = struct.Struct("!8sB")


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

    def pack(self) -> bytes:
        return frame(HELLO, _HELLO.pack(*self[:-2]) + bytes(self[-2:]))

    @classmethod
    def unpack(cls, body: bytes) -> Hello:
        later_fields = body[_HELLO.size : _HELLO.size + 2]  # which the first release left out
        return cls(*unpack_fields(_HELLO, body), *later_fields)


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
