"""What a node remembers from one run to the next. The daemon keeps it in `state_dir`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from bncd.protocol.limits import put_latest
from bncd.protocol.status import Sighting

MAX_MARKS = 4096
LEASE = 0.3  # seconds by which a mark runs ahead of its sender, so that it is stored before it is needed


class Mark(NamedTuple):
    """A moment in the life of a sender that cannot be challenged. Later moments compare as greater."""

    run: int  # or the id of a link
    stamp: int  # ms by the clock of that run; or a count of a link's packets, or of a stream's records


@dataclass
class State:
    identity: bytes  # by which a peer knows this node again after a restart
    run: int = 0  # greater than that of any earlier run
    marks: dict[bytes, Mark] = field(default_factory=dict)  # by sender: nothing later has been accepted
    save: Callable[[bytes, Mark], object] = lambda _sender, _mark: None
    statements: list[bytes] = field(default_factory=list)  # of the mesh's owner, certificates among them
    # Stores a statement, and with True waits until it is on the disk. Returns whether it could.
    keep: Callable[[bytes, bool], bool] = lambda _statement, _wait: True
    members: list[Sighting] = field(default_factory=list)  # that earlier runs have seen

    def is_new(self, sender: bytes, mark: Mark) -> bool:
        return sender not in self.marks or mark > self.marks[sender]

    def note(self, sender: bytes, mark: Mark) -> None:
        """Makes sure that the sender's mark covers this moment, and at least half a lease more."""
        if self.is_new(sender, Mark(mark.run, mark.stamp + int(LEASE * 500))):
            self.put(sender, Mark(mark.run, mark.stamp + int(LEASE * 1000)))

    def put(self, sender: bytes, mark: Mark) -> None:
        put_latest(self.marks, sender, mark, MAX_MARKS)
        self.save(sender, mark)
