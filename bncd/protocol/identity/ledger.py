"""The statements of one mesh's owner that hold, as far as a node or the owner knows."""

from __future__ import annotations

from collections.abc import Iterator
from hashlib import sha256

from bncd.protocol.identity import keys
from bncd.protocol.wire import MalformedError
from bncd.protocol.wire.statements import CERTIFICATE, REVOCATION, SIGNATURE_BYTES, Certificate, Statement

LABEL = b"bncd statement 1"
TOPIC_BYTES, DIGEST_BYTES = 8, 4


class UntrustedError(MalformedError):
    """The bytes are well formed, and lack the owner's word. The text suits the log."""

    def __init__(self, text: str, proof: bytes = b"") -> None:
        super().__init__(text)
        self.proof = proof  # the statement that has withdrawn that word, if any


class Ledger:
    def __init__(self, mesh: bytes) -> None:
        """A mesh's id is its owner's public key."""
        self.mesh = mesh
        self.flooded: dict[bytes, Statement] = {}  # all but the certificates, by topic
        self._held: dict[tuple[int, bytes], Statement] = {}

    @property
    def editions(self) -> dict[bytes, int]:
        return {topic: statement.number for topic, statement in self.flooded.items()}

    @property
    def digest(self) -> bytes:
        """A hash that is the same at all nodes that hold the same flooded statements."""
        editions = sorted(topic + number.to_bytes(4) for topic, number in self.editions.items())
        return sha256(b"".join(editions)).digest()[:DIGEST_BYTES]

    def __iter__(self) -> Iterator[Statement]:
        return iter(self._held.values())

    def statement(self, kind: int, subject: bytes = b"") -> Statement | None:
        return self._held.get((kind, subject))

    def read(self, packed: bytes) -> Statement:
        """Checks the signature, unless this very statement is held. Raises MalformedError."""
        statement = Statement.unpack(packed)
        content, signature = packed[:-SIGNATURE_BYTES], packed[-SIGNATURE_BYTES:]
        is_held = statement == self.statement(statement.kind, statement.subject)
        if not is_held and not keys.is_signed(self.mesh, LABEL + self.mesh + content, signature):
            raise UntrustedError("it shows something that the mesh's owner has not signed")
        return statement

    def is_news(self, statement: Statement) -> bool:
        held = self.statement(statement.kind, statement.subject)
        return held is None or held.number < statement.number

    def add(self, statement: Statement) -> None:
        if self.is_news(statement):
            self._held[statement.kind, statement.subject] = statement
            if statement.kind != CERTIFICATE:
                self.flooded[topic_of(statement)] = statement

    def objection(self, certificate: Certificate) -> UntrustedError | None:
        """Why a certificate that the owner has signed no longer counts."""
        if revocation := self.statement(REVOCATION, certificate.agreement_key):
            return revoked(revocation)
        latest = self.statement(CERTIFICATE, certificate.name.encode())
        if latest and latest.number > certificate.serial:
            return UntrustedError(
                f"a later invitation for {certificate.name} has replaced its own", latest.packed
            )
        return None


def topic_of(statement: Statement) -> bytes:
    return sha256(bytes([statement.kind]) + statement.subject).digest()[:TOPIC_BYTES]


def revoked(revocation: Statement) -> UntrustedError:
    """Returns the error for a revoked key. A revocation's body is the member's name."""
    return UntrustedError(
        f"the key of {revocation.body.decode(errors='replace')} is revoked", revocation.packed
    )
