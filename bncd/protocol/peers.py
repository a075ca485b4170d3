"""A node's peers and links, and which link a new session belongs to.

A peer is a name, keys and settings. A link leads to one running process of it. A named peer has one link that
its tunnels use. Each other process that holds its key gets an inbound link of its own, as does a peer that
the settings do not name.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, count

from bncd.protocol import wire
from bncd.protocol.config import INBOUND_PREFIX, MAX_MEMBERS, MAX_PEERS, LinkConfig, NodeConfig, Route
from bncd.protocol.context import Context
from bncd.protocol.link.link import Link
from bncd.protocol.link.snapshot import link_status
from bncd.protocol.session.keys import Indices
from bncd.protocol.session.session import SILENCE_MARGIN, Session
from bncd.protocol.status import Drop, LinkStatus
from bncd.protocol.timers import Action, next_beat
from bncd.protocol.wire.packets import MAPS, MEMBER, SEND_ONLY, Facts

MAX_MEMBER_LINKS = 2 * MAX_MEMBERS  # inbound ones, beside the other callers; a member may be on two networks
FORGET_INBOUND_AFTER = 60.0  # as long as its flows are remembered
REPLACE_INBOUND_AFTER = 5.0  # when the table is full
STRAGGLING_SECONDS = 1.0  # for packets that a farewell has overtaken


@dataclass(eq=False)
class _Peer:
    name: str
    config: LinkConfig
    own_link: Link
    address: Route | None = None
    alias_of: _Peer | None = None  # another name for the same neighbour, whose link it uses
    displaced: Link | None = None  # lost its place by falling silent, and gets it back if it speaks again

    @property
    def link(self) -> Link:
        return (self.alias_of or self).own_link


class Peers:
    def __init__(self, context: Context, config: NodeConfig, now: float) -> None:
        self.links: list[Link] = []
        self.indices: Indices[Session[Link]] = Indices(context.entropy)
        self._context = context
        self._named: dict[str, _Peer] = {}
        self._inbound: dict[Link, _Peer | None] = {}  # each with the peer whose own key it holds
        self._superseded: dict[Link, Route] = {}  # by the link that serves in that route's place
        self._members: set[Link] = set()  # those of the inbound links that lead to members
        self._watchers: list[Action] = []
        self._changed = context.timers.new(self._tell_watchers)
        self._upkeep = context.timers.new(self._review)
        self.reconfigure(config, now)

    def link_to(self, name: str) -> Link:
        return self._named[name].link

    def on_change(self, action: Action) -> None:
        """Has the action called soon after a link is added or closed, or has learnt something of its peer."""
        self._watchers.append(action)

    def reconfigure(self, config: NodeConfig, now: float) -> None:
        """A link that changes between one-way and two-way is made anew."""
        self._config = config
        for name, known in list(self._named.items()):
            if name not in config.peers:
                self._named.pop(name).own_link.close()
            elif known.config.feedback != config.peers[name].feedback and not known.alias_of:
                known.own_link.close()
                known.own_link = self._new_link(name, config.peers[name], now, is_inbound=False)
                _dial(known, now)
        for name, settings in config.peers.items():
            if peer := self._named.get(name):
                peer.config = settings
                self._assign(peer.own_link, name, settings, now, is_inbound=False)
            else:
                self._named[name] = _Peer(
                    name, settings, self._new_link(name, settings, now, is_inbound=False)
                )
        for link, owner in list(self._inbound.items()):
            settings = owner.config if owner else config.inbound_link
            is_orphan = owner is not None and owner.name not in config.peers
            if link.name in config.peers or is_orphan or settings.feedback != link.config.feedback:
                self.forget(link, now)
            else:
                self._assign(link, link.name, settings, now, is_inbound=True)
        self._find_aliases(now)

    def locate(self, name: str, address: Route | None, now: float) -> None:
        peer = self._named.get(name)
        if peer is None or (address == peer.address and (address is None or peer.link.is_up)):
            return  # a live link that has roamed knows better than an unchanged name
        peer.address = address
        self._find_aliases(now)
        if not peer.alias_of:
            _dial(peer, now)

    def call(self, route: Route, now: float) -> Link | None:
        """Returns the link to a neighbour, which keeps calling there until it is answered or forgotten."""
        link = self.meet(route, now)
        if link and not link.session.peer:
            link.keep_calling(now)
        return link

    def meet(self, route: Route, now: float) -> Link | None:
        """Returns the link to a member at this address, opening an inbound one if need be."""
        link = self._dialled_at(route) or self._add_inbound(route, None, now, is_member=True)
        return link if isinstance(link, Link) else None

    def supersede(self, route: Route, link: Link, now: float) -> None:
        """Uses the link in place of one to this route: both reach one neighbour on the same network."""
        self._superseded[link] = route
        if (spare := self._dialled_at(route)) and spare.is_inbound:
            self.forget(spare, now)

    def expel(self, link: Link, now: float) -> None:
        """Ends a link's keys. A named peer's goes on calling, since another node may come to that address."""
        if link in self._inbound:
            self.forget(link, now)
        else:
            link.dial(link.route, now)
            self._changed.by(now)

    def forget(self, inbound: Link, now: float) -> None:
        """Closes an inbound link."""
        inbound.close()
        self._remove(inbound, now)

    def leave(self, now: float) -> None:
        """Bids every peer farewell, and closes its link. No answer is awaited, so it goes in copies."""
        for link in self.links:
            link.send_burst([wire.frame(wire.FAREWELL, b"")] * link.outbox.copies, now)
            link.close()

    def on_farewell(self, link: Link, now: float) -> None:
        """A named peer's link stays, since it goes on calling that address."""
        if link in self._inbound:
            link.on_farewell(now)
            self._remove(link, now)
            self._context.timers.new(lambda _: link.close()).set(now + STRAGGLING_SECONDS)

    def name_inbound(self, link: Link, member: str, now: float) -> None:
        """Names an inbound link after its member, which says more than a number and outlasts a restart."""
        name = self._free_name(chain([member], (f"{member}~{number}" for number in count(2))), link)
        if name != link.name:
            self._assign(link, name, link.settings, now, is_inbound=True)

    def status(self, now: float, part: slice, is_crowded: Callable[[Link], bool]) -> list[LinkStatus]:
        named = [(name, self._named[name].link) for name in self._config.peers]
        inbound = [(link.name, link) for link in self._inbound]
        return [
            link_status(link, name, now, is_crowded=is_crowded(link))
            for name, link in (named + inbound)[part]
        ]

    # Finding a handshake's link

    def by_facts(self, facts: Facts, key: bytes) -> Link | None:
        return next((link for link in self._using(key) if link.session.is_with(facts)), None)

    def by_route(self, route: Route, key: bytes) -> Link | None:
        return next((link for link in self._using(key) if link.route and link.route.is_same_way(route)), None)

    def config_for(self, route: Route, key: bytes) -> LinkConfig:
        known = self.by_route(route, key) or self._owner(key)
        return known.config if known else self._config.inbound_link

    def admit(self, route: Route, key: bytes, facts: Facts, now: float) -> Link | Drop:
        """Returns the link for a caller that is no recording: an existing one, or a new inbound one."""
        if link := self.by_facts(facts, key):
            return link
        for link in self._using(key):
            if link.route and link.route.is_same_way(route) and link.session.accepts(facts, now):
                return link
        peer = self._owner(key)
        # A link that has keys stays that process's, which may only be out of reach for a moment.
        if peer and peer.link.session.inbound is None and not facts.features & SEND_ONLY:
            return peer.link
        if not peer and key not in self._config.inbound_link.keys:
            return Drop.UNKNOWN_KEY
        return self._add_inbound(route, peer, now, is_member=bool(facts.features & MEMBER))

    def _dialled_at(self, route: Route) -> Link | None:
        return next((link for link in self.links if link.route and link.route.remote == route.remote), None)

    def _owner(self, key: bytes) -> _Peer | None:
        """The peer that this key alone identifies."""
        holders = [peer for peer in self._named.values() if key in peer.config.keys and not peer.alias_of]
        return holders[0] if len(holders) == 1 and key not in self._config.inbound_link.keys else None

    def _using(self, key: bytes) -> Iterator[Link]:
        return (link for link in self.links if key in link.config.keys)

    # Keeping the table

    def _add_inbound(self, route: Route, peer: _Peer | None, now: float, *, is_member: bool) -> Link | Drop:
        # Until the neighbour has given that link up too, it would bring it back.
        if any(route.remote == spare.remote and link.is_up for link, spare in self._superseded.items()):
            return Drop.UNPROVEN
        if not self._make_room(route, now, is_member=is_member):
            return Drop.TABLE_FULL
        name = self._free_name(f"{INBOUND_PREFIX}{number}" for number in count(1))
        link = self._new_link(name, peer.config if peer else self._config.inbound_link, now, is_inbound=True)
        link.follow(route, now)
        self._inbound[link] = peer
        if is_member:
            self._members.add(link)
        self._list_links(now)
        return link

    def _remove(self, inbound: Link, now: float) -> None:
        del self._inbound[inbound]
        self._members.discard(inbound)
        self._list_links(now)

    def _free_name(self, choices: Iterable[str], link: Link | None = None) -> str:
        taken = {*self._named, *(inbound.name for inbound in self._inbound if inbound is not link)}
        return next(name for name in choices if name not in taken)

    def _new_link(self, name: str, config: LinkConfig, now: float, *, is_inbound: bool) -> Link:
        link = Link(
            self._context,
            name,
            config,
            now,
            is_inbound=is_inbound,
            indices=self.indices,
            on_peer=self._on_peer,
        )
        self._assign(link, name, config, now, is_inbound=is_inbound)
        return link

    def _assign(self, link: Link, name: str, settings: LinkConfig, now: float, *, is_inbound: bool) -> None:
        node = self._config
        features = node.is_send_only * SEND_ONLY | bool(node.name) * MEMBER | node.keeps_map * MAPS
        if not link.is_closed:
            link.assign(name, settings, features, now, is_inbound=is_inbound)

    def _on_peer(self, link: Link, now: float) -> None:
        """Closes any other inbound link to the same process at the same address."""
        peer, route = link.session.peer, link.route
        for other in list(self._inbound):
            is_twin = peer and other.session.peer and other.session.peer.node == peer.node
            is_same_way = route and other.route and other.route.is_same_way(route)
            if is_twin and is_same_way and other is not link and other.config.keys == link.config.keys:
                self.forget(other, now)
        self._changed.by(now)

    def _find_aliases(self, now: float) -> None:
        """Makes peers with the same address share a link.

        The far end would take two links for one, and each would try to fill the rate.
        """
        by_address: dict[object, _Peer] = {}
        for peer in sorted(self._named.values(), key=lambda each: each.own_link.session.inbound is None):
            way = (peer.address.remote, peer.config.interface, peer.config.keys) if peer.address else peer
            first = by_address.setdefault(way, peer)
            was_alias, peer.alias_of = peer.alias_of, None if first is peer else first
            if peer.alias_of and not was_alias:
                peer.own_link.close()
                text = f"{peer.name} and {first.name} are the same neighbour, so they share one link"
                self._context.notice(("alias", peer.name), now, text, "info")
            elif was_alias and not peer.alias_of:
                peer.own_link = self._new_link(peer.name, peer.config, now, is_inbound=False)
                _dial(peer, now)
        self._list_links(now)

    def _promote(self, link: Link, peer: _Peer, now: float) -> None:
        former, peer.own_link = peer.own_link, link
        peer.displaced = None if link is peer.displaced else former
        del self._inbound[link]
        self._members.discard(link)
        self._inbound[former] = peer
        self._assign(former, link.name, peer.config, now, is_inbound=True)
        self._assign(link, peer.name, peer.config, now, is_inbound=False)
        self._list_links(now)

    def _review(self, now: float) -> None:
        """Forgets the inbound links that have fallen silent, and gives each peer its best link."""
        for link, peer in list(self._inbound.items()):
            if now >= link.liveness.heard_at + FORGET_INBOUND_AFTER:
                self.forget(link, now)
            elif peer and _is_better(link, peer, now):
                self._promote(link, peer, now)
        for link, peer in self._inbound.items():
            due = now if peer else link.liveness.heard_at + FORGET_INBOUND_AFTER
            self._upkeep.by(next_beat(due, SILENCE_MARGIN))

    def _make_room(self, route: Route, now: float, *, is_member: bool) -> bool:
        alike = [link for link in self._inbound if (link in self._members) == is_member]
        if len(alike) < (MAX_MEMBER_LINKS if is_member else MAX_PEERS):
            return True
        quietest = min(alike, key=lambda link: link.liveness.heard_at)
        if now - quietest.liveness.heard_at >= REPLACE_INBOUND_AFTER:
            self.forget(quietest, now)
            return True
        text = f"refusing {route}: {len(alike)} peers have already called in; have it call another node"
        self._context.notice("callers", now, text)
        return False

    def _list_links(self, now: float) -> None:
        self.links = [*(peer.own_link for peer in self._named.values() if not peer.alias_of), *self._inbound]
        self._superseded = {link: route for link, route in self._superseded.items() if not link.is_closed}
        self._changed.by(now)
        self._upkeep.by(next_beat(now, SILENCE_MARGIN))

    def _tell_watchers(self, now: float) -> None:
        for action in self._watchers:
            action(now)


def _dial(peer: _Peer, now: float) -> None:
    route = peer.own_link.route
    if not (route and peer.address and route.remote == peer.address.remote):
        peer.own_link.dial(peer.address, now)


def _is_better(link: Link, peer: _Peer, now: float) -> bool:
    """Whether the peer's tunnels should move to this link: the present one is silent, or only sends."""
    if link.is_send_only or not link.config.feedback or not link.liveness.is_fresh(now):
        return False
    present = peer.own_link
    return link is peer.displaced or present.is_send_only or not present.liveness.is_fresh(now)
