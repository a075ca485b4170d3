"""What a pin holds in place of a route, where each hop asks its kernel for the next."""

from __future__ import annotations

from ipaddress import ip_address
from typing import NamedTuple

from bncd.protocol.config import IpAddress
from bncd.protocol.wire.frames import MalformedError

TRAIL_TAG_BYTES = 3
_MARK = b"\0"  # as a tree it would neither end nor go on


def is_heading(ahead: bytes) -> bool:
    return ahead.startswith(_MARK)


class Heading(NamedTuple):
    destination: IpAddress
    is_on_demand: bool  # its source is sent to by address too, so it needs no replies
    trail: tuple[bytes, ...] = ()  # the start of the node id of each node that it has crossed

    def pack(self) -> bytes:
        address = self.destination.packed
        return _MARK + bytes([self.is_on_demand, len(address)]) + address + b"".join(self.trail)

    @classmethod
    def unpack(cls, ahead: bytes) -> Heading:
        end = 3 + int.from_bytes(ahead[2:3])
        try:
            destination = ip_address(ahead[3:end])
        except ValueError:
            raise MalformedError("a heading has no address") from None
        starts = range(end, len(ahead), TRAIL_TAG_BYTES)
        trail = tuple(ahead[start : start + TRAIL_TAG_BYTES] for start in starts)
        return cls(destination, bool(ahead[1]), trail)
