"""The end of a sealed stream. It asks for the keys, and lets through the rows that are authentic and new."""

from __future__ import annotations

import math
from collections import deque
from hashlib import sha256
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from bncd.coding.outer import Rows
from bncd.coding.serial import unwrap
from bncd.protocol import noise
from bncd.protocol.config import KEY_BYTES, STATUS_TUNNEL
from bncd.protocol.flow.tunnel import Tunnel
from bncd.protocol.sealing.keys import KEY_WAIT, ReceivingKeys
from bncd.protocol.sealing.sessions import Binding, Course, Party, Sessions, SharedSecrets, psks
from bncd.protocol.sealing.window import Window
from bncd.protocol.state import LEASE, Mark
from bncd.protocol.status import Drop
from bncd.protocol.wire import sealed
from bncd.protocol.wire.frames import Reader
from bncd.protocol.wire.sealed import ADDRESSEE_BYTES, Credential, Handover, KeyGrant, Via, nonce

MAX_WAITING_BYTES = 16 << 20  # as a source's queue
ROW_COST = 200  # bytes, for Python to hold one that waits
ATTEMPT_SECONDS = 30.0  # for which one initiation is repeated

DIFFERS = "fails authentication: the two ends probably have different tunnel keys, or only one has one"
ALTERED = "fails authentication: a relay alters it; 'bncd path' names the relays"
UNTRUSTED = (
    "is dropped, since its source is not the member that it claims to be, or is not trusted; "
    "a node that belongs here needs a new invitation"
)
UNPROVEN = (
    "is dropped, since its source answers no challenge: a recording, or the way back is down; "
    "a one-way path needs tunnel_challenge = off at both ends"
)


class _Attempt(NamedTuple):
    initiator: noise.Initiator
    psk: bytes
    made_at: float


class _Waiting(NamedTuple):
    number: int  # as the sink counts
    row: bytes
    expiry: float


class Opener:
    def __init__(
        self, sessions: Sessions, tunnel: Tunnel, binding: Binding, key: bytes, replier: Party | None = None
    ) -> None:
        """`key` is the public one that the source claims to hold. Who sends replies is known already."""
        self.binding, self.key = binding, key
        self.party: Party | None = None  # once the source has proved that
        self.is_shared = False  # other destinations have, or have had, its keys
        self.waiting_bytes = 0
        self._replier = replier
        self._sessions, self._context, self._tunnel = sessions, sessions.context, tunnel
        self._keys, self._psk = ReceivingKeys(self._context), b""
        self._epoch = 0  # of the latest row
        self._rows, self._probes = Window(0), Window(0)
        self._first_row: int | None = None  # of the first grant
        self._granted_from = 0  # the same of the latest, which leaves out any time away from a tree
        self._attempt: _Attempt | None = None
        self._giving_up = self._context.timers.new(self._give_up_attempt)
        self._answers: ChaCha20Poly1305 | None = None
        self._next_answer = 0  # it never goes back, whatever becomes of the keys
        self._waiting: deque[_Waiting] = deque()
        self._stale_until = 0
        self._cause = UNPROVEN  # for which rows wait in vain
        self._is_one_way = False
        self._unmarked = self._lease = 0  # rows of a one-way stream, since its mark was last stored
        self._marking = self._context.timers.new(self._store_mark)

    @property
    def origin(self) -> str:
        return self._sessions.directory.name_of(self.party) if self.party else ""

    @property
    def has_had_keys(self) -> bool:
        return self._first_row is not None

    @property
    def held_bytes(self) -> int:
        return self.waiting_bytes + self._rows.held_bytes

    def reconsider(self, tunnel: Tunnel) -> None:
        """Drops the keys if the source is no longer trusted, or their tunnel key has been taken away."""
        self._tunnel = tunnel
        if self._attempt and self._attempt.psk != psks(tunnel.config)[0]:
            self._attempt = None
        is_refused = self.party and not self._trusts(self.party)
        if is_refused or self._psk not in psks(tunnel.config):
            self._keys.clear()
            self._answers = None
        if is_refused:
            self.party, self._cause = None, UNTRUSTED

    # Rows

    def open(self, first_row: int, rows: list[bytes], expiry: float, now: float) -> list[Rows]:
        """Returns those of these consecutive rows that may be used now. Others may wait for their key."""
        if self._is_one_way:
            self._mark_soon(len(rows), now)
        if self._epoch in self._keys and (first := unwrap(first_row, self._rows.end)) >= 0:
            decrypt = self._keys[self._epoch].decrypt
            try:
                opened = [
                    decrypt(nonce(sealed.ROW, number), row.rstrip(b"\0")[:-1], None)
                    for number, row in enumerate(rows, first)
                ]
            except InvalidTag:
                opened = []
            if opened and self._rows.accept(first, len(rows)):
                return [(first_row, opened)]
        numbered = enumerate(rows, first_row)
        return self._open_each([_Waiting(number, row, expiry + KEY_WAIT) for number, row in numbered], now)

    def release(self, now: float) -> list[Rows]:
        """Returns the rows whose keys have come."""
        waiting, self._waiting, self.waiting_bytes = self._waiting, deque(), 0
        if self._is_one_way:
            self._mark_soon(len(waiting), now)
        return self._open_each(list(waiting), now)

    def expire(self, now: float, *, has_memory: bool) -> None:
        self._rows.close_old_gaps(now)
        while self._waiting and (self._waiting[0].expiry <= now or not has_memory):
            self.waiting_bytes -= len(self._waiting.popleft().row) + ROW_COST
            self._refuse(self._cause, now)

    def first_waiting(self, limit: int) -> int:
        """The lowest number of a row that waits for its key, or else the limit."""
        return min([limit, *[each.number for each in self._waiting]])

    def take_stale(self) -> int:
        """The row before which none is worth waiting for, since an earlier run may have delivered it."""
        stale_until, self._stale_until = self._stale_until, 0
        return stale_until

    def _open_each(self, rows: list[_Waiting], now: float) -> list[Rows]:
        opened = [(each.number, self._open_one(each, now)) for each in rows]
        return [(number, [content]) for number, content in opened if content is not None]

    def _open_one(self, waiting: _Waiting, now: float) -> bytes | None:
        row, number = waiting.row.rstrip(b"\0"), unwrap(waiting.number, self._rows.end)
        epoch = int.from_bytes(row[-1:])
        is_from_absence = number < self._granted_from and epoch not in self._keys
        if self._first_row is not None and (number < self._first_row or is_from_absence):
            self._stale_until = max(self._stale_until, waiting.number + 1)
            self._context.drop(Drop.TUNNEL_UNPROVEN)
        elif epoch not in self._keys and self._keys.may_come(epoch):
            self._hold(waiting, now)
        elif (content := self._decrypt(epoch, sealed.ROW, number, row[:-1], now)) is None:
            self._refuse(ALTERED, now)
        elif self._rows.accept(number):
            self._epoch = epoch
            return content
        else:
            self._context.drop(Drop.TUNNEL_REPLAY)
        return None

    def _hold(self, waiting: _Waiting, now: float) -> None:
        self._keys.note_lack()
        if self.waiting_bytes > MAX_WAITING_BYTES:
            self._refuse(self._cause, now)
        else:
            self._waiting.append(waiting)
            self.waiting_bytes += len(waiting.row) + ROW_COST

    def _decrypt(self, epoch: int, kind: int, number: int, content: bytes, now: float) -> bytes | None:
        try:
            plain = self._keys[epoch].decrypt(nonce(kind, max(number, 0)), content, None)
        except (InvalidTag, KeyError):
            return None
        self._keys.note_use(epoch, now)
        return plain

    # Probes and answers

    def open_probe(self, content: bytes, link: str, now: float) -> bytes | None:
        """Takes any grant in a probe that came by this link. Raises MalformedError.

        Returns the probe if it is authentic and new.
        """
        epoch, low_bits, handovers, body = sealed.SealedProbe.unpack(content)
        self._keys.note_probe(epoch)
        if self._keys.lacks_one and (handover := next(filter(self._is_ours, handovers), None)):
            self._take(handover, link, now)
        if epoch not in self._keys:
            return None
        number = unwrap(low_bits, self._probes.end)
        if (probe := self._decrypt(epoch, sealed.PROBE, number, body, now)) is None:
            self._keys.note_lack()  # after hours of silence, its epoch may have come round again
            self._refuse(ALTERED, now)
            return None
        self._probes.close_old_gaps(now)
        return probe if self._probes.accept(number) else None

    def seal_answer(self, ack: bytes, link: str, now: float) -> bytes:
        """Seals an acknowledgement, if there is one, and asks for any key that is lacking."""
        number, self._next_answer = self._next_answer, self._next_answer + 1
        content = (
            self._answers.encrypt(nonce(sealed.ANSWER, number), ack, None) if self._answers and ack else b""
        )
        initiation = self._initiation(link, now) if self._keys.lacks_one or not self._answers else b""
        return sealed.SealedAnswer(number, initiation, content).pack()

    def _initiation(self, link: str, now: float) -> bytes:
        if self._attempt is None and self._sessions.may_shake_hands(link, now):
            context, psk = self._context, psks(self._tunnel.config)[0]
            age_ms = min(int((now - self._sessions.remembers_since) * 1000), 0xFFFF_FFFF)
            payload = sealed.AGE.pack(age_ms) + self._sessions.credential(self.binding.course).pack()
            ephemeral, static = context.entropy(KEY_BYTES), context.trust.keys.agreement
            try:
                initiator = noise.Initiator(psk, self.binding.pack(), ephemeral, payload, static, self.key)
            except noise.NoiseError:  # the key is no point that anyone holds
                return b""
            self._attempt = _Attempt(initiator, psk, now)
            self._giving_up.set(now + ATTEMPT_SECONDS)
        return self._attempt.initiator.request if self._attempt else b""

    def _give_up_attempt(self, _now: float) -> None:
        self._attempt = None

    # Grants

    def _is_ours(self, handover: Handover) -> bool:
        if handover.via == Via.SESSION:
            own_key = self._context.trust.keys.agreement_key
            return self._first_row is None and handover.addressee == own_key[:ADDRESSEE_BYTES]
        if handover.via == Via.ONE_WAY:
            return self._sessions.allows_one_way(self.binding.course, self._tunnel.config)
        return self._attempt is not None and self._attempt.initiator.request.startswith(handover.addressee)

    def _take(self, handover: Handover, link: str, now: float) -> None:
        if handover.via == Via.SESSION:
            # An older session may have sealed this grant for an opener that the node has since forgotten.
            for session in self._sessions.with_party(
                self.key, self._tunnel.config, self._sessions.remembers_since
            ):
                if grant := self.binding.open_grant(session.secrets.receiving, handover.body):
                    self._accept_from(session, grant, now)
        elif handover.via == Via.ONE_WAY:
            self._take_one_way(handover.body, now)
        elif handover.via == Via.MISMATCH:
            self._cause = DIFFERS
            self._refuse(DIFFERS, now)
        elif self._attempt and self._sessions.may_shake_hands(link, now):
            self._finish(self._attempt, handover.body, now)

    def _finish(self, attempt: _Attempt, response: bytes, now: float) -> None:
        try:
            payload, secrets = attempt.initiator.finish(response)
        except noise.NoiseError:
            self._refuse(ALTERED, now)
            return
        reader = Reader(payload)
        grant = KeyGrant.read(reader)
        session = SharedSecrets(self.key, Credential.read(reader), attempt.psk, secrets, attempt.made_at)
        if self._accept_from(session, grant, now):
            self._sessions.add(session)

    def _accept_from(self, session: SharedSecrets, grant: KeyGrant, now: float) -> bool:
        """Takes a grant if its sender is trusted. The map may yet show that it is, by the next probe."""
        directory, course = self._sessions.directory, self.binding.course
        party = self._replier or directory.identify(self.key, session.credential, course)
        if party is None or not self._trusts(party):
            self._cause = UNTRUSTED
            return False
        self.party, self._attempt, self._is_one_way = party, None, False
        self._answers = self.binding.cipher(session.secrets.sending, b"answers ")
        self._accept(grant, session.psk, now)
        return True

    def _trusts(self, party: Party) -> bool:
        only_answers = self.binding.tunnel == STATUS_TUNNEL and self.binding.course is Course.IN_REPLY
        return self._sessions.directory.trusts(party.certificate, self.binding.course, only_answers)

    def _take_one_way(self, body: bytes, now: float) -> None:
        for psk in psks(self._tunnel.config):
            if grant := self.binding.open_grant(psk, body):
                self.party, self._is_one_way = self.party or Party(self.key), self._answers is None
                self._accept(grant, psk, now)
                return
        self._cause = DIFFERS
        self._refuse(DIFFERS, now)

    def _accept(self, grant: KeyGrant, psk: bytes, now: float) -> None:
        if self._first_row is None:
            self._first_row = max(
                grant.first_row, self._context.state.marks.get(self._mark_name, Mark(0, 0)).stamp
            )
            self._rows, self._probes = Window(self._first_row), Window(grant.first_probe)
        self._keys.add(grant, now)
        self._granted_from = grant.first_row
        self.is_shared |= grant.is_shared
        self._psk, self._cause, self._epoch = psk, UNPROVEN, 0

    # A one-way stream's receiver cannot tell its age, so it stores how far the stream has come.

    @property
    def _mark_name(self) -> bytes:
        return sha256(self.binding.pack()).digest()[:16]

    def _mark_soon(self, rows: int, now: float) -> None:
        self._unmarked += rows
        if self._marking.due == math.inf or self._unmarked > self._lease:
            self._marking.set(now)

    def _store_mark(self, now: float) -> None:
        """While the stream moves, the mark runs ahead of it."""
        advance, self._unmarked = self._unmarked, 0
        self._lease = 2 * advance  # a burst beyond it is stored at once
        self._context.state.put(self._mark_name, Mark(0, self._rows.end + self._lease))
        if advance:
            self._marking.set(now + LEASE / 3)

    def _refuse(self, cause: str, now: float) -> None:
        self._context.drop(Drop.TUNNEL_UNPROVEN if cause is UNPROVEN else Drop.TUNNEL_AUTHENTICATION)
        name = self._tunnel.name
        self._context.notice((cause, name), now, f"tunnel {name}: what comes {cause}")
