"""The sessions that a node hears. Each is unverified, then trusted, then retired.

The table authenticates and remembers. The authenticator decides whom to trust, and for which link.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from cryptography.exceptions import InvalidTag

from bncd.protocol import wire
from bncd.protocol.config import INSECURE_KEY, Route
from bncd.protocol.context import Context
from bncd.protocol.session.handshake import NONCE_BYTES
from bncd.protocol.session.inbound import Session
from bncd.protocol.session.sealing import Cipher, Sealer, key_tag, session_cipher
from bncd.protocol.status import Drop
from bncd.protocol.wire import COUNTER_START, HEADER_BYTES, NONCE_START, PACKET_OVERHEAD

MAX_UNVERIFIED = 256  # twice the peers that a node may have
MAX_RETIRED = 4096
SESSIONS_PER_OWNER = 3  # packets of the last one may still be on their way
CHALLENGE_INTERVAL = 0.01  # half the fastest retry of a hello
CHALLENGE_LIFETIME = 30.0
UNANSWERED_AFTER = 5.0  # by then a peer that hears the challenges has answered one

_SECRET = bytes([wire.SECRET_VERSION])

Owner = TypeVar("Owner")
Value = TypeVar("Value")


@dataclass(slots=True)
class UnverifiedSession:
    prefix: bytes
    key: bytes
    decrypt: Cipher
    nonce: bytes  # that it must echo
    made_at: float
    challenged_at: float = -math.inf
    has_answered: bool = False  # and was refused all the same


class UnverifiedPacket(NamedTuple):
    """An authentic packet, not seen before, of a session that is not trusted."""

    session: UnverifiedSession
    counter: int
    frames: bytes


class SessionTable(Generic[Owner]):
    """Holds the sessions of each state, by their prefix."""

    def __init__(self, context: Context) -> None:
        self.trusted: dict[bytes, tuple[Session, Owner]] = {}
        self._context = context
        self._by_id: dict[bytes, tuple[Session, Owner]] = {}  # the same, for packets under ephemeral keys
        self._unverified: dict[bytes, UnverifiedSession] = {}
        self._retired: dict[bytes, int] = {}  # the highest counter, for what cannot be challenged
        self._outdated: dict[bytes, None] = {}  # sessions of release 0.1.0
        self._keys_by_tag: dict[int, list[bytes]] = {}
        self._challengers: dict[bytes, Sealer] = {}  # by key

    def use_keys(self, keys: Iterable[bytes]) -> None:
        known = dict.fromkeys(keys)
        self._keys_by_tag = {}
        for key in known:
            self._keys_by_tag.setdefault(key_tag(key), []).append(key)
        self._unverified = {prefix: each for prefix, each in self._unverified.items() if each.key in known}
        self._challengers = {key: each for key, each in self._challengers.items() if key in known}

    def find(self, packet: bytes) -> tuple[Session, Owner] | None:
        """The trusted session that the packet claims to be of."""
        if packet[:1] == _SECRET:
            return self._by_id.get(packet[NONCE_START:COUNTER_START])
        return self.trusted.get(packet[:COUNTER_START])

    def authenticate(self, packet: bytes, route: Route, now: float) -> UnverifiedPacket | None:
        """Opens a packet of no trusted session. If it is forged or old, counts a drop and returns None."""
        context = self._context
        if len(packet) <= PACKET_OVERHEAD:
            context.drop(Drop.MALFORMED)
        elif packet[0] == wire.SECRET_VERSION:  # as after a restart; its sender will ping, and be challenged
            context.drop(Drop.UNKNOWN_SESSION)
        elif packet[0] != wire.VERSION:
            context.drop(Drop.VERSION)
            text = f"{route} sends wire version {packet[0]}: a later release, or not bncd"
            context.notice(Drop.VERSION, now, text)
        elif packet[:COUNTER_START] in self._outdated:
            context.drop(Drop.VERSION)
        elif (unverified := self._decrypt(packet, now)) is None:
            self._refuse_key(packet[1], route, now)
        elif unverified.counter <= self._retired.get(unverified.session.prefix, -1):
            context.drop(Drop.REPLAY)
        else:
            return unverified
        return None

    def challenge(
        self, session: UnverifiedSession, provoking_bytes: int, route: Route, now: float
    ) -> bytes | None:
        """The packet to answer with, if one is due and is no longer than that which provoked it."""
        context = self._context
        _remember(self._unverified, session.prefix, session, MAX_UNVERIFIED)
        if now - session.made_at > UNANSWERED_AFTER and not session.has_answered:
            text = f"{route} answers no challenge: a recording, or a link that needs --feedback off"
            context.notice(Drop.UNPROVEN, now, text)
        frame = wire.Challenge(session.prefix[NONCE_START:], session.nonce, context.node_id).pack()
        if now - session.challenged_at < CHALLENGE_INTERVAL or PACKET_OVERHEAD + len(frame) > provoking_bytes:
            return None
        session.challenged_at = now
        sealer = self._challengers.get(session.key)
        if sealer is None or not sealer.packets_left:
            sealer = Sealer(session.key, context.entropy, context.first.packet)
            self._challengers[session.key] = sealer
        return sealer.seal([frame])[0]

    def refuse(self, unverified: UnverifiedPacket, reason: Drop) -> None:
        """Counts a packet of a session that has answered its challenge, but is not welcome."""
        unverified.session.has_answered = True
        self._context.drop(reason)

    def refuse_outdated(self, prefix: bytes, route: Route, now: float) -> None:
        """Drops this packet of release 0.1.0 and all later ones of its session, with one line in the log."""
        _remember(self._outdated, prefix, None, MAX_RETIRED)
        self._context.drop(Drop.VERSION)
        text = f"refusing {route}: it runs bncd 0.1.0, which this release does not talk to; upgrade it"
        self._context.notice((Drop.VERSION, route.remote[0]), now, text)

    def spend(self, unverified: UnverifiedPacket) -> None:
        """Refuse this packet from now on, and its session's earlier ones."""
        _remember(self._retired, unverified.session.prefix, unverified.counter, MAX_RETIRED)

    def trust(
        self, unverified: UnverifiedPacket, owner: Owner, now: float, *, offers_secrecy: bool = False
    ) -> Session:
        """Let the session in from this packet on."""
        proven = unverified.session
        self._unverified.pop(proven.prefix, None)
        earlier = [session for session, its_owner in self.trusted.values() if its_owner is owner]
        for session in earlier:
            # A hello held back from when the peer had feedback off could otherwise end forward secrecy.
            if session in earlier[: 1 - SESSIONS_PER_OWNER] or session.offers_secrecy != offers_secrecy:
                self.retire(session)
        session = Session(
            self._context,
            proven.prefix,
            proven.key,
            proven.decrypt,
            unverified.counter,
            now,
            offers_secrecy=offers_secrecy,
        )
        self._by_id.setdefault(session.id, (session, owner))
        self.trusted[proven.prefix] = session, owner
        return session

    def retire(self, session: Session) -> None:
        if self.trusted.pop(session.prefix) == self._by_id.get(session.id):
            del self._by_id[session.id]
        _remember(self._retired, session.prefix, session.highest, MAX_RETIRED)

    def prune(self, is_wanted: Callable[[Session, Owner], bool], now: float) -> None:
        """Retire the sessions that are no longer wanted, and forget old keys and unanswered challenges."""
        for session, owner in list(self.trusted.values()):
            session.keys.forget_old(now)
            if not is_wanted(session, owner):
                self.retire(session)
        self._unverified = {
            prefix: each
            for prefix, each in self._unverified.items()
            if now - each.made_at < CHALLENGE_LIFETIME
        }

    def _decrypt(self, packet: bytes, now: float) -> UnverifiedPacket | None:
        prefix, counter = packet[:COUNTER_START], int.from_bytes(packet[COUNTER_START:HEADER_BYTES])
        waiting = self._unverified.get(prefix)
        for key in [waiting.key] if waiting else self._keys_by_tag.get(packet[1], []):
            decrypt = waiting.decrypt if waiting else session_cipher(key, prefix).decrypt
            try:
                frames = decrypt(packet[NONCE_START:HEADER_BYTES], packet[HEADER_BYTES:], None)
            except InvalidTag:
                continue
            session = waiting or UnverifiedSession(
                prefix, key, decrypt, self._context.entropy(NONCE_BYTES), now
            )
            return UnverifiedPacket(session, counter, frames)
        return None

    def _refuse_key(self, tag: int, route: Route, now: float) -> None:
        is_known = tag in self._keys_by_tag
        self._context.drop(Drop.AUTHENTICATION if is_known else Drop.UNKNOWN_KEY)
        if not is_known and tag == key_tag(INSECURE_KEY):
            cause = "it probably runs with --insecure"
        else:
            cause = "the two ends probably have different keys"
        self._context.notice(Drop.UNKNOWN_KEY, now, f"packets from {route} fail authentication: {cause}")


def _remember(table: dict[bytes, Value], prefix: bytes, value: Value, limit: int) -> None:
    """Store the value, pushing out the entry that was stored longest ago."""
    table.pop(prefix, None)
    table[prefix] = value
    if len(table) > limit:
        del table[next(iter(table))]
