"""Lets in only packets that are authentic and new, and finds the link that each belongs to."""

from __future__ import annotations

from bncd.protocol import wire
from bncd.protocol.config import NodeConfig, Route
from bncd.protocol.context import Context
from bncd.protocol.link.link import Link
from bncd.protocol.peers import Peers
from bncd.protocol.session.inbound import Session
from bncd.protocol.session.table import SessionTable, Stranger
from bncd.protocol.status import Drop
from bncd.protocol.wire import COUNTER_START

SILENT_SESSION = 45.0  # then it must prove itself again, before its flows are forgotten


class Gate:
    def __init__(self, context: Context, peers: Peers) -> None:
        self._context = context
        self._peers = peers
        self._sessions: SessionTable[Link] = SessionTable(context)

    def reconfigure(self, config: NodeConfig, now: float) -> None:
        self._sessions.use_keys(key for link in (config.callers, *config.peers.values()) for key in link.keys)
        self.prune(now)

    def prune(self, now: float) -> None:
        """Forget the sessions that have lost their link or their key."""
        for link in self._peers.links:
            if link.session and link.session.key not in link.config.keys:
                link.forget_session()
        self._sessions.prune(_is_wanted, now)

    def open(
        self, packets: list[bytes], start: int, route: Route, now: float
    ) -> tuple[Link | None, list[bytes], int]:
        """Open the packets of one session from `start` on. Returns their link, and where the rest begin."""
        known = self._sessions.trusted.get(packets[start][:COUNTER_START])
        if known and (now - known[0].highest_at > SILENT_SESSION or known[1].is_closed):
            self._retire(*known)
            known = None
        known = known or self._introduce(packets[start], route, now)
        if known is None:
            return None, [], start + 1

        session, link = known
        highest = session.highest
        opened, end, size, largest = session.open(packets, start, now)
        if session.highest > highest and (session is not link.session or route != link.route):
            _follow(session, link, route, now)
        if opened:
            link.on_packets(len(opened), size, largest, session.highest - highest > len(opened), now)
        return link, opened, end

    def _retire(self, session: Session, link: Link) -> None:
        self._sessions.retire(session)
        if link.session is session:
            link.forget_session()

    def _introduce(self, packet: bytes, route: Route, now: float) -> tuple[Session, Link] | None:
        """Deal with a packet of no trusted session. Returns its session and link if it is now trusted."""
        stranger = self._sessions.authenticate(packet, route, now)
        if stranger is None:
            return None
        if self._peers.sending_in(stranger.session.prefix[wire.NONCE_START :]):  # one of our own, sent back
            self._context.drop(Drop.REPLAY)
            return None
        try:
            link = self._judge(stranger, len(packet), route, now)
        except wire.MalformedError:
            self._context.drop(Drop.MALFORMED)
            return None
        if link is None:
            return None
        session = self._sessions.trust(stranger, link, now)
        link.follow(session, route, now)
        return session, link

    def _judge(self, stranger: Stranger, size: int, route: Route, now: float) -> Link | None:
        peers, key = self._peers, stranger.session.key
        kind, body = next(wire.split_frames(stranger.frames))
        if kind == wire.CHALLENGE:
            self._sessions.spend(stranger)
            self._on_challenge(wire.Challenge.unpack(body), key, route, now)
            return None
        hello = wire.Hello.unpack(body) if kind == wire.HELLO else None
        if hello and (link := peers.by_nonce(hello.echo, key)):
            link.handshake.spend_nonce()
            return link
        if (hello and hello.echo == stranger.session.nonce) or not peers.can_challenge(route, key):
            return peers.admit(route, key, hello, now)

        self._context.drop(Drop.UNPROVEN)
        # A node that only answers, from an address that is no longer in use, must not be called back.
        is_wanted = kind not in (wire.REPORT, wire.ACK) or peers.by_route(route, key)
        if is_wanted and (challenge := self._sessions.challenge(stranger.session, size, route, now)):
            self._context.send([challenge], route)
        return None

    def _on_challenge(self, challenge: wire.Challenge, key: bytes, route: Route, now: float) -> None:
        link = self._peers.sending_in(challenge.session)
        if link and link.route and link.route.remote == route.remote and key in link.config.keys:
            self._peers.identify(link, challenge.node)
            link.on_challenge(challenge, now)
        else:
            self._context.drop(Drop.REPLAY)


def _is_wanted(session: Session, link: Link) -> bool:
    return not link.is_closed and link.session is not None and session.key in link.config.keys


def _follow(session: Session, link: Link, route: Route, now: float) -> None:
    """A link turns to its peer's newest packet, unless that is a straggler of an earlier session."""
    current = link.session
    if current is session or current is None or now - current.highest_at >= link.liveness.doubted_after:
        link.follow(session, route, now)
