"""A node's links, and which of them a new session belongs to."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import count

from bncd.protocol.config import MAX_PEERS, LinkConfig, NodeConfig, Route
from bncd.protocol.context import Context
from bncd.protocol.link import Link
from bncd.protocol.sealing import key_tag
from bncd.protocol.status import Drop

FORGET_CALLER_AFTER = 60.0
REPLACE_CALLER_AFTER = 5.0  # when the table is full


class Peers:
    def __init__(self, context: Context, config: NodeConfig, now: float) -> None:
        self.links: list[Link] = []
        self._context = context
        self._named: dict[str, Link] = {}
        self._resolved: dict[str, Route] = {}
        self.reconfigure(config, now)

    def __getitem__(self, name: str) -> Link:
        return self._named[name]

    def reconfigure(self, config: NodeConfig, now: float) -> None:
        self._caller_config = config.callers
        callers = [link for link in self._callers() if link.name not in config.peers]
        for link in callers:
            link.reconfigure(config.callers, now)
        self._named = {name: self._named_link(name, peer, now) for name, peer in config.peers.items()}
        self._resolved = {name: route for name, route in self._resolved.items() if name in self._named}
        self.links = [*self._named.values(), *callers]

        self._keys_by_tag: dict[int, list[bytes]] = {}
        for key in dict.fromkeys(
            key for link in (config.callers, *config.peers.values()) for key in link.keys
        ):
            self._keys_by_tag.setdefault(key_tag(key), []).append(key)

    def locate(self, name: str, route: Route, now: float) -> None:
        link = self._named.get(name)
        changed = route != self._resolved.get(name)
        if link is None or (not changed and link.is_up(now)):
            return  # a live link that has roamed knows better than an unchanged name
        self._resolved[name] = route
        if link.route and link.route.remote == route.remote:
            return
        if link.route:
            # It may be another node now, and the old one must not call the link back.
            link.reporter.session = link.handshake.peer_node = None
            link.start_session(now)
        link.move(route)

    def unlocate(self, name: str, now: float) -> None:
        link = self._named.get(name)
        if link and self._resolved.pop(name, None):
            link.reporter.session = link.handshake.peer_node = link.route = None
            link.start_session(now)

    def prune(self, now: float) -> None:
        self.links = [
            link for link in self.links if not link.is_caller or now - link.heard_at < FORGET_CALLER_AFTER
        ]

    def holds(self, link: Link) -> bool:
        return link in self.links

    def keys_tagged(self, tag: int) -> list[bytes]:
        return self._keys_by_tag.get(tag, [])

    def knows_key(self, key: bytes) -> bool:
        return key in self.keys_tagged(key_tag(key))

    def sending_in(self, session: bytes) -> Link | None:
        return next((link for link in self.links if link.handshake.sealer.session == session), None)

    def by_nonce(self, nonce: bytes, key: bytes) -> Link | None:
        return next((link for link in self._using(key) if link.handshake.nonce == nonce), None)

    def can_challenge(self, route: Route, key: bytes) -> bool:
        link = self._find(route, key, None)
        return (link.config if link else self._caller_config).feedback

    def admit(self, route: Route, key: bytes, node: bytes | None, now: float) -> Link | None:
        """The link for a session that has earned trust: one that exists, or a new caller's."""
        if link := self._find(route, key, node):
            return link
        if key not in self._caller_config.keys:
            self._context.drop(Drop.UNKNOWN_KEY)
            return None
        callers = list(self._callers())
        if len(callers) >= MAX_PEERS:
            quietest = min(callers, key=lambda link: link.heard_at)
            if now - quietest.heard_at < REPLACE_CALLER_AFTER:
                self._context.drop(Drop.TABLE_FULL)
                self._context.notice(
                    "callers", now, f"refusing {route}: {MAX_PEERS} peers have already called in"
                )
                return None
            self.links.remove(quietest)
        taken = {link.name for link in self.links}
        name = next(name for number in count(1) if (name := f"caller-{number}") not in taken)
        link = Link(self._context, name, self._caller_config, is_caller=True, now=now)
        self.links.append(link)
        return link

    def identify(self, link: Link, node: bytes) -> None:
        """A named peer may have called in before its name resolved. One link to it is enough."""
        if not link.is_caller and link.reporter.session is None:
            self.links = [
                each for each in self.links if not each.is_caller or each.handshake.peer_node != node
            ]

    def _find(self, route: Route, key: bytes, node: bytes | None) -> Link | None:
        links = list(self._using(key))
        for link in links:
            if link.route and link.route.remote == route.remote:
                return link
        for link in links:
            if node and link.handshake.peer_node == node and link.reporter.session is None:
                return link
        has_own_key = key not in self._caller_config.keys and len(links) == 1
        return links[0] if has_own_key else None

    def _using(self, key: bytes) -> Iterator[Link]:
        return (link for link in self.links if key in link.config.keys)

    def _callers(self) -> Iterator[Link]:
        return (link for link in self.links if link.is_caller)

    def _named_link(self, name: str, config: LinkConfig, now: float) -> Link:
        link = self._named.get(name) or Link(self._context, name, config, is_caller=False, now=now)
        link.reconfigure(config, now)
        return link
