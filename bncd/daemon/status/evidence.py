"""All that a tunnel's verdict rests on, at one moment."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from bncd.daemon.endpoints.port import Problem
from bncd.daemon.status.hops import UNNAMED, TracedPath
from bncd.daemon.status.traffic import Traffic
from bncd.protocol.status import ChannelUse, LinkStatus, TunnelStatus
from bncd.protocol.trace import Hop

NOTABLE_AIR = 0.4  # that links off a tunnel's paths take of a full channel, before it is degraded


class Surroundings(NamedTuple):
    latency: float
    expects_source: bool  # False where senders come and go
    onward: list[LinkStatus]  # the links to the tunnel's next hops
    out_of_reach: Sequence[str] = ()  # why the mesh cannot reach some of its destinations
    problems: Sequence[Problem] = ()  # at this node's endpoints
    is_two_way: bool = False  # it ends here, and this member sends on it to the others too


class Evidence(NamedTuple):
    tunnel: TunnelStatus
    traffic: Traffic
    sending: Traffic  # from here to other members, on a tunnel that is two-way
    paths: list[TracedPath]
    surroundings: Surroundings
    trouble: str  # why this node drops what it would deliver
    age: float  # since the tunnel was set up
    now: float

    @property
    def is_answered(self) -> bool | None:
        """By any destination itself. None where no answer can be expected."""
        return self.tunnel.answers.is_any_up if self.tunnel.answers else None

    @property
    def is_moving(self) -> bool:
        return self.traffic.is_moving or self.sending.is_moving

    @property
    def whole_paths(self) -> list[TracedPath]:
        return [path for path in self.paths if not path.broken]

    @property
    def broken_paths(self) -> list[TracedPath]:
        return [path for path in self.paths if path.broken and not path.has_lost_its_source]

    @property
    def chosen_paths(self) -> list[TracedPath]:
        """Those that work and carry data or, if none does, that data would take."""
        return _busiest([path for path in self.whole_paths if not path.is_spare])

    @property
    def lapse(self) -> tuple[TracedPath, Hop] | None:
        """Where the data has lately been held up by a silence that was too short to count as a break."""
        return next(
            ((path, hop) for path in self.whole_paths if not path.is_spare and (hop := path.lapsed)), None
        )

    @property
    def full_channel(self) -> ChannelUse | None:
        return next((use for path in self.chosen_paths if (use := path.full_channel)), None)

    @property
    def is_crowded_out(self) -> bool:
        """Whether other traffic takes much of a channel that is full."""
        own = {frozenset(path.ends_of(hop)) for path in self.chosen_paths for hop in path.hops}
        users = self.full_channel.users if self.full_channel else ()
        return sum(each.air for each in users if frozenset((each.member, each.to)) not in own) > NOTABLE_AIR

    @property
    def origin(self) -> str:
        return _naming(
            "the source",
            {path.nodes[0] for path in _busiest([path for path in self.whole_paths if path.here])},
        )

    @property
    def targets(self) -> set[str]:
        ahead = [path for path in self.whole_paths if path.destination and path.here < len(path.hops)]
        return {path.nodes[-1] for path in _busiest(ahead)}

    @property
    def target(self) -> str:
        return _naming("the destination", self.targets)

    @property
    def target_answers(self) -> str:
        return f"{self.target} {'answer' if len(self.targets) > 1 else 'answers'}"


def _busiest(paths: list[TracedPath]) -> list[TracedPath]:
    return [path for path in paths if path.is_in_use] or paths


def _naming(role: str, names: set[str]) -> str:
    names = names - {UNNAMED}
    return f"{len(names)} nodes" if len(names) > 1 else names.pop() if names else role
