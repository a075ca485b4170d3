"""A path as one node knows it, hop by hop."""

from __future__ import annotations

from collections.abc import Mapping
from enum import IntEnum
from typing import NamedTuple


class HopState(IntEnum):
    """The state of one hop. The values travel on the wire."""

    UNTOLD = 0  # no news of it has come, as from beyond a one-way link
    UP = 1
    ONE_WAY = 2
    SILENT = 3
    REFUSED = 4  # the far node answers, but does not carry the flow
    ENDED = 5  # the near node answers, but no longer sends the flow
    UNREACHED = 6  # it was told once, and no word of it gets here now
    DESTINATION = 7  # no link, but the node behind the last one
    UNLINKED = 8  # the near member has no link to the far one, which the route names


_BROKEN = HopState.SILENT, HopState.REFUSED, HopState.ENDED, HopState.UNLINKED


class Hop(NamedTuple):
    """One link of a path, in the direction of the data. A figure that is not measured is None."""

    number: int  # the first leaves the source
    state: HopState
    near: str = ""  # the sending node's name for itself
    far: str = ""  # and its name for the next one
    trouble: str = ""  # the reason for which its host drops what it sends on
    is_early: bool = False  # so few packets have crossed that the loss is partly assumed
    is_short_of_cpu: bool = False  # its sender
    is_full: bool = False  # it carries all that it can
    is_stalled: bool = False  # its lapse still goes on
    loss: float | None = None
    burst: float | None = None
    rate: float | None = None  # IP bytes a second
    round_trip: float | None = None
    queue: float | None = None  # seconds
    silence: float | None = None  # for which a broken hop has been so, or a working one lately was

    @property
    def is_broken(self) -> bool:
        is_stuck = self.state is HopState.ONE_WAY and bool(self.trouble)
        return is_stuck or self.state in _BROKEN

    @property
    def lapse(self) -> float:
        """The seconds for which a hop that works has lately kept its data waiting in silence."""
        return (self.silence or 0.0) if self.state is HopState.UP else 0.0

    def out_of_reach(self) -> Hop:
        """Returns the hop without its figures. Its names stay, to show which nodes lie beyond a break."""
        if self.state is HopState.DESTINATION:
            return Hop(self.number, self.state, self.near)
        return Hop(self.number, HopState.UNREACHED, self.near, self.far)


class Trace(NamedTuple):
    """One path of a flow, or one branch of its tree. It has every hop as far as any is known."""

    flow: bytes  # its stream's id, and then the path's number
    here: int  # the hops that lie behind this node
    hops: tuple[Hop, ...]
    destination: Hop | None  # None until it has told of itself
    is_spare: bool  # its source keeps it for when another fails
    is_mapped: bool = False  # its source chose it on the map of a mesh
    is_carrying: bool = False  # data has just taken it, as seen at this node


class HostFacts(NamedTuple):
    """What only the shell can see. A trouble is a reason for drops, as the metrics name it."""

    name: str
    sending_troubles: Mapping[tuple[str, str], str]  # by a peer's address, and its interface if it has one
    delivery_troubles: Mapping[str, str]  # by tunnel
