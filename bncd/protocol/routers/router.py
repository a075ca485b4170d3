"""What every router offers, and how a stream that starts here asks one for its paths."""

from __future__ import annotations

from collections.abc import Hashable
from itertools import islice
from typing import NamedTuple, Protocol

from bncd.protocol import wire
from bncd.protocol.context import Context
from bncd.protocol.flow.branches import Branch
from bncd.protocol.flow.tunnel import Tunnel
from bncd.protocol.stream.source import Paths
from bncd.protocol.stream.subflow import FirstHop

COMPLAIN_AFTER = 8.0  # seconds for a mesh to form, before the log says that a destination cannot be reached

FirstHops = dict[Hashable, FirstHop]  # the best first, each under a key that lasts as long as its path


class Onward(NamedTuple):
    """What a flow's route asks of this node."""

    ends_here: bool = False
    branches: tuple[Branch, ...] = ()
    problem: str = ""  # why it, or one of its branches, stops here


class Router(Protocol):
    is_ranked: bool  # the order of its paths says which is best, whatever their delays

    @property
    def origin(self) -> str:
        """The name under which this node's streams arrive."""

    def version(self, now: float) -> object:
        """Changes whenever `first_hops` may give another answer."""

    def first_hops(
        self, tunnel: Tunnel, to: tuple[str, ...], most: int, current: FirstHops, now: float
    ) -> FirstHops:
        """Chooses a stream's paths, of which it will use up to `most` at once."""

    def explain(self, destination: str, tunnel: str, now: float) -> str | None:
        """Why the tunnel cannot lead to this destination, if it cannot."""


class Steering:
    """Keeps the paths of one stream up to date, and says in the log when it has none."""

    def __init__(
        self,
        context: Context,
        router: Router,
        tunnel: Tunnel,
        stream: bytes,
        member: str,
        key: bytes,
        now: float,
        *,
        is_light: bool,
    ) -> None:
        """With a `member` the stream is on demand, and leads there in place of where its settings say."""
        self.router, self.to = router, () if member else tunnel.config.to
        self._context, self._tunnel, self._stream, self._member = context, tunnel, stream, member
        self._key = key  # as in `wire.Open`
        self._is_light = is_light  # as in `Paths`
        self._paths: Paths | None = None
        self._chosen_for: object = None
        self._sound_at: dict[str, float] = dict.fromkeys(tunnel.config.to, now)
        self._complaints: set[str] = set()

    def doubt(self) -> None:
        """Has the paths chosen anew, since the node's peers or settings have changed."""
        self._chosen_for = None

    def paths(self, now: float) -> Paths:
        router, config = self.router, self._tunnel.config
        version = router.version(now)
        if self._paths is None or version != self._chosen_for:
            # Members often share a radio, so a stream on demand keeps to one path at a time.
            to, most = ((self._member,), 1) if self._member else (config.to, config.paths)
            first_hops = router.first_hops(
                self._tunnel, to, most, self._paths.first_hops if self._paths else {}, now
            )
            if self._is_light:
                first_hops = dict(islice(first_hops.items(), 1))
            opening = wire.Open(
                self._stream,
                self._tunnel.name,
                router.origin,
                priority=config.urgency,
                is_on_demand=bool(self._member),
                destinations=len(to) or 1,
                key=self._key,
            )
            if any(each.is_rival for each in first_hops.values()):
                useful = sum(not (each.is_rival or each.is_metered) for each in first_hops.values())
                most = min(most, max(useful, 1))
            policy = wire.PathPolicy(most, len(first_hops) > 1, router.is_ranked)
            self._paths = Paths(opening, first_hops, policy, is_light=self._is_light)
            self.to, self._chosen_for = () if self._member else to, version
        if config.to and not self._member:
            self._complain(now)
        return self._paths

    def _complain(self, now: float) -> None:
        tunnel, notice = self._tunnel.name, self._context.notice
        self._sound_at = {name: self._sound_at.get(name, now) for name in self._tunnel.config.to}
        for name, sound_at in self._sound_at.items():
            problem = self.router.explain(name, tunnel, now)
            if problem is None:
                self._sound_at[name] = now
                if name in self._complaints:
                    self._complaints.remove(name)
                    notice(("found", tunnel, name), now, f"tunnel {tunnel}: {name} is in reach", "info")
            elif name not in self._complaints and now - sound_at > COMPLAIN_AFTER:
                self._complaints.add(name)
                notice(("to", tunnel, name), now, f"tunnel {tunnel}: {problem}")
