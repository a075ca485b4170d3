"""Announces a member on each of its networks, and acts on what it hears there."""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

from bncd.protocol.config import MAX_KEEPALIVE, MAX_MEMBERS, NodeConfig, Route
from bncd.protocol.context import Context
from bncd.protocol.discovery.announcements import Announcements, HeardAnnouncement
from bncd.protocol.discovery.choice import Choice, Speaker, can_do_without
from bncd.protocol.discovery.local_links import LocalLink, LocalLinks
from bncd.protocol.flow.outflow_table import OutflowTable
from bncd.protocol.limits import put_latest
from bncd.protocol.link.broadcaster import Broadcaster, Medium
from bncd.protocol.link.link import Link
from bncd.protocol.link.state import State
from bncd.protocol.mesh import Mesh
from bncd.protocol.peers import Peers
from bncd.protocol.session.handshake import Cookies
from bncd.protocol.wire.announcements import SERIAL_COUNT, Keep
from bncd.protocol.wire.packets import MEMBER, Cookie

EAGER_SECONDS, EAGER_INTERVAL = 10.0, 1.0  # after an interface comes up; then the keepalive sets the pace
# Until a neighbour is found. On a harsh link it takes many announcements, since only the announcer repeats.
FIRST_INTERVAL, SLOWING = 0.06, 1 / 16  # the second is a share of the time so far
JITTER = 0.1  # of an interval, so that members which start together do not keep sending together
QUICK_REVIEW, USUAL_REVIEW = 0.05, 1.0  # the least time between reviews, when something is new and otherwise
MAX_SPEAKERS, FORGET_SPEAKER_AFTER = 2 * MAX_MEMBERS, 4 * MAX_KEEPALIVE
MAX_PROOFS = MAX_MEMBERS  # which fit IPv6's least MTU; any further links send their own keepalives


class Interface(Medium, Protocol):
    """What discovery needs of a host's interface."""

    address: bytes  # from which it announces
    hardware: bytes  # its MAC address, if it has one

    @property
    def port(self) -> int:
        """The one at which peers reach this node."""

    def broadcast(self, packet: bytes) -> None:
        """Sends to all hosts on its network."""

    def reaches(self, route: Route) -> bool:
        """Whether the route ends on its network."""

    def introduce(self, address: bytes, hardware: bytes) -> None:
        """Tells the host a neighbour's MAC address."""


class _Shared(NamedTuple):
    """What all of a node's segments have in common."""

    context: Context
    peers: Peers
    mesh: Mesh
    announcements: Announcements
    local_links: LocalLinks
    outflows: OutflowTable


class Discovery:
    def __init__(
        self, context: Context, peers: Peers, cookies: Cookies, mesh: Mesh, outflows: OutflowTable
    ) -> None:
        self._announcements = Announcements(context, peers, cookies)
        self._local_links = LocalLinks(context, peers)
        self._segments: list[Segment] = []
        self._shared = _Shared(context, peers, mesh, self._announcements, self._local_links, outflows)
        peers.on_change(self._follow_links)

    def reconfigure(self, config: NodeConfig) -> None:
        self._config = config
        self._announcements.use(config.inbound_link.keys)
        for segment in self._segments:
            segment.reconfigure(config)

    def join(self, interface: Interface, now: float) -> Segment:
        """Announces this member on the interface, until it leaves the segment."""
        self._segments.append(Segment(self._shared, interface, self._config, now))
        return self._segments[-1]

    def leave(self, segment: Segment) -> None:
        self._segments.remove(segment)
        segment.close()

    def on_cookie(self, call: bytes, cookie: Cookie, route: Route, now: float) -> bool:
        """Calls a node that has answered an announcement. Returns False if the answer is late or a copy."""
        is_taken = self._announcements.on_cookie(call, cookie, route, now)
        for segment in self._segments if is_taken else ():
            segment.introduce(cookie.node)
        return is_taken

    def on_keep(self, link: Link, body: bytes, now: float) -> None:
        """Raises MalformedError."""
        if local := self._local_links.of(link, now):
            local.on_keep(Keep.unpack(body), now)

    def _follow_links(self, now: float) -> None:
        self._local_links.prune()
        for segment in self._segments:
            segment.follow_links(now)


class Segment:
    """The network on one interface, where one packet reaches every neighbour."""

    def __init__(self, shared: _Shared, interface: Interface, config: NodeConfig, now: float) -> None:
        self._context, self._peers, self._mesh, self._announcements, self._local_links, outflows = shared
        self._interface, self._config = interface, config
        self._speakers: dict[bytes, Speaker] = {}  # by node id; the one that was heard last is last
        self._links: dict[bytes, list[LocalLink]] = {}  # by node id
        self._is_local: dict[Route, bool] = {}  # of each link's route, since the host is slow to tell
        self._by_address: dict[object, Link] = {}  # all on this network, whether or not they work
        self._broadcaster = Broadcaster(self._context, interface, now)
        self._choice = Choice(self._context.rng, outflows)
        self._began, self._reviewed_at, self._serial = now, -math.inf, 0
        self._announcing = self._context.timers.new(self._announce)
        self._reviewing = self._context.timers.new(self._review)
        self._announcing.set(now)

    def hear(self, packet: bytes, source: bytes, route: Route, now: float) -> bool:
        """Returns False if none of this node's keys opens it. `route` leads to its source, on any port."""
        heard = self._announcements.open(packet, source, route, now)
        if heard and heard.announcement.node != self._context.node_id:
            self._on_announcement(heard, now)
        return heard is not None

    # What discovery calls

    def close(self) -> None:
        self._announcing.stop()
        self._reviewing.stop()
        self._join_links(None)

    def reconfigure(self, config: NodeConfig) -> None:
        self._config = config
        self._join_links(self._broadcaster)

    def follow_links(self, now: float) -> None:
        self._find_links(now)
        self._review_after(QUICK_REVIEW, now)

    def introduce(self, node: bytes) -> None:
        speaker = self._speakers.get(node)
        if speaker and any(speaker.latest.announcement.hardware):
            self._interface.introduce(speaker.latest.source, speaker.latest.announcement.hardware)

    # Announcing

    def _announce(self, now: float) -> None:
        self._review(now)
        interval = self._interval(now - self._began)
        self._announcing.set(now + interval * (1 - JITTER * self._context.rng.random()))
        interface, self._serial = self._interface, (self._serial + 1) % SERIAL_COUNT
        bare = self._announcements.new(interface.port, interface.hardware, self._serial, now)
        proofs = [local.proof(bare, interface.address) for links in self._links.values() for local in links]
        announcement = bare._replace(proofs=b"".join(proofs[:MAX_PROOFS]))
        # Last, since an interface that fails to send leaves the segment.
        interface.broadcast(self._announcements.seal(announcement, interface.address))

    def _interval(self, age: float) -> float:
        if age >= EAGER_SECONDS:
            return self._config.inbound_link.keepalive
        # Once a neighbour has answered, the handshake does its own repeating.
        return EAGER_INTERVAL if self._by_address else max(FIRST_INTERVAL, SLOWING * age)

    # Hearing

    def _on_announcement(self, heard: HeardAnnouncement, now: float) -> None:
        node = heard.announcement.node
        self._remember(heard)
        links = [local for local in self._links.get(node, ()) if local.is_current and local.works]
        for link in [local.link for local in links if local.take_proof(heard.announcement, heard.source)]:
            if link.route and link.route.remote == heard.route.remote:
                link.vouch(now)
            else:  # it leads to another address, which may fail by itself
                self._peers.supersede(heard.route, link, now)
        if links:
            return
        # Any link to that address has failed, or leads to an earlier run of the member.
        if node in self._choice.wanted or heard.route.remote in self._by_address:
            self._answer(node, now)
        else:
            self._review_after(QUICK_REVIEW if self._choice.has_room else USUAL_REVIEW, now)

    def _remember(self, heard: HeardAnnouncement) -> None:
        speakers, node = self._speakers, heard.announcement.node
        if speaker := speakers.get(node):
            speaker.hear(heard)
        put_latest(speakers, node, speaker or Speaker(heard), MAX_SPEAKERS)

    def _answer(self, node: bytes, now: float) -> None:
        speaker = self._speakers[node]
        if speaker.take_turn(now):
            self.introduce(node)
            link = self._by_address.get(speaker.latest.route.remote)
            if not (link and link.state is State.CONNECTING):  # a second handshake would only slow the first
                self._announcements.answer(speaker.latest, now)

    # Keeping the links that are wanted

    def _review_after(self, interval: float, now: float) -> None:
        self._reviewing.by(max(now, self._reviewed_at + interval))

    def _review(self, now: float) -> None:
        self._reviewed_at = now
        self._reviewing.stop()
        self._speakers = {
            node: each for node, each in self._speakers.items() if now - each.latest.at < FORGET_SPEAKER_AFTER
        }
        self._find_links(now)
        linked = {node: None for node, links in self._links.items() if any(local.works for local in links)}
        if self._config.keeps_map:
            self._choice.review(self._speakers, linked, self._peers.links, self._mesh.topology, now)
        # With no map, any neighbour may be the kernel's next hop.
        wanted = self._choice.wanted if self._config.keeps_map else {*linked, *self._speakers}
        for node, speaker in self._speakers.items():
            if node in linked:
                speaker.note_linked()
            elif node in wanted:
                self._answer(node, now)
        for node, links in self._links.items():
            for local in links:
                if node in wanted or (local.is_unused(now) and not can_do_without(self._mesh.topology, node)):
                    local.need(now)
                local.tell(now)

    def _find_links(self, now: float) -> None:
        self._join_links(None)
        known, self._is_local, self._links, self._by_address = self._is_local, {}, {}, {}
        for link in self._peers.links:
            route, peer = link.route, link.session.peer
            if route is None or not (peer.features & MEMBER if peer else link.is_inbound):
                continue
            self._is_local[route] = known[route] if route in known else self._interface.reaches(route)
            if self._is_local[route]:
                self._by_address[route.remote] = link
                if local := self._local_links.of(link, now):
                    self._links.setdefault(local.peer.node, []).append(local)
        crowd = len(self._speakers.keys() | self._links.keys())
        for links in self._links.values():
            for local in links:
                local.link.sender.note_crowd(crowd, now)
        self._join_links(self._broadcaster)

    def _join_links(self, broadcaster: Broadcaster | None) -> None:
        for links in self._links.values():
            for local in links:
                local.link.group.join(broadcaster if self._config.broadcast == "auto" else None)
