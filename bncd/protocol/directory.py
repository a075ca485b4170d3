"""Tells whose a public key is, by the map or by a certificate."""

from __future__ import annotations

from bncd.protocol.config import NodeConfig
from bncd.protocol.identity.ledger import UntrustedError
from bncd.protocol.identity.trust import Trust
from bncd.protocol.mesh import Mesh
from bncd.protocol.sealing.sessions import Course, Party
from bncd.protocol.wire import MalformedError
from bncd.protocol.wire.records import Record
from bncd.protocol.wire.sealed import Credential
from bncd.protocol.wire.statements import Certificate


class MeshDirectory:
    def __init__(self, trust: Trust, mesh: Mesh, config: NodeConfig) -> None:
        self._trust, self._mesh = trust, mesh
        self._indexed: dict[str, Record] = {}
        self._names: dict[tuple[bytes, str], str] = {}  # on the map, by the key and the name that it claims
        self.reconfigure(config)

    def reconfigure(self, config: NodeConfig) -> None:
        certificate = None if config.name and config.keeps_map else self._trust.certificate
        self.credential = Credential(config.name, certificate.packed if certificate else b"")

    def identify(
        self, key: bytes, credential: Credential, course: Course, only_answers: bool = False
    ) -> Party | None:
        if credential.certificate and self._trust.certificate:
            party = self._certified(key, credential.certificate)
        elif name := self._name_on_map(key, credential.name):
            party = Party(key, credential.name, name, self._mesh.members[name].author.certificate)
        elif course is Course.BY_MAP and credential.name:
            return None
        else:
            party = Party(key, credential.name, credential.name)
        return party if party and self.trusts(party.certificate, course, only_answers) else None

    def trusts(self, certificate: Certificate | None, course: Course, only_answers: bool = False) -> bool:
        """Whether such a node may end a stream. In a static one, the tunnel key stands for a certificate."""
        if certificate:
            return (only_answers or not certificate.is_relay_only) and not self._trust.refusal(certificate)
        return not self._trust.needs_certificates or course in (Course.BY_SETTINGS, Course.IN_REPLY)

    def key_of(self, name: str) -> bytes | None:
        record = self._mesh.members.get(name)
        return record.author.agreement_key if record else None

    def name_of(self, party: Party) -> str:
        return self._name_on_map(party.key, party.claim) or party.name

    def _certified(self, key: bytes, packed: bytes) -> Party | None:
        try:
            certificate = self._trust.check(packed)
        except UntrustedError as error:  # another mesh's certificate is as good as none
            return None if error.proof else Party(key)
        except MalformedError:
            return None
        is_own = certificate.agreement_key == key
        return Party(key, certificate.name, certificate.name, certificate) if is_own else None

    def _name_on_map(self, key: bytes, claim: str) -> str | None:
        """The map's name for the key's holder: the one that it claims, or its alias if another has that."""
        if self._indexed is not (members := self._mesh.members):
            aliases_first = sorted(members.items(), key=lambda pair: pair[0] == pair[1].name)
            self._indexed = members
            self._names = {(record.author.agreement_key, record.name): name for name, record in aliases_first}
        return self._names.get((key, claim))
