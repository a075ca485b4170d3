"""Seals, opens and answers announcements. Each serves as a knock to every listener.

A listener that wants a link answers with a cookie, which is no longer, and the announcer then calls. So a
recording draws no more than itself, and makes no link. An announcement is sealed under the key that all
members share, holds no name, and is bound to the address that sends it.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from bncd.protocol.config import KEY_BYTES, Route
from bncd.protocol.context import Context
from bncd.protocol.limits import put_latest
from bncd.protocol.peers import Peers
from bncd.protocol.session.handshake import ATTEMPT_SECONDS, Cookies, stamp_of
from bncd.protocol.session.keys import SharedKey, shared_key
from bncd.protocol.session.two_way import TwoWaySession
from bncd.protocol.wire import MalformedError
from bncd.protocol.wire.announcements import Announcement
from bncd.protocol.wire.packets import KNOCK_BYTES, Cookie

LABEL = b"bncd discovery 3"
NONCE_BYTES, TAG_BYTES = 12, 16
MAX_CALLS = 256  # of this node's latest announcements, which may be answered


class HeardAnnouncement(NamedTuple):
    """An announcement that has been opened."""

    announcement: Announcement
    shared: SharedKey
    source: bytes  # its address
    route: Route  # to its sender's port for peers
    at: float


class Announcements:
    def __init__(self, context: Context, peers: Peers, cookies: Cookies) -> None:
        self._number = 0
        self._context, self._peers, self._cookies = context, peers, cookies
        self._keys: list[tuple[SharedKey, ChaCha20Poly1305]] = []
        self._calls: dict[bytes, tuple[float, set[bytes]]] = {}  # when each was made, and who has answered

    def use(self, keys: Iterable[bytes]) -> None:
        """The first seals, and any of them opens."""
        self._keys = [(shared, ChaCha20Poly1305(shared.derive(LABEL))) for shared in map(shared_key, keys)]

    def new(self, port: int, hardware: bytes, serial: int, now: float) -> Announcement:
        call = self._peers.indices.unused()
        put_latest(self._calls, call, (now, set()), MAX_CALLS)
        self._number += 1
        return Announcement(port, self._context.node_id, call, stamp_of(now), hardware, serial, self._number)

    def seal(self, announcement: Announcement, source: bytes) -> bytes:
        nonce, (shared, cipher) = self._context.entropy(NONCE_BYTES), self._keys[0]
        content = announcement.pack().ljust(self._cookie_bytes(shared) - NONCE_BYTES - TAG_BYTES, b"\0")
        return nonce + cipher.encrypt(nonce, content, source)

    def open(self, packet: bytes, source: bytes, route: Route, now: float) -> HeardAnnouncement | None:
        nonce, sealed = packet[:NONCE_BYTES].ljust(NONCE_BYTES), packet[NONCE_BYTES:]
        for shared, cipher in self._keys:
            try:
                announcement = Announcement.unpack(cipher.decrypt(nonce, sealed, source))
            except (InvalidTag, MalformedError):
                continue
            if len(packet) >= self._cookie_bytes(shared):
                return HeardAnnouncement(
                    announcement, shared, source, route.with_port(announcement.port), now
                )
        return None

    def answer(self, heard: HeardAnnouncement, now: float) -> None:
        """Sends a cookie. Its stamp leaves out the time for which the announcement has waited here."""
        stamp = stamp_of(heard.announcement.stamp / 1000 + now - heard.at)
        self._cookies.send(heard.shared, heard.announcement.call, stamp, heard.route, now)

    def on_cookie(self, call: bytes, cookie: Cookie, route: Route, now: float) -> bool:
        """Calls a node that has answered. Returns False if the answer is late or a copy."""
        announced_at, answered = self._calls.get(call, (now - ATTEMPT_SECONDS, set()))
        if now - announced_at >= ATTEMPT_SECONDS or cookie.node in answered:
            return False
        link = self._peers.meet(route, now)
        if link and isinstance(link.session, TwoWaySession):
            answered.add(cookie.node)
            link.session.on_discovered(cookie, announced_at, now)
        return link is not None

    def _cookie_bytes(self, shared: SharedKey) -> int:
        """The size of an answer, and so the least size of an announcement. Invited members' hold a key."""
        return KNOCK_BYTES + (KEY_BYTES if self._context.trust.under(shared.key) else 0)
