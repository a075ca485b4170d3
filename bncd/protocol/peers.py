"""A node's peers and links, and which link a new session belongs to.

A peer is a name, keys and settings. A link leads to one running process of it. A named peer has one link that
its tunnels use. Each other process that holds its key gets an inbound link of its own, as does a peer that
the settings do not name.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, count

from bncd.protocol import wire
from bncd.protocol.config import MAX_PEERS, LinkConfig, NodeConfig, Route
from bncd.protocol.context import Context
from bncd.protocol.link.link import Link
from bncd.protocol.status import Drop, LinkStatus
from bncd.protocol.wire.flooding import MAPS

INBOUND_PREFIX = "caller-"  # and a number, until an inbound peer is known as a member
FORGET_INBOUND_AFTER = 60.0  # as long as its flows are remembered
REPLACE_INBOUND_AFTER = 5.0  # when the table is full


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
        self._context = context
        self._named: dict[str, _Peer] = {}
        self._inbound: dict[Link, _Peer | None] = {}  # each with the peer whose own key it holds
        self._superseded: dict[Link, Route] = {}  # by the link that serves in that route's place
        self.reconfigure(config, now)

    def link_to(self, name: str) -> Link:
        return self._named[name].link

    def reconfigure(self, config: NodeConfig, now: float) -> None:
        self._config = config
        for name in self._named.keys() - config.peers.keys():
            self._named.pop(name).own_link.close()
        for name, settings in config.peers.items():
            if peer := self._named.get(name):
                peer.config = settings
                peer.own_link.assign(name, settings, now, is_inbound=False)
            else:
                self._named[name] = _Peer(
                    name, settings, self._new_link(name, settings, now, is_inbound=False)
                )
        for link, peer in list(self._inbound.items()):
            if link.name in config.peers or (peer and peer.name not in config.peers):
                self._forget(link)
            else:
                link.assign(link.name, peer.config if peer else config.inbound_link, now, is_inbound=True)
        self._find_aliases(now)
        for link in self.links:
            link.announce(self._features, now)

    def locate(self, name: str, address: Route | None, now: float) -> None:
        peer = self._named.get(name)
        if peer is None or (address == peer.address and (address is None or peer.link.is_up(now))):
            return  # a live link that has roamed knows better than an unchanged name
        peer.address = address
        self._find_aliases(now)
        if not peer.alias_of:
            _dial(peer, now)

    def call(self, route: Route, now: float) -> Link | None:
        """Returns the link to a discovered neighbour, opening an inbound one if need be."""
        if link := self._dialled_at(route):
            is_quiet = link.is_inbound and now - link.liveness.heard_at > link.config.keepalive
            if is_quiet and not self._config.keeps_map:
                link.send_once(wire.ping())  # with no map to compare, nothing else keeps it alive
        elif link := self._add_inbound(route, None, now):
            link.dial(route, now)
        return link

    def supersede(self, route: Route, link: Link) -> None:
        """Uses the link in place of one to this route: both reach one neighbour on the same network."""
        self._superseded[link] = route
        if (spare := self._dialled_at(route)) and spare.is_inbound:
            self._forget(spare)

    def name_inbound(self, link: Link, member: str, now: float) -> None:
        """Names an inbound link after its member, which says more than a number and outlasts a restart."""
        name = self._free_name(chain([member], (f"{member}~{number}" for number in count(2))), link)
        if name != link.name:
            self._context.notice(("named", name), now, f"{link.name} is now called {name}", "info")
            link.assign(name, link.config, now, is_inbound=True)

    def review(self, now: float) -> None:
        self._superseded = {link: route for link, route in self._superseded.items() if link.is_up(now)}
        for link, peer in list(self._inbound.items()):
            if now - link.liveness.heard_at > FORGET_INBOUND_AFTER or self._is_replaced(link, now):
                self._forget(link)
            elif peer and _is_better(link, peer, now):
                self._promote(link, peer, now)

    def status(self, now: float, part: slice) -> list[LinkStatus]:
        named = [(name, self._named[name].link) for name in self._config.peers]
        inbound = [(link.name, link) for link in self._inbound]
        return [link.status(name, now) for name, link in (named + inbound)[part]]

    # Finding a session's link

    def sending_in(self, session: bytes) -> Link | None:
        return next((link for link in self.links if link.handshake.sealer.session == session), None)

    def by_nonce(self, nonce: bytes, key: bytes) -> Link | None:
        return next((link for link in self._using(key) if link.handshake.nonce == nonce), None)

    def by_route(self, route: Route, key: bytes) -> Link | None:
        return next((link for link in self._using(key) if link.route and link.route.is_same_way(route)), None)

    def config_for(self, route: Route, key: bytes) -> LinkConfig:
        known = self.by_route(route, key) or self._owner(key)
        return known.config if known else self._config.inbound_link

    def admit(self, route: Route, key: bytes, hello: wire.Hello | None, now: float) -> Link | None:
        """Returns the link for a session that has earned trust: an existing one, or a new inbound one."""
        if link := self.by_route(route, key) or (self._by_node(hello.node, key) if hello else None):
            return link
        peer = self._owner(key)
        # A link that has a session stays that process's, which may only be out of reach for a moment.
        if peer and peer.link.session is None and not (hello and hello.features & wire.SEND_ONLY):
            return peer.link
        if not peer and key not in self._config.inbound_link.keys:
            self._context.drop(Drop.UNKNOWN_KEY)
            return None
        # Until the neighbour has given that link up too, it would bring it back.
        if any(route.remote == spare.remote for spare in self._superseded.values()):
            self._context.drop(Drop.UNPROVEN)
            return None
        return self._add_inbound(route, peer, now)

    def identify(self, link: Link, node: bytes) -> None:
        """Drops the inbound links of a named peer that called in before its name resolved."""
        if not link.is_inbound and link.session is None:
            for inbound in [each for each in self._inbound if each.handshake.peer_node == node]:
                self._forget(inbound)

    def _dialled_at(self, route: Route) -> Link | None:
        return next((link for link in self.links if link.route and link.route.remote == route.remote), None)

    def _by_node(self, node: bytes, key: bytes) -> Link | None:
        unheard = (link for link in self._using(key) if link.session is None)
        return next((link for link in unheard if link.handshake.peer_node == node), None)

    def _owner(self, key: bytes) -> _Peer | None:
        """The peer that this key alone identifies."""
        holders = [peer for peer in self._named.values() if key in peer.config.keys and not peer.alias_of]
        return holders[0] if len(holders) == 1 and key not in self._config.inbound_link.keys else None

    def _using(self, key: bytes) -> Iterator[Link]:
        return (link for link in self.links if key in link.config.keys)

    # Keeping the table

    def _add_inbound(self, route: Route, peer: _Peer | None, now: float) -> Link | None:
        if len(self._inbound) >= MAX_PEERS and not self._make_room(route, now):
            return None
        name = self._free_name(f"{INBOUND_PREFIX}{number}" for number in count(1))
        link = self._new_link(name, peer.config if peer else self._config.inbound_link, now, is_inbound=True)
        self._inbound[link] = peer
        self._list_links()
        return link

    def _free_name(self, choices: Iterable[str], link: Link | None = None) -> str:
        taken = {*self._named, *(inbound.name for inbound in self._inbound if inbound is not link)}
        return next(name for name in choices if name not in taken)

    def _new_link(self, name: str, config: LinkConfig, now: float, *, is_inbound: bool) -> Link:
        return Link(self._context, name, config, now, is_inbound=is_inbound, features=self._features)

    @property
    def _features(self) -> int:
        return self._config.is_send_only * wire.SEND_ONLY | self._config.keeps_map * MAPS

    def _find_aliases(self, now: float) -> None:
        """Makes peers with the same address share a link.

        The far end would take two links for one, and each would try to fill the rate.
        """
        by_address: dict[object, _Peer] = {}
        for peer in sorted(self._named.values(), key=lambda each: each.own_link.session is None):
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
        self._list_links()

    def _promote(self, link: Link, peer: _Peer, now: float) -> None:
        former, peer.own_link = peer.own_link, link
        peer.displaced = None if link is peer.displaced else former
        del self._inbound[link]
        self._inbound[former] = peer
        former.assign(link.name, peer.config, now, is_inbound=True)
        link.assign(peer.name, peer.config, now, is_inbound=False)
        self._list_links()

    def _is_replaced(self, inbound: Link, now: float) -> bool:
        """Whether the peer has given this link up, and moved another of its links to the same addresses."""
        route, node = inbound.route, inbound.handshake.peer_node
        if route is None or node is None or inbound.liveness.is_fresh(now):
            return False
        for link in self.links:
            is_twin = link.handshake.peer_node == node and link.config.keys == inbound.config.keys
            if is_twin and link.liveness.is_fresh(now) and link.route and link.route.is_same_way(route):
                return True
        return False

    def _make_room(self, route: Route, now: float) -> bool:
        quietest = min(self._inbound, key=lambda link: link.liveness.heard_at)
        if now - quietest.liveness.heard_at >= REPLACE_INBOUND_AFTER:
            self._forget(quietest)
            return True
        self._context.drop(Drop.TABLE_FULL)
        self._context.notice("callers", now, f"refusing {route}: {MAX_PEERS} peers have already called in")
        return False

    def _forget(self, inbound: Link) -> None:
        del self._inbound[inbound]
        inbound.close()
        self._list_links()

    def _list_links(self) -> None:
        self.links = [*(peer.own_link for peer in self._named.values() if not peer.alias_of), *self._inbound]


def _dial(peer: _Peer, now: float) -> None:
    route = peer.own_link.route
    if not (route and peer.address and route.remote == peer.address.remote):
        peer.own_link.dial(peer.address, now)


def _is_better(link: Link, peer: _Peer, now: float) -> bool:
    """Whether the peer's tunnels should move to this link: the present one is silent, or only sends."""
    if link.is_send_only or not link.liveness.is_fresh(now):
        return False
    present = peer.own_link
    return link is peer.displaced or present.is_send_only or not present.liveness.is_fresh(now)
