"""A node's part in a mesh: it keeps the map alike with its neighbours', and finds routes on it."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

from bncd.protocol.config import Ending, IpAddress, NodeConfig, Prefix
from bncd.protocol.context import Context
from bncd.protocol.identity.checks import Check
from bncd.protocol.link.link import Link
from bncd.protocol.mesh.map import Map
from bncd.protocol.mesh.neighbours import Fetcher, Neighbour, Neighbours
from bncd.protocol.mesh.own_record import SETTLING_SECONDS, Damper, OwnClaims
from bncd.protocol.mesh.roster import Roster
from bncd.protocol.mesh.routes import MeshRoute, RouteFinder, choose_tree
from bncd.protocol.mesh.signing import Notary, restored
from bncd.protocol.mesh.survey import Survey, describe_members, explain
from bncd.protocol.mesh.topology import Topology, alias, holder
from bncd.protocol.peers import Peers
from bncd.protocol.status import ChannelUse, Drop, MemberStatus, MeshStatus
from bncd.protocol.timers import Action, next_beat
from bncd.protocol.wire import flooding
from bncd.protocol.wire.records import Record
from bncd.protocol.wire.statements import SERIAL_BYTES
from bncd.protocol.wire.train import TRAIN_FRAMES

GATHERING = 0.05  # between two updates, so that a wave of records costs few searches for routes
# In a crowd, as so many times its neighbours' gathering: between a member's own records, but for urgent news,
# and for a missing record to come by itself.
RECORD_GATHERINGS, MISSING_GATHERINGS = 4, 12
SAMPLING_INTERVAL = 1.0  # of the links' figures, or a keepalive if that is longer and all are idle
SURVEY_INTERVAL = 1.0  # after a change of the map, and for as long as anything on it has yet to settle


class Mesh:
    """It does nothing in a node that is neither a member nor a map client."""

    def __init__(self, context: Context, peers: Peers, config: NodeConfig, now: float) -> None:
        self._context, self._peers = context, peers
        self._update_timer = context.timers.new(self._update)
        self._sampling_timer = context.timers.new(self._sample_links)
        self._survey_timer = context.timers.new(self._review_map)
        self._notary = Notary(context.trust, context.node_id)
        self._map = Map(context.node_id, self._notary)
        self.roster = Roster(context.trust, context.state.members, self._map.topology)
        self._neighbours = Neighbours(context, self._map, self._update_soon)
        self._fetcher = Fetcher(context, self._map)
        self._listeners: list[Action] = []
        self._told_versions = 0, 0
        self._damper = Damper()
        self._survey = Survey(context)
        self._last_router = RouteFinder(self._map.topology)
        self._described: list[MemberStatus] | None = None
        self._own = Record("", {}, {})  # without its links
        self._claims = OwnClaims()
        self._endings: dict[str, Ending] = {}  # by tunnel, where the host has changed what the settings say
        self._requests_due: dict[bytes, float] = {}  # of the missing records; infinite once they are made
        self._new_at, self._updated_at = now, -math.inf
        self._yields = self._is_own_outdated = True
        peers.on_change(self._find_neighbours)
        context.trust.watch(self._review_trust)
        self.reconfigure(config, now)

    # What flows and endpoints ask

    @property
    def name(self) -> str:
        """The name by which the others know this node. It is empty unless the node is on the map."""
        return self._map.topology.names.get(self._map.here, "")

    @property
    def version(self) -> int:
        """Rises whenever an answer below may have changed."""
        return self._map.version + self._neighbours.version

    @property
    def members(self) -> dict[str, Record]:
        """The records of the members in reach, this one among them."""
        return self._map.topology.members

    @property
    def topology(self) -> Topology:
        return self._map.topology

    def claims(self, tunnel: str) -> dict[Prefix, list[str]]:
        """The other member that has each address, and those that offer each network, in their order."""
        topology, claims = self._map.topology, {}
        for claim, claimants in topology.claimants.items():
            if not isinstance(claim, str) and claim[0] == tunnel:
                nodes = (
                    [holder(claimants)]
                    if isinstance(claim[1], IpAddress)
                    else [each.node for each in claimants]
                )
                names = (topology.names[node] for node in nodes if node and node != topology.here)
                claims[claim[1]] = [name for name in names if name in topology.members]
        return claims

    def is_called(self, name: str) -> bool:
        """Whether others may rightly address this node so: by its alias, or by a name that is its to use."""
        own = self._config.name
        return bool(own) and name in (self.name or own, alias(own, self._map.here))

    def on_change(self, callback: Action) -> None:
        """Has the callback called with the time, from a timer, soon after `version` or the roster changes."""
        self._listeners.append(callback)

    def is_contested(self, name: str) -> bool:
        """Whether several members claim the name. An earlier route to it may then lead to the wrong one."""
        return len(self._map.topology.namesakes.get(name, ())) > 1

    def announce(self, tunnel: str, ending: Ending | None) -> None:
        """Has the record claim this for a tunnel, in place of its settings. None goes back to those."""
        if ending is None:
            self._endings.pop(tunnel, None)
        else:
            self._endings[tunnel] = ending
        self._is_own_outdated = True
        self._update_soon(self._updated_at)

    def forget(self, name: str, now: float) -> None:
        """Takes a member that has gone off the roster."""
        self.roster.forget(name)
        self._update_soon(now)

    def link_to(self, neighbour: str) -> Link | None:
        """Finds a neighbour's link by its alias, or by its name unless another member has that."""
        best, namesakes = self._neighbours.best, self._map.topology.namesakes
        if found := best.get(self._map.topology.nodes.get(neighbour, b"")):
            return found.link
        for node, each in best.items():
            name = self._map.name_of(node) or ""
            if neighbour == alias(name, node) or (neighbour == name and name not in namesakes):
                return each.link
        return None

    def neighbours(self) -> dict[str, Link]:
        """The neighbours' links, under every name that `link_to` takes."""
        names = [(name, node) for node in self._neighbours.best if (name := self._map.name_of(node))]
        spellings = [spelling for name, node in names for spelling in (name, alias(name, node))]
        return {spelling: link for spelling in spellings if (link := self.link_to(spelling))}

    def routes(self, destination: str, current: Sequence[MeshRoute], most: int) -> list[MeshRoute]:
        """Returns routes to a member: the best first, and then those that share least with it."""
        return self._router.routes(destination, current, most) if self._can_reach(destination) else []

    def rivals(self, routes: Sequence[MeshRoute]) -> list[MeshRoute]:
        """Returns the routes that, used beside the earlier ones, would only take air from those."""
        return self._router.rivals(routes)

    def tree(self, destinations: Collection[str], current: Sequence[MeshRoute]) -> list[MeshRoute]:
        """A route to each destination in reach. Two routes that have parted do not meet again."""
        reachable = [name for name in destinations if self._can_reach(name)]
        are_slow = any(link.group.is_too_slow_for(len(reachable)) for link in self._peers.links)
        has_group_frames = self._config.broadcast == "auto" and not are_slow
        return choose_tree(self._router, reachable, current, has_group_frames=has_group_frames)

    def channel_of(self, link: Link) -> ChannelUse | None:
        """Who uses the radio channel of one of this node's links, this node included. None for a cable."""
        neighbour = self._neighbours.by_link.get(link)
        if neighbour is None or self._neighbours.best.get(neighbour.node) is not neighbour:
            return None
        return self._router.airtime.use(self._map.here, neighbour.node)

    def channel_between(self, near: str, far: str) -> ChannelUse | None:
        """The same for the link between any two members."""
        nodes = self._map.topology.nodes
        return self._router.airtime.use(nodes[near], nodes[far]) if near in nodes and far in nodes else None

    def explain(self, destination: str, tunnel: str) -> str | None:
        """Why this tunnel cannot lead to that member, if it cannot."""
        return explain(self._router, destination, tunnel)

    # What the node calls

    def reconfigure(self, config: NodeConfig, now: float) -> None:
        self._config = config
        self._is_own_outdated = True
        name = config.name if config.keeps_map else ""
        if name != self._own.name:
            self._new_at, self._yields = now, True
        own = self._own
        if (name, self._current_endings(), config.build) != (own.name, own.tunnels, own.build):
            self._damper = Damper()
            self._update(now)
        self._find_neighbours(now)

    def on_frame(self, link: Link, kind: int, body: bytes, waited: float, now: float) -> None:
        """Raises MalformedError."""
        neighbour = self._neighbours.find(link, now) if self._config.keeps_map else None
        if neighbour is None:
            self._context.drop(Drop.UNKNOWN_FRAME)
        elif kind in TRAIN_FRAMES:
            neighbour.gauge.on_frame(kind, body, waited, now)
        elif kind == flooding.RECORD:
            self._on_record(neighbour, *flooding.unpack_record(body), now)
        elif kind == flooding.INDEX:
            neighbour.on_index(flooding.unpack_index(body), now)
        else:
            node, has_certificate = flooding.unpack_request(body)
            neighbour.send(node, now, neighbour.gathering, is_known=has_certificate)

    def status(self) -> MeshStatus | None:
        if not self._config.keeps_map:
            return None
        router = self._router
        if self._described is None:
            self._described = describe_members(router)
        names, best = router.topology.names, self._neighbours.best
        neighbours = {names[node]: each.link.name for node, each in best.items() if node in names}
        return MeshStatus(
            self.name,
            self._described,
            neighbours,
            self._survey.problems + self._own_refusal(),
            self._map.version,
            router.airtime.own_channel,
            self.roster.absent.values(),
        )

    # Keeping the map

    @property
    def _router(self) -> RouteFinder:
        if self._last_router.topology is not self._map.topology:
            self._last_router, self._described = RouteFinder(self._map.topology), None
        return self._last_router

    def _can_reach(self, name: str) -> bool:
        topology = self._map.topology
        return name in topology.members and name != self.name and not topology.is_refused

    def _on_record(self, sender: Neighbour, node: bytes, number: int, packed: bytes, now: float) -> None:
        of_link = sender.link.certificate if node == sender.node else None
        packed = restored(packed, self._map.certificate_of(node) or of_link)
        if not packed:
            self._fetcher.on_mention(sender, node, number, now)
            sender.note_held(node, number)
        elif self._context.trust.certificate and number > self._map.number(node):
            check = Check(partial(self._take_record, sender, node, number, packed), len(packed), number)
            self._context.checks.submit(sender.node[-SERIAL_BYTES:], node, check, now)
        else:
            self._take_record(sender, node, number, packed, now)

    def _take_record(self, sender: Neighbour, node: bytes, number: int, packed: bytes, now: float) -> bool:
        """Returns whether the record was news."""
        if is_news := number > self._map.number(node) and node != self._map.here:
            if self._map.store(node, number, packed):
                self._neighbours.flood(node, now, sender)
                self._fetcher.on_stored(node, now)
                self._update_soon(now)
            else:
                self._context.drop(Drop.TABLE_FULL)
        sender.note_held(node, number)
        return is_news

    def _own_refusal(self) -> list[str]:
        trust = self._context.trust
        reason = trust.refusal(trust.certificate) if trust.certificate else None
        return [f"the other members refuse this node, since {reason}"] if reason else []

    def _review_trust(self, now: float) -> None:
        self._map.review_trust()
        self.roster.review_trust()
        self._find_neighbours(now)

    def _find_neighbours(self, now: float) -> None:
        self._neighbours.keep_only(self._peers.links if self._config.keeps_map else [], now)
        self._update_soon(now)

    def _update_soon(self, now: float) -> None:
        self._update_timer.by(max(now, self._updated_at + GATHERING))

    def _update(self, now: float) -> None:
        """Acts on any change of the links, the settings or the map."""
        self._updated_at, neighbours = now, self._neighbours
        neighbours.choose_best(now)
        self._update_record(now)
        if not self._map.is_map_client:
            neighbours.try_next(now)
        self._name_links(now)
        if neighbours.best:
            is_busy = any(each.gauge.is_in_use(now) for each in neighbours.best.values())
            interval = max(SAMPLING_INTERVAL, 0.0 if is_busy else self._config.inbound_link.keepalive)
            self._sampling_timer.by(next_beat(now, interval))
        if self._told_versions != (self.version, self.roster.version):
            self.roster.review(self._map.topology, now)
            self._told_versions = self.version, self.roster.version
            self._survey_timer.by(next_beat(now, SURVEY_INTERVAL))
            for listener in self._listeners:
                listener(now)

    def _update_record(self, now: float) -> None:
        if self._is_own_outdated:
            name = self._config.name if self._config.keeps_map else ""
            own = Record(name, self._current_endings(), {}, build=self._config.build)
            self._own, self._is_own_outdated = own._replace(ranks=self._claims.ranks(own.claims)), False
        best = self._neighbours.best
        links = {node: best[node].mapped(now) for node in best}
        record = self._own._replace(links=links, yields=self._yields, lost=self._neighbours.lost(now))
        record = record._replace(author=self._notary.author) if record.name else record
        in_use = {node for node in best if best[node].gauge.is_in_use(now)}
        due = self._damper.due(record, in_use, RECORD_GATHERINGS * self._neighbours.gathering)
        if due > now:
            self._update_timer.by(due)
            return
        self._damper.note_published(record, now)
        self._map.publish(record)
        self._neighbours.flood(self._map.here, now)

    def _sample_links(self, now: float) -> None:
        for neighbour in self._neighbours.by_link.values():
            neighbour.gauge.sample(self._router.airtime, now)
        self._update(now)

    def _review_map(self, now: float) -> None:
        """Logs changes and problems, settles this member's claims, and tidies the map."""
        has_strays, topology = self._map.prune(now), self._map.topology
        awaits_records = self._request_missing(topology, now)
        is_unsettled = not self._map.is_map_client and self._settle(topology, now)
        if has_strays or awaits_records or is_unsettled:
            self._survey_timer.by(next_beat(now, SURVEY_INTERVAL))

    def _request_missing(self, topology: Topology, now: float) -> bool:
        """Returns whether a request has yet to be made.

        A record that was forgotten while it was out of reach is flooded by nobody when it is back in reach.
        """
        due = now + MISSING_GATHERINGS * self._neighbours.gathering
        self._requests_due = {node: self._requests_due.get(node, due) for node in sorted(topology.missing)}
        for node in [node for node, moment in self._requests_due.items() if moment <= now]:
            self._neighbours.request(node, now)
            self._requests_due[node] = math.inf
        return min(self._requests_due.values(), default=math.inf) < math.inf

    def _settle(self, topology: Topology, now: float) -> bool:
        """Returns whether anything is wrong, or has yet to settle."""
        has_problems = self._survey.review(topology, self._config.inbound_link.keepalive, now)
        self._is_own_outdated |= self._claims.review(topology, now)
        if len(topology.hops) == 1:
            self._new_at, self._yields = now, True
        elif now - self._new_at >= SETTLING_SECONDS and len(topology.members) == len(topology.names):
            self._yields = False
        if now - self._new_at >= SETTLING_SECONDS:  # any live earlier run has listed this one by now
            self._map.note_other_runs()
        self._update_soon(now)
        return has_problems or self._yields or not self._claims.are_settled

    def _name_links(self, now: float) -> None:
        for link, neighbour in list(self._neighbours.by_link.items()):
            name = self._map.name_of(neighbour.node)
            if link.is_inbound and name and link.name != name:
                self._peers.name_inbound(link, name, now)
            if name and link.member != name:
                link.note_member(name, now)

    def _current_endings(self) -> dict[str, Ending]:
        endings = {
            name: replace(self._endings.get(name, tunnel.ending), takes_files=tunnel.ending.takes_files)
            for name, tunnel in self._config.tunnels.items()
            if tunnel.ending
        }
        return self._notary.allowed(endings)
