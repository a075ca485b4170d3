"""What goes into a member's own record, and when that has changed enough to be flooded again.

Members share no clock, so ranks tell who was first to claim a name, an address or an offered network.
Each claim in a member's record has a rank. A new claim is unsettled, which ranks last. Once it has stood for
a while among neighbours, its member gives it the rank after that of every rival, and never changes that.
Two claims that are unsettled together stay so, and two that settled in separate meshes have the same rank.
In both cases nobody can tell which was first, and neither wins.
"""

from __future__ import annotations

import math
from enum import Enum
from typing import NamedTuple

from bncd.protocol.config import Priority
from bncd.protocol.mesh.topology import Topology
from bncd.protocol.status import LinkState, MappedLink
from bncd.protocol.wire.records import UNSETTLED, Claim, Record, is_exclusive

SETTLING_SECONDS = 3.0  # by when the members that started together have heard of each other

TOKENS, TOKEN_SECONDS = 24, 4.0
RATE_CHANGE, DELAY_CHANGE, LEAST_DELAY_CHANGE = 1.25, 1.5, 0.005
URGENT_RISE = 1.12  # of the air that `high` traffic takes; the others go by that figure to leave it room
FADING_CHANGE, AIR_CHANGE, LEAST_AIR_CHANGE = 0.04, 0.15, 0.04
LOSS_CHANGE, LOSS_CHANGE_IN_USE = 0.15, 0.05  # an idle link's estimate rests on few packets
# The loss that people are shown is news when it moves by the first and by that share, or falls to the last.
LEAST_SHOWN_CHANGE, SHOWN_CHANGE, MENDED_LOSS = 0.04, 0.4, 0.01


class OwnClaims:
    def __init__(self) -> None:
        self._ranks: dict[Claim, int] = {}
        self._unopposed_since: dict[Claim, float] = {}  # of those that are unsettled

    @property
    def are_settled(self) -> bool:
        return UNSETTLED not in self._ranks.values()

    def ranks(self, claims: list[Claim]) -> bytes:
        """Packs the claims' ranks for the record. A claim that is no longer made loses its rank."""
        self._ranks = {claim: self._ranks.get(claim, UNSETTLED) for claim in claims}
        return bytes(self._ranks[claim] for claim in claims)

    def review(self, topology: Topology, now: float) -> bool:
        """Settles the claims that have stood unopposed for long enough. Returns whether any has."""
        earlier, self._unopposed_since, has_settled = self._unopposed_since, {}, False
        if len(topology.hops) == 1:
            return False
        for claim in [claim for claim, rank in self._ranks.items() if rank == UNSETTLED]:
            rivals = [rank for rank, node in topology.claimants.get(claim, ()) if node != topology.here]
            if UNSETTLED in rivals and is_exclusive(claim):
                continue
            since = self._unopposed_since[claim] = earlier.get(claim, now)
            if now - since >= SETTLING_SECONDS and not topology.missing:
                last = max((rank for rank in rivals if rank != UNSETTLED), default=-1)
                self._ranks[claim], has_settled = min(last + 1, UNSETTLED - 1), True
        return has_settled


class _Limits(NamedTuple):
    pause: float  # since the last record, so that changes that come together go together
    reserve: int  # tokens that must be left


class News(Enum):
    URGENT = _Limits(0.0, 0)
    STRUCTURE = _Limits(0.2, 3)
    FIGURES = _Limits(1.0, 10)  # leaves enough for all the links of a busy relay to come and go
    USE = _Limits(1.0, 11)  # of the air
    SHOWN_LOSS = _Limits(10.0, 16)  # which no route depends on


class Damper:
    """Every record crosses every link of the mesh, so a bucket of tokens bounds how many a member may send.

    The last few are kept for the news that cannot wait: that a sound link has fallen silent.
    """

    def __init__(self) -> None:
        self._published: Record | None = None
        self._published_at = self._full_at = -math.inf

    def due(self, record: Record, in_use: set[bytes], least_pause: float = 0.0) -> float:
        """Returns when the record may be published, if ever. `in_use` has the neighbours with traffic."""
        news = _news(self._published, record, in_use) if self._published else News.URGENT
        if news is None:
            return math.inf
        pause, reserve = news.value
        pause = pause and max(pause, least_pause)
        return max(self._published_at + pause, self._full_at - (TOKENS - reserve - 1) * TOKEN_SECONDS)

    def note_published(self, record: Record, now: float) -> None:
        self._published, self._published_at = record, now
        self._full_at = max(self._full_at, now) + TOKEN_SECONDS


def _news(old: Record, new: Record, in_use: set[bytes]) -> News | None:
    sound = [node for node, link in old.links.items() if link.state is LinkState.SOUND]
    if any(node not in new.links or new.links[node].state is LinkState.SILENT for node in sound):
        return News.URGENT
    if _structure(old) != _structure(new):
        return News.STRUCTURE
    if any(_has_moved(old.links[node], link, node in in_use) for node, link in new.links.items()):
        return News.FIGURES
    if any(_has_other_use(old.links[node], link) for node, link in new.links.items()):
        return News.USE
    if any(_shows_other_loss(old.links[node], link) for node, link in new.links.items()):
        return News.SHOWN_LOSS
    return None


def _structure(record: Record) -> object:
    links = {node: (link.state, link.is_metered) for node, link in record.links.items()}
    return record.name, record.tunnels, record.yields, record.ranks, record.author, record.build, links


def _has_other_use(old: MappedLink, new: MappedLink) -> bool:
    if old.is_busy and not new.is_busy:
        return True
    if new.priority is Priority.HIGH and new.air > URGENT_RISE * old.air:
        return True
    has_moved = abs(new.air - old.air) > max(AIR_CHANGE * old.air, LEAST_AIR_CHANGE)
    return has_moved or (new.is_busy and new.priority != old.priority)


def _shows_other_loss(old: MappedLink, new: MappedLink) -> bool:
    before, after = old.recent_loss_in or 0.0, new.recent_loss_in or 0.0
    has_mended = after < MENDED_LOSS <= before / 2
    return has_mended or abs(after - before) > max(LEAST_SHOWN_CHANGE, SHOWN_CHANGE * max(before, after))


def _has_moved(old: MappedLink, new: MappedLink, is_in_use: bool) -> bool:
    low_delay, high_delay = sorted((old.delay, new.delay))
    return (
        (old.is_measured, old.radio) != (new.is_measured, new.radio)
        or abs(new.fading - old.fading) > FADING_CHANGE + min(new.fading, old.fading) / 2
        or (old.fading > 0 and not new.fading)
        or not 1 / RATE_CHANGE < new.rate / old.rate < RATE_CHANGE
        or abs(new.loss - old.loss) > (LOSS_CHANGE_IN_USE if is_in_use else LOSS_CHANGE)
        or (new.is_measured and high_delay > low_delay * DELAY_CHANGE + LEAST_DELAY_CHANGE)
    )
