"""The owner of a mesh, who signs its certificates and revocations. No node needs the owner's key."""

from __future__ import annotations

from collections.abc import Iterable

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from bncd.protocol.config import Invitation
from bncd.protocol.identity.keys import KeyPairs
from bncd.protocol.identity.ledger import LABEL, Ledger
from bncd.protocol.wire.statements import (
    CERTIFICATE,
    REVOCATION,
    Certificate,
    Grant,
    Statement,
    pack_unsigned,
)

OWNER_NAME = "~owner"  # no member's name has a tilde


class Owner:
    def __init__(self, private: bytes, secret: bytes, least_number: int = 1) -> None:
        """All members get the `secret`. Serials and the numbers of statements start at `least_number`."""
        self._key = Ed25519PrivateKey.from_private_bytes(private)
        self.ledger = Ledger(self._key.public_key().public_bytes_raw())
        self.secret = secret
        self.history: dict[bytes, Statement] = {}  # all that it has signed, in order, by their bytes
        self._least_number = least_number

    @property
    def certificates(self) -> list[Certificate]:
        """All that it has signed, including those that later ones have replaced."""
        return [Certificate.unpack(each.packed) for each in self.history.values() if each.kind == CERTIFICATE]

    @property
    def members(self) -> dict[str, Certificate]:
        """The latest certificate for each name, revoked or not."""
        return {each.name: each for each in sorted(self.certificates, key=lambda each: each.serial)}

    def is_revoked(self, certificate: Certificate) -> bool:
        return self.statement(REVOCATION, certificate.agreement_key) is not None

    def statement(self, kind: int, subject: bytes = b"") -> Statement | None:
        return self.ledger.statement(kind, subject)

    def recall(self, statements: Iterable[bytes]) -> None:
        """Takes what it has signed earlier. Raises MalformedError."""
        for statement in map(self.ledger.read, statements):
            if statement.subject != OWNER_NAME.encode():
                self._note(statement)

    def certify(self, name: str, public: bytes, grant: Grant) -> Certificate:
        serial = self._next_number(each for each in self.history.values() if each.kind == CERTIFICATE)
        statement = self._sign(CERTIFICATE, serial, name.encode(), public + grant.pack())
        certificate = Certificate.unpack(statement.packed)
        self._note(statement)
        return certificate

    def revoke(self, name: str) -> list[Statement]:
        """Revokes every key of this name, since a replaced one counts until its successor is seen."""
        keys = dict.fromkeys(each.agreement_key for each in self.certificates if each.name == name)
        return [self._note(self._sign(REVOCATION, 0, key, name.encode())) for key in keys]

    def state(self, kind: int, subject: bytes, body: bytes) -> Statement:
        """Signs a statement that replaces the earlier one of its kind and subject."""
        number = self._next_number(filter(None, [self.statement(kind, subject)]))
        return self._note(self._sign(kind, number, subject, body))

    def invitation(self, certificate: bytes, private: bytes) -> Invitation:
        statements = tuple(statement.packed for statement in self.ledger.flooded.values())
        return Invitation(self.ledger.mesh, self.secret, private, certificate, statements)

    def visit(self, private: bytes) -> Invitation:
        """An invitation with which the owner can tell a member the news, and read the map."""
        body = KeyPairs(private).public + Grant(is_relay_only=True).pack()
        return self.invitation(self._sign(CERTIFICATE, 0, OWNER_NAME.encode(), body).packed, private)

    def _next_number(self, earlier: Iterable[Statement]) -> int:
        return max([self._least_number, *(statement.number + 1 for statement in earlier)])

    def _sign(self, kind: int, number: int, subject: bytes, body: bytes) -> Statement:
        content = pack_unsigned(kind, number, subject, body)
        return Statement.unpack(content + self._key.sign(LABEL + self.ledger.mesh + content))

    def _note(self, statement: Statement) -> Statement:
        self.history[statement.packed] = statement
        self.ledger.add(statement)
        return statement
