"""The start of a sealed stream. It seals rows and probes, grants its keys, and opens what comes back.

Relays may play old rows to a destination that has restarted. So a destination says in its handshake for how
long it has known what it delivered, and is granted only the rows that were sealed since then.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass
from ipaddress import ip_address

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from bncd.protocol import noise
from bncd.protocol.config import KEY_BYTES, MAX_LATENCY, STATUS_TUNNEL
from bncd.protocol.flow.tunnel import Tunnel
from bncd.protocol.sealing.keys import KEY_WAIT, RENEW_AFTER, SendingKeys
from bncd.protocol.sealing.sessions import (
    SESSIONS_EACH,
    Binding,
    Course,
    Party,
    Sessions,
    SharedSecrets,
    psks,
)
from bncd.protocol.status import Drop
from bncd.protocol.wire import sealed
from bncd.protocol.wire.frames import Reader
from bncd.protocol.wire.sealed import ADDRESSEE_BYTES, Credential, Handover, KeyGrant, Via, nonce

MARK_SECONDS = 0.02  # between notes of the row number, from which grants are made
MOST_HANDOVERS = 8  # in one probe; a large feed's destinations take turns
ONE_WAY_INTERVAL = 0.5  # between the grants of a busy stream, for a destination that has just started
SETTLING = 5.0  # seconds, before a state of affairs is worth a line in the log

DIFFERS = "gives no sealed answer: its tunnel key differs, or only one end has one; compare them"
IMPOSTOR = (
    "is not given the keys: who answers in its name is another node, or is not trusted; "
    "a node that belongs here needs a new invitation"
)
NO_WAY_BACK = "seems to be beyond a one-way link; if it is, set tunnel_challenge = off at both ends"


@dataclass(slots=True)
class _Receiver:
    """A destination, as one grant has made it known."""

    party: Party
    handover: Handover
    answers: ChaCha20Poly1305
    initiation: bytes = b""
    latest: int = -1  # the number of its latest answer


class Sealer:
    def __init__(
        self,
        sessions: Sessions,
        tunnel: Tunnel,
        binding: Binding,
        to: tuple[str, ...],
        now: float,
        asker: Party | None = None,
    ) -> None:
        """`to` names the destinations on the map. A stream of replies is for its `asker` alone."""
        self.binding = binding
        self.news = 0  # rises when the destinations should have a probe at once
        self._sessions, self._context, self._tunnel = sessions, sessions.context, tunnel
        self._to, self._asker, self._psks = to, asker, psks(tunnel.config)
        self._asks_status = binding.tunnel == STATUS_TUNNEL and binding.course is Course.BY_MAP
        self._keys = SendingKeys(self._context)
        self._next_probe = 0
        self._marks: deque[tuple[float, int]] = deque()  # times, and the first row that was sealed then
        self._receivers: dict[str, deque[_Receiver]] = {}  # by the route's name for them, the latest first
        self._served: set[str] = set()  # the names under which some rows may have been delivered
        self._joined_at = dict.fromkeys(to, -math.inf)  # of each destination on the map
        self._owed: dict[str, Handover] = {}
        self._is_one_way, self._offered_at = False, -math.inf
        self._troubles: dict[tuple[str, str], float] = {}  # by destination and cause: since when
        self._grant_under_sessions(now)

    def destination_with(self, key: bytes) -> Party | None:
        """The holder of this public key, if it has been granted the stream."""
        return next((party for _, party in self._holders if party.key == key), None)

    def aim_at(self, to: tuple[str, ...], now: float) -> None:
        """Takes the destinations on the map. One that is new gets no key that has sealed anything earlier."""
        if not set(to) <= set(self._to):
            self._replace_keys([], now)
        self._to, self._joined_at = to, {name: self._joined_at.get(name, now) for name in to}
        self.reconsider(now)

    def reconsider(self, now: float) -> None:
        """Replaces the keys if any who may hold them has gone, or a tunnel key has been taken away."""
        earlier_psks, self._psks = self._psks, psks(self._tunnel.config)
        if not set(earlier_psks) <= set(self._psks):
            self._replace_keys(list(self._receivers), now)
        elif gone := [name for name, party in self._holders if self._has_gone(name, party)]:
            self._replace_keys(gone, now)

    def review(self, now: float, *, seems_one_way: bool) -> None:
        """Decides whether the path counts as one-way. One handshake outweighs all that relays say of it."""
        seems_one_way &= not self._receivers and self.binding.course is not Course.BY_MAP
        is_one_way = seems_one_way and self._sessions.allows_one_way(self.binding.course, self._tunnel.config)
        self.news += is_one_way and not self._is_one_way
        self._is_one_way = is_one_way
        if seems_one_way and not is_one_way:
            self._complain("", NO_WAY_BACK, now)

    def close(self) -> None:
        self._keys.close()

    def seal(self, rows: list[bytes], now: float) -> list[bytes]:
        """Seals the stream's next rows. It counts them as the encoder does, so that no nonce comes twice."""
        keys, marks, first_row = self._keys, self._marks, self._keys.next_row
        if not marks or now - marks[-1][0] >= MARK_SECONDS:
            marks.append((now, first_row))
            while marks[0][0] < now - min(2 * self._tunnel.config.latency, MAX_LATENCY) - KEY_WAIT:
                marks.popleft()
            self.news += self._is_one_way and now - self._offered_at >= ONE_WAY_INTERVAL
        encrypt, epoch, keys.next_row = keys.use(now).encrypt, bytes([keys.epoch]), first_row + len(rows)
        return [encrypt(nonce(sealed.ROW, at), row, None) + epoch for at, row in enumerate(rows, first_row)]

    def seal_probe(self, probe: bytes, now: float) -> bytes:
        """Seals a probe with the grants that are owed. Any that are left out come first the next time."""
        handovers = []
        for name in list(self._owed)[:MOST_HANDOVERS]:
            self._owed[name] = self._owed.pop(name)
            handovers.append(self._owed[name])
        if self._is_one_way:
            grant = self._keys.grant(0, self._next_probe, is_shared=False)
            body = self.binding.seal_grant(self._psks[0], grant, self._context)
            handovers.append(Handover(Via.ONE_WAY, bytes(ADDRESSEE_BYTES), body))
            self._served.add("")
            self._offered_at = now
        number, self._next_probe = self._next_probe, self._next_probe + 1
        content = self._keys.use(now).encrypt(nonce(sealed.PROBE, number), probe, None)
        return sealed.SealedProbe(self._keys.epoch, number, handovers, content).pack()

    def open_answer(self, name: str, content: bytes, link: str, now: float) -> bytes | None:
        """Takes the answer that came by a link from the destination of this name. Raises MalformedError.

        Returns its acknowledgement, if it has one that is authentic and new.
        """
        answer = sealed.SealedAnswer.unpack(content)
        ack = self._open_ack(name, answer) if answer.sealed else None
        if answer.initiation:
            self._on_initiation(name, answer.initiation, link, now)
        elif ack is not None and name in self._owed:
            del self._owed[name]
            self.news += len(self._owed) >= MOST_HANDOVERS
        return ack

    @property
    def _holders(self) -> list[tuple[str, Party]]:
        return [(name, each.party) for name, receivers in self._receivers.items() for each in receivers]

    def _grant_under_sessions(self, now: float) -> None:
        """Grants the keys to the destinations with which this node has lately shaken hands."""
        directory = self._sessions.directory
        keys = {"": self._asker.key} if self._asker else {name: directory.key_of(name) for name in self._to}
        for name, key in keys.items():
            for session in self._sessions.with_party(key or b"", self._tunnel.config, now - RENEW_AFTER)[:1]:
                if party := self._identify(name, session.key, session.credential):
                    grant = self._grant(name, math.inf, now)
                    body = self.binding.seal_grant(session.secrets.sending, grant, self._context)
                    self._add(name, party, session, Handover(Via.SESSION, party.key[:ADDRESSEE_BYTES], body))

    def _replace_keys(self, gone: list[str], now: float) -> None:
        self._keys.replace(now)
        self.news += 1
        for name in gone:
            self._receivers.pop(name, None)
            self._owed.pop(name, None)

    def _open_ack(self, name: str, answer: sealed.SealedAnswer) -> bytes | None:
        receivers = self._receivers.get(name, deque())
        for receiver in receivers:
            try:
                ack = receiver.answers.decrypt(nonce(sealed.ANSWER, answer.number), answer.sealed, None)
            except InvalidTag:
                continue
            if answer.number <= receiver.latest:  # links repeat these frames, and paths overtake each other
                return None
            receiver.latest = answer.number
            receivers.remove(receiver)
            receivers.appendleft(receiver)
            return ack
        if receivers and not answer.initiation:
            self._context.drop(Drop.TUNNEL_AUTHENTICATION)
        return None

    def _on_initiation(self, name: str, initiation: bytes, link: str, now: float) -> None:
        """Responds to it once, however often it comes."""
        known = next((each for each in self._receivers.get(name, ()) if each.initiation == initiation), None)
        if known:
            self._owe(name, known.handover)
            return
        for psk in self._psks:
            if not self._sessions.may_shake_hands(link, now):
                self._context.drop(Drop.TUNNEL_UNPROVEN)
                return
            try:
                static = self._context.trust.keys.agreement
                responder = noise.Responder(psk, self.binding.pack(), initiation, static=static)
            except noise.NoiseError:
                continue
            self._respond(name, initiation, responder, psk, now)
            return
        self._context.drop(Drop.TUNNEL_AUTHENTICATION)
        self._complain(name, DIFFERS, now)
        if name not in self._receivers:
            self._owed[name] = Handover(Via.MISMATCH, initiation[:ADDRESSEE_BYTES])

    def _respond(
        self, name: str, initiation: bytes, responder: noise.Responder, psk: bytes, now: float
    ) -> None:
        reader = Reader(responder.payload)
        (age_ms,), credential = reader.fields(sealed.AGE), Credential.read(reader)
        if not (party := self._identify(name, responder.remote_static, credential)):
            self._context.drop(Drop.TUNNEL_AUTHENTICATION)
            self._complain(name, IMPOSTOR, now)
            return
        grant = self._grant(name, age_ms / 1000, now)
        payload = grant.pack() + self._sessions.credential(self.binding.course).pack()
        response, secrets = responder.answer(self._context.entropy(KEY_BYTES), payload)
        session = SharedSecrets(party.key, credential, psk, secrets, now)
        self._sessions.add(session)
        self._add(
            name, party, session, Handover(Via.HANDSHAKE, initiation[:ADDRESSEE_BYTES], response), initiation
        )

    def _identify(self, name: str, key: bytes, credential: Credential) -> Party | None:
        """Who holds this key, if it is the destination that goes by the name."""
        if self._asker:
            return self._asker if key == self._asker.key and not self._has_gone(name, self._asker) else None
        party = self._sessions.directory.identify(key, credential, self.binding.course, self._asks_status)
        if party and self.binding.course is Course.BY_MAP:
            return party if party.name == name and name in self._to else None
        if party and party.certificate and self.binding.course is Course.BY_KERNEL:
            return party if party.certificate.covers(ip_address(self.binding.target)) else None
        return party

    def _has_gone(self, name: str, party: Party) -> bool:
        """Whether it is revoked or no longer wanted, or is missing from a feed that goes on for others."""
        if not self._sessions.directory.trusts(party.certificate, self.binding.course, self._asks_status):
            return True
        is_missing = len(self._to) > 1 and self._sessions.directory.key_of(name) is None
        return is_missing or (self.binding.course is Course.BY_MAP and name not in self._to)

    def _grant(self, name: str, age: float, now: float) -> KeyGrant:
        """Grants the rows of the last `age` seconds. That age was told a while ago, which errs safely."""
        since = now - age if name in self._served else -math.inf
        first_row = next((row for at, row in self._marks if at >= since), self._keys.next_row)
        self._served.add(name)
        is_shared = len({*self._served, *self._to}) > 1
        joined_at = self._joined_at.get(name, -math.inf)
        return self._keys.grant(first_row, self._next_probe, is_shared=is_shared, since=joined_at)

    def _add(
        self, name: str, party: Party, session: SharedSecrets, handover: Handover, initiation: bytes = b""
    ) -> None:
        answers = self.binding.cipher(session.secrets.receiving, b"answers ")
        receivers = self._receivers.setdefault(name, deque(maxlen=SESSIONS_EACH))
        receivers.appendleft(_Receiver(party, handover, answers, initiation))
        self._is_one_way = False
        self._troubles = {trouble: since for trouble, since in self._troubles.items() if trouble[0] != name}
        self._owe(name, handover)

    def _owe(self, name: str, handover: Handover) -> None:
        if self._owed.get(name) is not handover:
            self._owed.pop(name, None)
            self._owed = {name: handover} | self._owed
            self.news += 1

    def _complain(self, name: str, cause: str, now: float) -> None:
        """Logs a trouble that lasts. The destination of replies has its own words for it."""
        if now - self._troubles.setdefault((name, cause), now) > SETTLING and not self._asker:
            tunnel = self._tunnel.name
            self._context.notice(
                (cause, tunnel, name), now, f"tunnel {tunnel}: {name or 'the destination'} {cause}"
            )
