"""Tunnels, and how a flow is named.

A flow's name is its parent and a random epoch. The parent is a tunnel's tag or, for replies, the
epoch of the flow that they answer. The top bit tells the two apart.
"""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

from bncd.protocol.config import TunnelConfig
from bncd.protocol.sealing import Entropy
from bncd.protocol.status import TunnelCounters

EPOCH_BIT = 0x80


@dataclass(eq=False)
class Tunnel:
    name: str
    config: TunnelConfig
    counters: TunnelCounters
    started: float  # what is older may have been delivered already, before a restart


def tunnel_tag(name: str) -> bytes:
    digest = hashlib.sha256(name.encode()).digest()
    return bytes([digest[0] & ~EPOCH_BIT]) + digest[1:4]


def new_flow(parent: bytes, entropy: Entropy) -> bytes:
    epoch = entropy(4)
    return parent + bytes([epoch[0] | EPOCH_BIT]) + epoch[1:]


def parent_of(flow: bytes) -> bytes:
    return flow[:4]


def epoch_of(flow: bytes) -> bytes:
    return flow[4:]


def is_reply(flow: bytes) -> bool:
    return bool(flow[0] & EPOCH_BIT)
