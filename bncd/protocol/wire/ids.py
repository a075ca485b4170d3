"""How a flow is named.

A flow's name is its parent and a random epoch. The parent is a tunnel's tag or, for replies, the
epoch of the flow that they answer. The top bit tells the two apart.
"""

from __future__ import annotations

import hashlib

EPOCH_BYTES = 4
EPOCH_BIT = 0x80


def tunnel_tag(name: str) -> bytes:
    digest = hashlib.sha256(name.encode()).digest()
    return bytes([digest[0] & ~EPOCH_BIT]) + digest[1:EPOCH_BYTES]


def new_flow(parent: bytes, random: bytes) -> bytes:
    return parent + bytes([random[0] | EPOCH_BIT]) + random[1:EPOCH_BYTES]


def parent_of(flow: bytes) -> bytes:
    return flow[:EPOCH_BYTES]


def epoch_of(flow: bytes) -> bytes:
    return flow[EPOCH_BYTES:]


def is_reply(flow: bytes) -> bool:
    return bool(flow[0] & EPOCH_BIT)


def has_sound_epoch(flow: bytes) -> bool:
    return bool(flow[EPOCH_BYTES] & EPOCH_BIT)
