"""The OPEN frame. It tells the next node what a flow is and where it goes, and labels it on that link."""

from __future__ import annotations

import struct
from collections.abc import Iterable, Sequence
from ipaddress import ip_address
from typing import NamedTuple

from bncd.protocol.config import MAX_HOPS, IpAddress, Priority
from bncd.protocol.wire.frames import OPEN, MalformedError, Reader, counted, frame

STREAM_BYTES, LABEL_BYTES, NODE_BYTES = 8, 4, 8

_OPEN = struct.Struct("!4sH8sBB?BB")
_BY_SETTINGS, _BY_TREE, _BY_KERNEL, _IN_REPLY = range(4)
_ENDS_HERE, _BRANCHES_MASK = 0x80, 0x7F


class Tree(NamedTuple):
    """A source route. It names the member that gets it, and the members after that one."""

    name: str
    ends_here: bool
    branches: tuple[Tree, ...] = ()

    @property
    def destinations(self) -> list[str]:
        return [self.name] * self.ends_here + [name for each in self.branches for name in each.destinations]

    def way_to(self, destination: str) -> list[str]:
        """The members from this one to a destination. There are none if the tree does not lead there."""
        if self.ends_here and self.name == destination:
            return [self.name]
        return next(([self.name, *way] for each in self.branches if (way := each.way_to(destination))), [])


def grow_trees(routes: Iterable[Sequence[str]]) -> tuple[Tree, ...]:
    """Joins routes, each a list of members, into one tree for each first member."""
    rests: dict[str, list[Sequence[str]]] = {}
    for first, *rest in routes:
        rests.setdefault(first, []).append(rest)
    return tuple(Tree(name, [] in ways, grow_trees(filter(None, ways))) for name, ways in rests.items())


class Retrace(NamedTuple):
    """The route of replies: back along the flow that their receiver sends under this label."""

    label: bytes


# With None each node takes the next hop in its settings, and with an address it asks its kernel.
FlowRoute = Tree | Retrace | IpAddress | None


class Open(NamedTuple):
    stream: bytes
    tunnel: str
    origin: str = ""  # the source's name in a mesh, which nothing proves
    path: int = 0  # tells the flows of one stream apart
    priority: Priority = Priority.NORMAL
    is_on_demand: bool = False  # its source falls silent while it has no data, and wants no replies
    destinations: int = 1  # of the whole stream
    trail: tuple[bytes, ...] = ()  # the ids of the nodes that it has left, the source first
    route: FlowRoute = None
    key: bytes = b""  # the source's public one, if the stream is sealed

    @property
    def flow(self) -> bytes:
        """Names the flow at every node, as its labels do not."""
        return self.stream + bytes([self.path])

    @property
    def stream_id(self) -> int:
        """Names the stream at its destination. Any relay can copy `stream`, but cannot prove the key too."""
        return int.from_bytes(self.key + self.stream)

    @property
    def served(self) -> list[str]:
        """The names of the destinations on its route. A route that is no tree has one, with no name."""
        return self.route.destinations if isinstance(self.route, Tree) else [""]

    @property
    def is_feed(self) -> bool:
        """Whether it is a tree to many that stands with or without data."""
        return self.destinations > 1 and not self.is_on_demand

    def pack(self, label: bytes, version: int) -> bytes:
        numbers = self.path, self.priority, self.is_on_demand, self.destinations, len(self.trail)
        names = counted(self.tunnel.encode()) + counted(self.origin.encode()) + counted(self.key)
        head = _OPEN.pack(label, version, self.stream, *numbers)
        return frame(OPEN, head + b"".join(self.trail) + names + _pack_route(self.route))

    @classmethod
    def unpack(cls, body: bytes) -> tuple[bytes, int, Open]:
        """Returns the label, the version and the rest."""
        reader = Reader(body)
        label, version, stream, path, priority, is_on_demand, destinations, hops = reader.fields(_OPEN)
        if not 0 < hops <= MAX_HOPS + 1 or priority > Priority.BULK:  # one hop too many is refused as a loop
            raise MalformedError("a flow has no source, too many hops or an unknown priority")
        trail = tuple(reader.take(NODE_BYTES) for _ in range(hops))
        tunnel, origin, key = reader.name(), reader.name(may_be_empty=True), reader.counted()
        numbers = path, Priority(priority), is_on_demand, destinations
        return label, version, cls(stream, tunnel, origin, *numbers, trail, _read_route(reader), key)


def _pack_route(route: FlowRoute) -> bytes:
    match route:
        case None:
            return bytes([_BY_SETTINGS])
        case Tree():
            return bytes([_BY_TREE]) + _pack_tree(route)
        case Retrace():
            return bytes([_IN_REPLY]) + route.label
    return bytes([_BY_KERNEL]) + counted(route.packed)


def _pack_tree(tree: Tree) -> bytes:
    head = counted(tree.name.encode()) + bytes([tree.ends_here * _ENDS_HERE | len(tree.branches)])
    return head + b"".join(map(_pack_tree, tree.branches))


def _read_route(reader: Reader) -> FlowRoute:
    kind = reader.byte()
    if kind == _BY_SETTINGS:
        return None
    if kind == _BY_TREE:
        return _read_tree(reader, MAX_HOPS)
    if kind == _IN_REPLY:
        return Retrace(reader.take(LABEL_BYTES))
    if kind == _BY_KERNEL and len(address := reader.counted()) in (4, 16):
        return ip_address(address)
    raise MalformedError("a flow's route is of an unknown kind")


def _read_tree(reader: Reader, depth_left: int) -> Tree:
    name, head = reader.name(), reader.byte()
    if not depth_left or not head:
        raise MalformedError("a route is too long, or neither ends nor goes on")
    branches = tuple(_read_tree(reader, depth_left - 1) for _ in range(head & _BRANCHES_MASK))
    return Tree(name, bool(head & _ENDS_HERE), branches)
