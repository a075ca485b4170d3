"""What all sealed streams of a node share: who is who, recent handshakes, and a limit on new ones."""

from __future__ import annotations

from collections import deque
from enum import IntEnum
from typing import NamedTuple, Protocol

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from bncd.protocol.config import KEY_BYTES, MAX_MEMBERS, TunnelConfig
from bncd.protocol.context import Context
from bncd.protocol.limits import WorkLimit, put_latest
from bncd.protocol.noise import Split
from bncd.protocol.sealing.keys import RENEW_AFTER
from bncd.protocol.wire.frames import Reader, counted
from bncd.protocol.wire.sealed import Credential, KeyGrant
from bncd.protocol.wire.statements import Certificate

NO_TUNNEL_KEY = bytes(KEY_BYTES)
NONCE_BYTES = 12
MOST_PARTIES, SESSIONS_EACH = 4 * MAX_MEMBERS, 4
ARRIVAL_SECONDS = 30.0  # that a session is kept after the last moment at which it may seal a grant
# Seconds between handshakes, by one link and by all; and how far ahead of that pace a burst may run.
LINK_INTERVAL, NODE_INTERVAL, BURST_SECONDS = 0.02, 0.005, 2.5


class Course(IntEnum):
    """How a stream finds its destination."""

    BY_SETTINGS = 0
    BY_MAP = 1
    BY_KERNEL = 2
    IN_REPLY = 3


class Binding(NamedTuple):
    """What a stream is. Each end states its own view, and no grant opens unless the two agree."""

    stream: bytes
    tunnel: str
    course: Course
    target: bytes = b""  # the address that the kernel routes to, or the stream that this one answers

    def pack(self) -> bytes:
        names = counted(self.tunnel.encode()) + counted(self.target)
        return b"bncd stream 3" + self.stream + bytes([self.course]) + names

    def cipher(self, secret: bytes, label: bytes) -> ChaCha20Poly1305:
        """A cipher for this stream alone."""
        return ChaCha20Poly1305(HKDF(SHA256(), KEY_BYTES, salt=None, info=label + self.pack()).derive(secret))

    def seal_grant(self, secret: bytes, grant: KeyGrant, context: Context) -> bytes:
        nonce = context.entropy(NONCE_BYTES)
        return nonce + self.cipher(secret, b"grant ").encrypt(nonce, grant.pack(), None)

    def open_grant(self, secret: bytes, body: bytes) -> KeyGrant | None:
        """Returns None if it is not authentic. Raises MalformedError."""
        reader = Reader(body)
        try:
            content = self.cipher(secret, b"grant ").decrypt(reader.take(NONCE_BYTES), reader.rest(), None)
        except InvalidTag:
            return None
        return KeyGrant.read(Reader(content))


class Party(NamedTuple):
    """The other end of a stream, as far as a handshake has proved it."""

    key: bytes
    claim: str = ""  # the name that it gives itself
    name: str = ""  # on the map, at the handshake
    certificate: Certificate | None = None


class Directory(Protocol):
    @property
    def credential(self) -> Credential:
        """This node's own."""

    def identify(
        self, key: bytes, credential: Credential, course: Course, only_answers: bool = False
    ) -> Party | None:
        """Who holds the key. None if that cannot be told yet, or if it may be no end of a stream."""

    def trusts(self, certificate: Certificate | None, course: Course, only_answers: bool = False) -> bool:
        """Whether a node with this certificate, or with none, may be an end of such a stream.

        A member that may only relay can be one if it `only_answers` questions about its status.
        """

    def key_of(self, name: str) -> bytes | None:
        """The public key of the member in reach that has this name."""

    def name_of(self, party: Party) -> str:
        """What the map calls it now."""


class SharedSecrets(NamedTuple):
    """What a handshake leaves one end with."""

    key: bytes  # the other end's public one
    credential: Credential
    psk: bytes  # the tunnel key that both held
    secrets: Split
    made_at: float


def psks(config: TunnelConfig) -> tuple[bytes, ...]:
    """The tunnel's keys. The first is used, and any is accepted."""
    return config.keys or (NO_TUNNEL_KEY,)


class Sessions:
    def __init__(self, context: Context, directory: Directory, now: float) -> None:
        self.context, self.directory = context, directory
        self.remembers_since = now  # what was sealed earlier may have been delivered, and forgotten
        self._recent: dict[bytes, deque[SharedSecrets]] = {}  # by the other end's key, the latest last
        self._erasing = context.timers.new(self._erase)
        self._work = WorkLimit(BURST_SECONDS)

    def add(self, session: SharedSecrets) -> None:
        recent = self._recent.get(session.key) or deque(maxlen=SESSIONS_EACH)
        recent.append(session)
        put_latest(self._recent, session.key, recent, MOST_PARTIES)
        self._erasing.by(session.made_at + RENEW_AFTER + ARRIVAL_SECONDS)

    def with_party(self, key: bytes, config: TunnelConfig, since: float) -> list[SharedSecrets]:
        """The sessions with this key's holder that suit a tunnel and are no older, the latest first."""
        recent = reversed(self._recent.get(key, ()))
        return [each for each in recent if each.psk in psks(config) and each.made_at >= since]

    def credential(self, course: Course) -> Credential:
        """This node's credential. A static stream waits for no map, so it always shows the certificate."""
        credential, certificate = self.directory.credential, self.context.trust.certificate
        if certificate and course is Course.BY_SETTINGS:
            return credential._replace(certificate=certificate.packed)
        return credential

    def allows_one_way(self, course: Course, config: TunnelConfig) -> bool:
        """Whether a grant may go with no handshake, and so prove no more than the tunnel's key, if any."""
        if config.challenge or course in (Course.BY_MAP, Course.IN_REPLY):  # both have a way back
            return False
        return bool(config.keys) or self.directory.trusts(None, course)

    def forget_until(self, moment: float) -> None:
        """Notes that the node no longer knows all that it had delivered by then."""
        self.remembers_since = max(self.remembers_since, moment)

    def may_shake_hands(self, link: str, now: float) -> bool:
        """Whether there is time for a key agreement that came by this link. If so, it is charged."""
        return self._work.admits({link: LINK_INTERVAL, None: NODE_INTERVAL}, now)

    def _erase(self, now: float) -> None:
        for key, recent in list(self._recent.items()):
            while recent and recent[0].made_at + RENEW_AFTER + ARRIVAL_SECONDS <= now:
                recent.popleft()
            if not recent:
                del self._recent[key]
        if self._recent:
            self._erasing.set(now + ARRIVAL_SECONDS)
