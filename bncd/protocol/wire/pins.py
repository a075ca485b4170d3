"""A pin fixes the way of a flow through a mesh. It takes the place of the beacon."""

from __future__ import annotations

import hashlib
import struct
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

from bncd.protocol.config import MAX_HOPS
from bncd.protocol.wire.frames import MalformedError, unpack_fields
from bncd.protocol.wire.ids import parent_of, tunnel_tag

MESH_TAG = tunnel_tag("\0")  # which is no tunnel's name; the pin has the real one
NAME_TAG_BYTES = 4

_PIN = struct.Struct("!H?BB")
_ENDS_HERE, _BRANCHES_MASK = 0x80, 0x7F


def is_pinned(flow: bytes) -> bool:
    return parent_of(flow) == MESH_TAG


@lru_cache(maxsize=1024)
def name_tag(name: str) -> bytes:
    return hashlib.sha256(name.encode()).digest()[:NAME_TAG_BYTES]


class Pin(NamedTuple):
    version: int  # rises when the source gives the flow another way; it wraps
    is_tree: bool  # the source then keeps to the pace of its best branch
    tunnel: str
    origin: str  # the source's name
    ahead: bytes  # the way from the receiver on

    def pack(self) -> bytes:
        tunnel, origin = self.tunnel.encode(), self.origin.encode()
        return _PIN.pack(self.version, self.is_tree, len(tunnel), len(origin)) + tunnel + origin + self.ahead

    @classmethod
    def unpack(cls, content: bytes) -> Pin:
        version, is_tree, tunnel_bytes, origin_bytes = unpack_fields(_PIN, content)
        names = struct.Struct(f"{tunnel_bytes}s{origin_bytes}s")
        tunnel, origin = (name.decode(errors="replace") for name in unpack_fields(names, content, _PIN.size))
        if not (tunnel + origin).isprintable():
            raise MalformedError("a pin's names are not printable")
        return cls(version, is_tree, tunnel, origin, content[_PIN.size + names.size :])


def pack_tree(routes: Iterable[Sequence[str]]) -> bytes:
    """The way from one node to several. A route names the nodes after this one, so it may be empty."""
    ends_here, branches = False, dict[str, list[Sequence[str]]]()
    for route in routes:
        if route:
            branches.setdefault(route[0], []).append(route[1:])
        else:
            ends_here = True
    subtrees = [name_tag(name) + pack_tree(rests) for name, rests in branches.items()]
    return bytes([ends_here * _ENDS_HERE | len(branches)]) + b"".join(subtrees)


def split_tree(tree: bytes) -> tuple[bool, dict[bytes, bytes]]:
    """Whether it ends at its root, and each subtree by the tag of the neighbour at which that begins."""
    subtrees, position = {}, 1
    for _ in range(_head(tree, 0) & _BRANCHES_MASK):
        start = position + NAME_TAG_BYTES
        tag, position = tree[position:start], _end_of(tree, start, 1)
        subtrees[tag] = tree[start:position]
    return bool(tree[0] & _ENDS_HERE), subtrees


def _end_of(tree: bytes, start: int, depth: int) -> int:
    if depth > MAX_HOPS:
        raise MalformedError("a pin's way is too long")
    position = start + 1
    for _ in range(_head(tree, start) & _BRANCHES_MASK):
        position = _end_of(tree, position + NAME_TAG_BYTES, depth + 1)
    return position


def _head(tree: bytes, position: int) -> int:
    if position >= len(tree):
        raise MalformedError("a pin's way is cut short")
    return tree[position]
