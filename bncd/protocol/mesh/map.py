"""The newest record of each member that this node has heard of.

Records are keyed by node id, which is drawn anew for each run. So a member that restarts is a new one, and
its former record goes out of reach as its neighbours stop listing it. No record is ever withdrawn.
"""

from __future__ import annotations

from typing import NamedTuple

from bncd.protocol.config import MAX_MEMBERS
from bncd.protocol.mesh.signing import Notary, abridged, crowding_runs, without_recordings
from bncd.protocol.mesh.topology import Topology
from bncd.protocol.wire.flooding import pack_record
from bncd.protocol.wire.records import Record
from bncd.protocol.wire.statements import Certificate

MAX_RECORDS = 2 * MAX_MEMBERS + 12  # with room for every member to restart at once
KEEP_SECONDS = 30.0  # a record that is out of reach may only be ahead of those that lead to it


class Held(NamedTuple):
    number: int
    frame: bytes  # that passes it on
    short_frame: bytes  # the same, to a neighbour that has the member's certificate
    is_first: bool  # of that member's records here, so the neighbours are unlikely to have that


class Map:
    def __init__(self, here: bytes, notary: Notary) -> None:
        self.here, self._notary = here, notary
        self.version = 0
        self.held: dict[bytes, Held] = {}
        self._records = {here: Record("", {}, {})}
        self.is_map_client = True
        self._away_since: dict[bytes, float] = {}  # of the records that are out of reach
        self._topology: Topology | None = None
        self._own_number = 0

    @property
    def topology(self) -> Topology:
        if self._topology is None:
            records = without_recordings(self.here, self._records)
            self._topology = Topology(self.here, records, is_map_client=self.is_map_client)
        return self._topology

    def number(self, node: bytes) -> int:
        """The number of the node's record that is held, or 0 if none is."""
        return self.held[node].number if node in self.held else 0

    def name_of(self, node: bytes) -> str | None:
        """The name that the node's record claims."""
        return self._records[node].name if node in self.held else None

    def certificate_of(self, node: bytes) -> Certificate | None:
        return self._records[node].author.certificate if node in self.held else None

    def publish(self, record: Record) -> None:
        """Stores this node's own record. One with no name is a map client's, and is never flooded."""
        self.is_map_client = not record.name
        if self.is_map_client:
            self._records[self.here] = record
            self.held.pop(self.here, None)
        else:
            self._own_number += 1
            packed = self._notary.sign(self._own_number, record)
            self._hold(self.here, self._own_number, packed)
            rounded = Record.unpack(record.pack())  # as the others will see it
            self._records[self.here] = rounded._replace(author=record.author)
        self._change()

    def store(self, node: bytes, number: int, packed: bytes) -> bool:
        """Takes another's newer record. Returns False if there is no room for it. Raises MalformedError."""
        record = self._notary.open(node, number, packed)
        rivals = [] if node in self.held else crowding_runs(node, record, self._records)
        if rivals or (node not in self.held and len(self.held) >= MAX_RECORDS):
            kept = self.topology.records.keys() - record.author.other_runs | {self.here}
            spare = next((each for each in rivals or self.held if each not in kept), None)
            if spare is None:
                return False
            self._forget(spare)
        self._hold(node, number, packed)
        self._records[node] = record
        self._change()
        return True

    def review_trust(self) -> None:
        """Forgets the records of members that are no longer trusted."""
        for node in [node for node in self.held if not self._notary.trusts(self._records[node])]:
            if node != self.here:
                self._forget(node)
                self._change()

    def note_other_runs(self) -> None:
        self._notary.note_other_runs(self._records, self.topology.records)

    def prune(self, now: float) -> bool:
        """Forgets the records that have long been out of reach. Returns whether more are out of reach."""
        in_reach, earlier = self.topology.records, self._away_since
        self._away_since = {node: earlier.get(node, now) for node in self.held if node not in in_reach}
        for node in [node for node, since in self._away_since.items() if now - since > KEEP_SECONDS]:
            self._forget(node)
        return bool(self._away_since)

    def _hold(self, node: bytes, number: int, packed: bytes) -> None:
        frame, short_frame = (pack_record(node, number, each) for each in (packed, abridged(packed)))
        self.held[node] = Held(number, frame, short_frame, is_first=node not in self.held)

    def _forget(self, node: bytes) -> None:
        del self.held[node], self._records[node]
        self._away_since.pop(node, None)
        self._topology = None

    def _change(self) -> None:
        self.version += 1
        self._topology = None
