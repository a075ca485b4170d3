"""The links whose peers keep a map too: what each is on the map, and how records cross it.

Each new record goes to every neighbour through the link's outbox, which repeats it until it has arrived. So
maps can differ only where a link was not up, and a link that comes up begins with an index of what is held.

In a crowd, many members have news at once, and each would get it from all its neighbours over one channel. So
there a record that closely follows another is only mentioned, and a member fetches it from one neighbour.
The same holds anywhere during a wave of records, as when a large mesh starts, since a signed one is long.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping

from bncd.protocol.config import FEW_NEIGHBOURS
from bncd.protocol.context import Context
from bncd.protocol.link.link import Link
from bncd.protocol.link.state import UP, State
from bncd.protocol.mesh.gauge import Gauge
from bncd.protocol.mesh.map import MAX_RECORDS, Map
from bncd.protocol.mesh.routes import is_clear_gain
from bncd.protocol.mesh.steadiness import IN_USE_SECONDS
from bncd.protocol.mesh.topology import link_cost
from bncd.protocol.status import LinkState, MappedLink
from bncd.protocol.timers import Action
from bncd.protocol.wire.flooding import INDEX, RECORD, REQUEST, pack_index, pack_mention, pack_request
from bncd.protocol.wire.packets import MAPS
from bncd.protocol.wire.records import MAX_LINKS

HEAVY_AIR = 0.25  # a member whose traffic takes more measures all its links, since a faster one may hide
# In a crowd, news gathers for so many seconds for each member, or for so many round trips if the channel is
# that slow or full.
GATHERING_EACH, GATHERING_TRIPS, LONGEST_GATHERING = 0.006, 3, 1.0
WAVE_RECORDS, WAVE_GATHERING = 32, 0.05  # a wave is so many records more than one for each such time
FETCH_TIMEOUT, FETCH_GATHERINGS = 1.0, 4  # together, before another neighbour is asked for a record
LOST_SECONDS = 5.0  # for which records tell of a loss, since a later one may overtake the first


class Neighbour:
    """One link to one running member, or to a map client."""

    def __init__(
        self, context: Context, link: Link, node: bytes, map_: Map, on_change: Action, now: float
    ) -> None:
        self.link, self.node = link, node
        self.gauge = Gauge(context, link, (map_.here, node), on_change, now)
        self.is_up = False
        self._offered_at = self._calm_at = -math.inf
        self._is_in_wave = False
        self._given = MappedLink(LinkState.SOUND)  # to the map, last
        self._map, self._on_change = map_, on_change
        link.liveness.watch(self._follow_link)
        self._follow_link(now)

    @property
    def gathering(self) -> float:
        """How long news may wait for more. It is 0 but in a crowd, and in a wave."""
        link = self.link
        seconds = max(GATHERING_EACH * link.crowd, GATHERING_TRIPS * (link.round_trip or 0.0))
        return min(seconds, LONGEST_GATHERING) if link.crowd else WAVE_GATHERING * self._is_in_wave

    def mapped(self, now: float) -> MappedLink:
        """The link's figures for the map. In a crowd, new faults of an unused link are left out."""
        mapped, given = self.gauge.mapped(now), self._given
        if self.link.crowd and not self.gauge.is_routed(now):
            tells_loss = given.recent_loss_in or now - self.link.reporter.data_at < IN_USE_SECONDS
            mapped = mapped._replace(
                state=min(mapped.state, given.state),
                fading=min(mapped.fading, given.fading),
                recent_loss_in=mapped.recent_loss_in if tells_loss else None,
            )
        self._given = mapped
        return mapped

    def cost(self, now: float) -> int:
        return link_cost(self.gauge.mapped(now))

    def close(self) -> None:
        self.link.liveness.unwatch(self._follow_link)
        self.gauge.close()

    def offer(self, node: bytes, now: float, *, is_known: bool) -> None:
        """Sends or mentions the map's record of this node. `is_known` guesses that it has an earlier one."""
        full_at = now + WAVE_RECORDS * WAVE_GATHERING
        self._is_in_wave = self._calm_at > (now if self._is_in_wave else full_at)
        self._calm_at = min(max(self._calm_at, now), full_at) + WAVE_GATHERING
        follows_another, self._offered_at = now - self._offered_at < 2 * self.gathering, now
        if node == self._map.here or not follows_another:
            self.send(node, now, within=0.0, is_known=is_known)
        elif self._may_pass_on(node):
            mention = pack_mention(node, self._map.number(node))
            self.link.outbox.put((RECORD, node), mention, now, self.gathering)

    def send(self, node: bytes, now: float, within: float, *, is_known: bool) -> None:
        if self._may_pass_on(node):
            held, is_in_handshake = self._map.held[node], node == self._map.here and self.link.certificate
            frame = held.short_frame if is_known or is_in_handshake else held.frame
            self.link.outbox.put((RECORD, node), frame, now, within)

    def request(self, node: bytes, now: float) -> None:
        request = pack_request(node, has_certificate=self._map.certificate_of(node) is not None)
        self.link.outbox.put((REQUEST, node), request, now, self.gathering)

    def note_held(self, node: bytes, number: int) -> None:
        """Takes it that the neighbour holds this record, and so needs no copy of it or of an earlier one."""
        if number >= self._map.number(node):
            self.link.outbox.withdraw((RECORD, node))

    def on_index(self, numbers: Mapping[bytes, int], now: float) -> None:
        """Sends what the neighbour lacks, and asks for what is newer there, as it may have had no index."""
        topology = self._map.topology
        for node, held in self._map.held.items():
            number = numbers.get(node, 0 if node in topology.records else held.number)
            if number < held.number:
                self.offer(node, now, is_known=node in numbers)
            elif number > held.number:
                self.request(node, now)
        for node in sorted(topology.missing & numbers.keys()):
            self.request(node, now)

    def _may_pass_on(self, node: bytes) -> bool:
        return not self._map.is_map_client and node in self._map.held and node != self.node

    def _follow_link(self, now: float) -> None:
        link, was_up, self.is_up = self.link, self.is_up, self.link.state in UP
        if self.is_up and not was_up:
            link.outbox.put(
                INDEX, pack_index({node: held.number for node, held in self._map.held.items()}), now
            )
        if self.is_up != was_up:
            self._on_change(now)


class Fetcher:
    """Asks for each record that is mentioned, of one neighbour at a time."""

    def __init__(self, context: Context, map_: Map) -> None:
        self._map = map_
        # By member: the number that each neighbour has mentioned. The first of them has been asked.
        self._holders: dict[bytes, dict[Neighbour, int]] = {}
        self._overdue_at: dict[bytes, float] = {}
        self._timer = context.timers.new(self._pass_over_silent)

    def on_mention(self, neighbour: Neighbour, node: bytes, number: int, now: float) -> None:
        if number <= self._map.number(node) or node == self._map.here:
            return
        if holders := self._holders.get(node):
            holders[neighbour] = number
            if next(iter(holders)) is neighbour:  # the mention may have taken the place of its answer
                neighbour.request(node, now)
        elif len(self._holders) < MAX_RECORDS:
            self._ask_first(node, {neighbour: number}, now)
        else:
            neighbour.request(node, now)

    def on_stored(self, node: bytes, now: float) -> None:
        self._ask_first(node, self._holders.get(node, {}), now)

    def _pass_over_silent(self, now: float) -> None:
        for node in [node for node, moment in self._overdue_at.items() if moment <= now]:
            self._ask_first(node, dict(list(self._holders[node].items())[1:]), now)
        self._timer.by(min(self._overdue_at.values(), default=math.inf))

    def _ask_first(self, node: bytes, holders: dict[Neighbour, int], now: float) -> None:
        self._holders.pop(node, None)
        self._overdue_at.pop(node, None)
        if holders := {each: number for each, number in holders.items() if number > self._map.number(node)}:
            first = next(iter(holders))
            first.request(node, now)
            self._holders[node] = holders
            self._overdue_at[node] = now + FETCH_TIMEOUT + FETCH_GATHERINGS * first.gathering
            self._timer.by(self._overdue_at[node])


class Neighbours:
    def __init__(self, context: Context, map_: Map, on_change: Action) -> None:
        self.version = 0
        self.by_link: dict[Link, Neighbour] = {}
        self.best: dict[bytes, Neighbour] = {}  # by the member's node id
        self._context, self._map, self._on_change = context, map_, on_change

    @property
    def gathering(self) -> float:
        return max([each.gathering for each in self.best.values()], default=0.0)

    def lost(self, now: float) -> dict[bytes, float]:
        """For how long each member has been silent whose last link has just gone down."""
        silences: dict[bytes, float] = {}
        for link, neighbour in self.by_link.items():
            node, liveness = neighbour.node, link.liveness
            is_fresh = link.state is State.DOWN and now - liveness.changed_at < LOST_SECONDS
            if is_fresh and node not in self.best and not link.is_send_only:
                silences[node] = min(now - liveness.heard_at, silences.get(node, math.inf))
        return dict(list(silences.items())[: MAX_LINKS - len(self.best)])

    def find(self, link: Link, now: float) -> Neighbour | None:
        """Returns the link's neighbour, or None unless the peer keeps a map and the link works both ways."""
        peer, known = link.session.peer, self.by_link.get(link)
        keeps_map = peer and peer.features & MAPS and link.estimate.has_feedback
        is_proven = peer and (peer.certificate or not self._context.trust.needs_certificates)
        node = peer.node if peer and keeps_map and is_proven and peer.node != self._map.here else None
        if known and known.node != node:
            self._forget(link, now)
        if node and link not in self.by_link:
            self.by_link[link] = Neighbour(self._context, link, node, self._map, self._on_change, now)
        return self.by_link.get(link)

    def keep_only(self, links: Iterable[Link], now: float) -> None:
        present = {link for link in links if self.find(link, now)}
        for link in [link for link in self.by_link if link not in present]:
            self._forget(link, now)

    def flood(self, node: bytes, now: float, sender: Neighbour | None = None) -> None:
        for neighbour in self.by_link.values():
            if neighbour.is_up and neighbour is not sender and node in self._map.held:
                neighbour.offer(node, now, is_known=not self._map.held[node].is_first)

    def request(self, node: bytes, now: float) -> None:
        for neighbour in self.best.values():
            neighbour.request(node, now)

    def choose_best(self, now: float) -> None:
        """Finds the best link to each member. One that serves stays until it is clearly beaten."""
        members = self._members()
        best = {node: each for node, each in self.best.items() if each in members}
        for neighbour in members:
            if neighbour.node in best or len(best) < MAX_LINKS:
                rival = best.setdefault(neighbour.node, neighbour)
                if rival is not neighbour and is_clear_gain(neighbour.cost(now), rival.cost(now)):
                    best[neighbour.node] = neighbour
        self.version += best != self.best
        self.best = best

    def try_next(self, now: float) -> None:
        """Starts a train on one link that needs it. One runs at a time, since links may share a radio."""
        members = self._members()
        if any(each.gauge.holds_back_trains(now) for each in members):
            return
        topology = self._map.topology
        is_heavy = sum([link.air for link in topology.links_of(topology.here).values()]) > HEAVY_AIR
        for neighbour in members:
            # Nearly any route through a member with few neighbours takes its links.
            # Routes name members, so none would show that the spare link to one is the better.
            has_few = len(self.best) <= FEW_NEIGHBOURS and not neighbour.link.crowd
            is_likely = has_few or is_heavy or self.best.get(neighbour.node) is not neighbour
            # On a slow link a train would hold up the records, which matter more.
            if neighbour.node in topology.records and neighbour.gauge.wants_train(now, is_likely=is_likely):
                neighbour.gauge.start_train(now)
                return

    def _members(self) -> dict[Neighbour, None]:
        links = self.by_link.items()
        return {
            each: None for link, each in links if each.is_up and not (link.is_send_only or link.is_behind)
        }

    def _forget(self, link: Link, now: float) -> None:
        self.by_link.pop(link).close()
        self._on_change(now)
