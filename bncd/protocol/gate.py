"""Lets in only packets that are authentic and new, and finds the link that each belongs to."""

from __future__ import annotations

import math
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import groupby
from operator import itemgetter
from typing import TYPE_CHECKING, TypeVar

from cryptography.exceptions import InvalidTag

from bncd.protocol import sealing, wire
from bncd.protocol.arrivals import Arrivals
from bncd.protocol.config import INSECURE_KEY, Route
from bncd.protocol.context import Context
from bncd.protocol.handshake import NONCE_BYTES
from bncd.protocol.sealing import COUNTER_START, HEADER_BYTES, NONCE_START, Sealer
from bncd.protocol.status import Drop

if TYPE_CHECKING:
    from bncd.protocol.link import Link
    from bncd.protocol.peers import Peers

MAX_UNPROVEN = 256
MAX_RETIRED = 4096
SESSIONS_PER_LINK = 3  # packets of the last one may still be on their way
SILENT_SESSION = 45.0  # then it must prove itself again, before its flows are forgotten
OUTLIVED_AFTER = 1.5  # of silence in a link's latest session, while an earlier one still speaks
CHALLENGE_INTERVAL = 0.01
CHALLENGE_LIFETIME = 30.0

Value = TypeVar("Value")

_prefix_of = itemgetter(slice(COUNTER_START))
_read_counter = struct.Struct("!I").unpack_from


@dataclass(slots=True, eq=False)
class Session:
    """The receiving half of a session."""

    prefix: bytes  # all of a packet before its counter
    key: bytes
    decrypt: Callable[[bytes, bytes, None], bytes]
    arrivals: Arrivals
    nonce: bytes
    made_at: float
    challenged_at: float = -math.inf

    @property
    def id(self) -> bytes:
        return self.prefix[NONCE_START:]


class Gate:
    def __init__(self, context: Context, peers: Peers) -> None:
        self._context = context
        self._peers = peers
        # Each table is keyed by the session's prefix.
        self._trusted: dict[bytes, tuple[Session, Link]] = {}
        self._unproven: dict[bytes, Session] = {}
        self._retired: dict[bytes, int] = {}  # the highest counter, for what cannot be challenged
        self._challengers: dict[bytes, Sealer] = {}  # by key

    def open(self, packets: list[bytes], route: Route, now: float) -> Iterator[tuple[Link, list[bytes]]]:
        """The frames of each packet that may pass, in runs that share a link."""
        for prefix, alike in groupby(packets, _prefix_of):
            run = list(alike)
            if (known := self._trusted.get(prefix)) and now - known[0].arrivals.highest_at > SILENT_SESSION:
                self._retire(prefix)
            while run and prefix not in self._trusted and not self._introduce(run[0], route, now):
                del run[0]
            if run:
                session, link = self._trusted[prefix]
                if opened := self._open_run(session, link, run, route, now):
                    yield link, opened

    def _open_run(
        self, session: Session, link: Link, run: list[bytes], route: Route, now: float
    ) -> list[bytes]:
        arrivals, highest = session.arrivals, session.arrivals.highest
        opened, sizes = [], []
        for packet in run:
            if len(packet) <= sealing.OVERHEAD:
                self._context.drop(Drop.MALFORMED)
                continue
            try:
                frames = session.decrypt(packet[NONCE_START:HEADER_BYTES], packet[HEADER_BYTES:], None)
            except InvalidTag:
                self._context.drop(Drop.AUTHENTICATION)
                continue
            if arrivals.record(_read_counter(packet, COUNTER_START)[0], now):
                opened.append(frames)
                sizes.append(len(packet))
            else:
                self._context.drop(Drop.REPLAY)
        if arrivals.highest > highest and (route != link.route or session is not link.reporter.session):
            self._follow(session, link, route, now)
        if opened:
            link.count_arrivals(sizes, now)
        if arrivals.highest - highest > len(opened):
            link.report_gap(now)
        return opened

    def _follow(self, session: Session, link: Link, route: Route, now: float) -> None:
        """A link turns to its peer's newest packet, unless that is a straggler of an earlier session."""
        current = link.reporter.session
        if current is not session:
            if current and now - current.arrivals.highest_at < OUTLIVED_AFTER:
                return
            link.listen_to(session)
        link.move(route)

    def prune(self, now: float) -> None:
        """Forget sessions that have lost their link or key, and unanswered challenges."""
        for prefix, (session, link) in list(self._trusted.items()):
            revoked = not self._peers.holds(link) or session.key not in link.config.keys
            if revoked or not link.reporter.session:
                self._retire(prefix)
        self._unproven = {
            prefix: session
            for prefix, session in self._unproven.items()
            if now - session.made_at < CHALLENGE_LIFETIME and self._peers.knows_key(session.key)
        }
        self._challengers = {
            key: each for key, each in self._challengers.items() if self._peers.knows_key(key)
        }

    def _introduce(self, packet: bytes, route: Route, now: float) -> bool:
        """Deal with a packet of no trusted session. True if its session is now trusted."""
        opened = self._authenticate(packet, route, now)
        if opened is None:
            return False
        session, frames = opened
        prefix, counter = packet[:COUNTER_START], _read_counter(packet, COUNTER_START)[0]
        reflected = self._peers.sending_in(session.id) is not None
        if reflected or counter <= self._retired.get(prefix, -1):
            self._context.drop(Drop.REPLAY)
            return False
        try:
            kind, body = next(wire.split_frames(frames))
            if kind == wire.CHALLENGE:
                _remember(self._retired, prefix, counter, MAX_RETIRED)
                self._on_challenge(wire.Challenge.unpack(body), session.key, route, now)
                return False
            hello = wire.Hello.unpack(body) if kind == wire.HELLO else None
        except wire.MalformedError:
            self._context.drop(Drop.MALFORMED)
            return False

        link = self._peers.by_nonce(hello.echo, session.key) if hello else None
        if link:
            link.handshake.spend_nonce()
        elif (hello and hello.echo == session.nonce) or not self._peers.can_challenge(route, session.key):
            link = self._peers.admit(route, session.key, hello.node if hello else None, now)
        else:
            self._challenge(prefix, session, len(packet), route, now)
            return False
        if link:
            self._trust(prefix, session, link, counter, now)
        return link is not None

    def _authenticate(self, packet: bytes, route: Route, now: float) -> tuple[Session, bytes] | None:
        context = self._context
        if len(packet) <= sealing.OVERHEAD:
            context.drop(Drop.MALFORMED)
            return None
        if packet[0] != sealing.VERSION:
            context.drop(Drop.VERSION)
            text = (
                f"{route} sends wire version {packet[0]}, not {sealing.VERSION}: another release, or not bncd"
            )
            context.notice(Drop.VERSION, now, text)
            return None

        prefix, keys = packet[:COUNTER_START], self._peers.keys_tagged(packet[1])
        waiting = self._unproven.get(prefix)
        for key in [waiting.key] if waiting else keys:
            decrypt = waiting.decrypt if waiting else sealing.session_cipher(key, prefix).decrypt
            try:
                frames = decrypt(packet[NONCE_START:HEADER_BYTES], packet[HEADER_BYTES:], None)
            except InvalidTag:
                continue
            nonce = context.entropy(NONCE_BYTES)
            return waiting or Session(prefix, key, decrypt, Arrivals(0, now), nonce, now), frames

        context.drop(Drop.AUTHENTICATION if keys else Drop.UNKNOWN_KEY)
        insecure = not keys and packet[1] == sealing.key_tag(INSECURE_KEY)
        cause = (
            "it probably runs with --insecure" if insecure else "the two ends probably have different keys"
        )
        context.notice(Drop.UNKNOWN_KEY, now, f"packets from {route} fail authentication: {cause}")
        return None

    def _on_challenge(self, challenge: wire.Challenge, key: bytes, route: Route, now: float) -> None:
        link = self._peers.sending_in(challenge.session)
        if link and link.route and link.route.remote == route.remote and key in link.config.keys:
            self._peers.identify(link, challenge.node)
            link.handshake.on_challenge(challenge, now)
            link.deadline = now
        else:
            self._context.drop(Drop.REPLAY)

    def _challenge(
        self, prefix: bytes, session: Session, provoking_bytes: int, route: Route, now: float
    ) -> None:
        context = self._context
        context.drop(Drop.UNPROVEN)
        _remember(self._unproven, prefix, session, MAX_UNPROVEN)
        if now - session.made_at > CHALLENGE_LIFETIME / 6:
            text = f"{route} answers no challenge: a recording, or a link that needs --feedback off"
            context.notice(Drop.UNPROVEN, now, text)
        frame = wire.Challenge(session.id, session.nonce, context.node_id).pack()
        if (
            now - session.challenged_at < CHALLENGE_INTERVAL
            or sealing.OVERHEAD + len(frame) > provoking_bytes
        ):
            return
        session.challenged_at = now
        sealer = self._challengers.get(session.key)
        if sealer is None or not sealer.packets_left:
            sealer = self._challengers[session.key] = Sealer(
                session.key, context.entropy, context.first.packet
            )
        context.outgoing.append((sealer.seal(frame), route))

    def _trust(self, prefix: bytes, session: Session, link: Link, counter: int, now: float) -> None:
        self._unproven.pop(prefix, None)
        earlier = [old for old, (_, its_link) in self._trusted.items() if its_link is link]
        for old in earlier[: 1 - SESSIONS_PER_LINK]:
            self._retire(old)
        session.arrivals = Arrivals(counter, now)
        self._trusted[prefix] = session, link
        link.listen_to(session)

    def _retire(self, prefix: bytes) -> None:
        session, link = self._trusted.pop(prefix)
        _remember(self._retired, prefix, session.arrivals.highest, MAX_RETIRED)
        if link.reporter.session is session:
            link.reporter.session = None


def _remember(table: dict[bytes, Value], prefix: bytes, value: Value, limit: int) -> None:
    """Store the value, pushing out the entry that was stored longest ago."""
    table.pop(prefix, None)
    table[prefix] = value
    if len(table) > limit:
        del table[next(iter(table))]
