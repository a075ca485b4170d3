"""Binds each record of the map to its member.

With a shared key, a record only carries its member's public key. With an invitation, it carries the member's
certificate and signature, and counts only if its name, addresses and offers are those of the certificate.

A signature does not show that a record is fresh. So a member lists the other runs of its own certificate that
it meets on the map. A live one lists it in return, and is a clone. Any other is a recording, and is left out.
"""

from __future__ import annotations

import struct
from collections.abc import Container, Mapping

from bncd.protocol.config import KEY_BYTES, Ending
from bncd.protocol.identity import keys
from bncd.protocol.identity.ledger import DIGEST_BYTES, UntrustedError
from bncd.protocol.identity.trust import Trust
from bncd.protocol.wire.frames import Reader
from bncd.protocol.wire.records import Record
from bncd.protocol.wire.statements import SERIAL_BYTES, SIGNATURE_BYTES, Author, Certificate

LABEL = b"bncd record 1"
MAX_OTHER_RUNS = 16  # that a record lists
MAX_RUNS = 4  # of one certificate on the map, so that no member can fill it

_SIZE = struct.Struct("!H")  # of the certificate; 0 if a bare key stands in its place
_LEFT_OUT = _SIZE.pack(0xFFFF)  # in place of both, for a neighbour that has the certificate
_RUN_BYTES = 4  # of a node id, before the serial


class Notary:
    def __init__(self, trust: Trust, here: bytes) -> None:
        self._trust, self._here = trust, here
        self._other_runs: tuple[bytes, ...] = ()

    @property
    def author(self) -> Author:
        """What says whose this node's own record is."""
        trust = self._trust
        heard = trust.heard if trust.certificate else b""
        return Author(trust.keys.agreement_key, trust.certificate, heard, self._other_runs)

    def allowed(self, tunnels: dict[str, Ending]) -> dict[str, Ending]:
        """Leaves out what this node may not claim, such as an address that was added to its interface."""
        return _within(self._trust.certificate, tunnels) if self._trust.certificate else tunnels

    def note_other_runs(self, records: Mapping[bytes, Record], in_reach: Container[bytes]) -> None:
        here = self._here
        met = [node for node in _runs(here, records) if node in in_reach or _lists(records[node], here)]
        if self._trust.certificate:
            self._other_runs = tuple(dict.fromkeys([*self._other_runs, *met]))[-MAX_OTHER_RUNS:]

    def sign(self, number: int, record: Record) -> bytes:
        agreement_key, certificate, heard, other_runs = record.author
        if certificate is None:
            return _SIZE.pack(0) + agreement_key.ljust(KEY_BYTES) + record.pack()
        runs = bytes([len(other_runs)]) + b"".join([node[:_RUN_BYTES] for node in other_runs])
        content = _SIZE.pack(len(certificate.packed)) + certificate.packed + heard + runs + record.pack()
        return content + self._trust.keys.signing.sign(self._message(self._here, number, content))

    def open(self, node: bytes, number: int, signed: bytes) -> Record:
        """Raises UntrustedError, or else MalformedError."""
        reader = Reader(signed)
        (size,) = reader.fields(_SIZE)
        if not size:
            author = Author(reader.take(KEY_BYTES))
            record = Record.unpack(reader.rest())._replace(author=author)
            if not self.trusts(record):
                raise UntrustedError("a record is not signed")
            return record

        packed, heard = reader.take(size), reader.take(DIGEST_BYTES)
        other_runs = tuple(reader.take(_RUN_BYTES) + node[-SERIAL_BYTES:] for _ in range(reader.byte()))
        record = Record.unpack(reader.rest()[:-SIGNATURE_BYTES])
        try:
            certificate = self._trust.check(packed)
        except UntrustedError as error:
            if error.proof or self._trust.needs_certificates:
                raise
            # While a mesh moves to an owner, its shared key stands in for a certificate that is unknown here.
            return record._replace(author=Author(Certificate.unpack(packed).agreement_key))
        is_own = certificate.is_of(node) and record.name == certificate.name
        if not is_own or record.tunnels != _within(certificate, record.tunnels):
            raise UntrustedError(f"a record of {certificate.name} claims more than its certificate allows")
        content, signature = signed[:-SIGNATURE_BYTES], signed[-SIGNATURE_BYTES:]
        if not keys.is_signed(certificate.signing_key, self._message(node, number, content), signature):
            raise UntrustedError(f"a record is not signed by {certificate.name}")
        return record._replace(author=Author(certificate.agreement_key, certificate, heard, other_runs))

    def trusts(self, record: Record) -> bool:
        """Whether a record that was opened earlier still counts."""
        certificate = record.author.certificate
        return not (self._trust.refusal(certificate) if certificate else self._trust.needs_certificates)

    def _message(self, node: bytes, number: int, content: bytes) -> bytes:
        return LABEL + self._trust.ledger.mesh + node + number.to_bytes(4) + content


def abridged(signed: bytes) -> bytes:
    """Leaves out the certificate, which is about half of a signed record."""
    (size,) = _SIZE.unpack_from(signed)
    return _LEFT_OUT + signed[_SIZE.size + size :] if size else signed


def restored(packed: bytes, certificate: Certificate | None) -> bytes:
    """Undoes `abridged`. Returns no bytes if that needs the certificate, and there is none."""
    if not packed.startswith(_LEFT_OUT):
        return packed
    return (
        _SIZE.pack(len(certificate.packed)) + certificate.packed + packed[_SIZE.size :]
        if certificate
        else b""
    )


def without_recordings(here: bytes, records: Mapping[bytes, Record]) -> Mapping[bytes, Record]:
    stale = {
        other
        for node, record in records.items()
        for other in record.author.other_runs
        if other != here and other in records and not _lists(records[other], node)
    }
    return {node: record for node, record in records.items() if node not in stale} if stale else records


def crowding_runs(node: bytes, record: Record, records: Mapping[bytes, Record]) -> list[bytes]:
    """The runs of a new record's certificate, if one of them must go before it has room."""
    runs = _runs(node, records) if record.author.certificate else []
    return runs if len(runs) >= MAX_RUNS else []


def _runs(node: bytes, records: Mapping[bytes, Record]) -> list[bytes]:
    serial = node[-SERIAL_BYTES:]
    return [other for other in records if other.endswith(serial) and other != node]


def _lists(record: Record, node: bytes) -> bool:
    return node in record.author.other_runs


def _within(certificate: Certificate, tunnels: dict[str, Ending]) -> dict[str, Ending]:
    """Keeps the claims that the certificate lists exactly. A narrower offer could draw another's traffic."""
    addresses = [address.ip for address in certificate.addresses]
    return {
        name: Ending(
            tuple(address for address in ending.addresses if address in addresses),
            tuple(offer for offer in ending.offers if offer in certificate.offers),
            ending.takes_files,
        )
        for name, ending in tunnels.items()
        if not certificate.is_relay_only
    }
