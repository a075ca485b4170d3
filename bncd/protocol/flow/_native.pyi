from collections.abc import Hashable
from typing import final

from bncd.protocol.wire import Traffic

class Batches:
    """The independent rows that a node holds of each batch of a block, each led by its coefficients."""

    traffic: Traffic  # `Block` sets these two
    is_sparse: bool

    def __init__(
        self, number: int, description: bytes, born: float, deadline: float, now: float, /
    ) -> None: ...
    def absorb(self, frames: list[bytes], now: float, /) -> tuple[bytes, list[bytes], int]:
        """The batch and the row of each data frame that raised a rank, and how many frames did not fit."""

    def place(self, rows: list[bytes], /) -> bytes:
        """At the source: deals rows to the batches in turn, and returns the batch of each."""

    def redescribe(self, description: bytes, /) -> None:
        """Sets what its data frames say of the block."""

    def drop_rows(self) -> None:
        """From now on only the ranks are kept."""

    def ranks(self) -> bytes: ...
    def rank_entries(self) -> bytes:
        """Its part of a RANKS frame."""

    @property
    def number(self) -> int: ...
    @property
    def born(self) -> float:
        """When its oldest datagram reached the source, by this node's clock."""

    @property
    def deadline(self) -> float: ...
    @property
    def heard_at(self) -> float:
        """When it was made, or a frame last came for it."""

    @property
    def batch_size(self) -> int: ...
    @property
    def block_size(self) -> int: ...
    @property
    def rank(self) -> int: ...
    @property
    def longest_row(self) -> int: ...
    @property
    def row_bytes(self) -> int:
        """Of the rows held."""

    @property
    def is_released(self) -> bool: ...

@final
class Progress:
    """What one next hop has of one batch."""

    def __new__(cls, block: Batches, index: int, /) -> Progress: ...
    def confirm(self, rank: int, /) -> None:
        """The next hop has reported this rank, so the batch may be planned again."""

    def assume(self, rank: int, /) -> None:
        """`confirm` without a report: the packets so far count as settled too."""

    def mark_planned(self) -> None: ...
    def mark_forwarded(self) -> None:
        """Its present rows have gone by another way, so its next packets are combinations."""

    def abandon(self) -> None:
        """Nothing more of the batch goes to this hop."""

    @property
    def block(self) -> Batches: ...
    @property
    def index(self) -> int: ...
    @property
    def rank(self) -> int:
        """At this node."""

    @property
    def lacking(self) -> int:
        """The rank that this node could still give the next hop."""

    @property
    def pending(self) -> int:
        """Packets that are queued or in flight."""

    @property
    def sent(self) -> int: ...
    @property
    def is_planned(self) -> bool:
        """On a link without top-ups: it has had its one plan."""

def enqueue(queue: list[Progress], batches: list[Progress], order: bytes, /) -> None:
    """Appends a packet of `batches[index]` for each index of the order."""

def settle(sent: list[Hashable], /) -> dict[Progress, None]:
    """A packet of each batch is no longer in flight. Returns the batches that the next hop still lacks."""

def pack_run(
    queue: list[Progress],
    packing: tuple[bytes, int, int, float, float, bool, float],
    seconds: float,
    most_frames: int,
    arrival: float,
    too_late: float,
    seed: int,
    /,
) -> tuple[tuple[list[bytes], list[Hashable], int, int, int, float], int, int]:
    """Takes from the queue the packets that start within `seconds`, as a link's `Run`.

    The packing are the label, the flags, the longest frame, the link's time for a packet and for a byte,
    whether to stamp the frames, and the offset of the clock to stamp them by.
    Ages are reckoned at `arrival`. A batch is abandoned if its deadline is before `too_late` or its frame
    is too long; the two numbers after the run count those packets.
    """
