"""How a flow is named.

A flow's name is its parent and a random epoch. The parent is a tunnel's tag or, for replies, the
epoch of the flow that they answer. The top bit tells the two apart. The flows of one stream differ
only in the slot, which is the low bits of an epoch.
"""

from __future__ import annotations

import hashlib

EPOCH_BYTES = 4
EPOCH_BIT = 0x80
SLOTS = 16


def tunnel_tag(name: str) -> bytes:
    digest = hashlib.sha256(name.encode()).digest()
    return bytes([digest[0] & ~EPOCH_BIT]) + digest[1:EPOCH_BYTES]


def new_epoch(random: bytes) -> bytes:
    """Makes a stream's epoch, which has the slot 0, from random bytes."""
    return _in_slot(bytes([random[0] | EPOCH_BIT]) + random[1:EPOCH_BYTES], 0)


def flow_in(stream: bytes, slot: int) -> bytes:
    parent = parent_of(stream)
    return (_in_slot(parent, slot) if is_reply(stream) else parent) + _in_slot(epoch_of(stream), slot)


def stream_of(flow: bytes) -> bytes:
    return flow_in(flow, 0)


def slot_of(flow: bytes) -> int:
    return flow[-1] % SLOTS


def _in_slot(epoch: bytes, slot: int) -> bytes:
    return epoch[:-1] + bytes([epoch[-1] // SLOTS * SLOTS + slot])


def parent_of(flow: bytes) -> bytes:
    return flow[:EPOCH_BYTES]


def epoch_of(flow: bytes) -> bytes:
    return flow[EPOCH_BYTES:]


def is_reply(flow: bytes) -> bool:
    return bool(flow[0] & EPOCH_BIT)


def has_sound_epoch(flow: bytes) -> bool:
    return bool(flow[EPOCH_BYTES] & EPOCH_BIT)
