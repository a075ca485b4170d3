"""All that a link and a flow know of each other."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import NamedTuple, Protocol

from bncd.channel import Channel
from bncd.protocol.config import Priority

MAX_LOSS = 0.9  # no worse link is planned for: it would only be flooded
NEGLIGIBLE_LOSS = 0.002  # a link that loses less is planned for, and reported on, as a clean one

# Data frames; the batch of each, which means nothing to the link; the frames' total and largest size;
# how many of them are new combinations; and the time that they take on the link.
Run = tuple[list[bytes], list[Hashable], int, int, int, float]


class LinkEstimate(NamedTuple):
    """What a link has learnt, frozen at one moment."""

    rate: float  # IP bytes a second, in full packets
    packet_time: float  # a frame takes this much of the link, and `byte_time` for each of its bytes
    byte_time: float
    slot: float  # the time of a full packet
    frame_bytes: int  # the largest frame that fits
    delay: float  # one way
    queue: float  # on top of that
    round_seconds: float  # from sending a packet until a report shows its loss
    clock_offset: float | None  # of the peer's clock, if data can be stamped by it
    channel: Channel
    loss: float
    keepalive: float
    has_feedback: bool
    silence: float  # for which a report has been awaited, if the peer is not answering
    is_answering: bool  # reports still come, if only to show a stall; without them it sends blind
    is_held: bool  # it sends nothing of any flow, until it has agreed on a key
    is_new: bool = False  # its rate and loss are still largely assumed
    duty: float = 1.0  # the share of its slots that its window and its fades let it use

    @property
    def surviving(self) -> float:
        """The share of packets that is planned to arrive. It is never 0, so times may be scaled by it."""
        return 1 - min(self.loss, MAX_LOSS)


class Scheduled(Protocol):
    """What takes turns at sending."""

    label: bytes
    priority: Priority

    @property
    def urgency(self) -> Priority:
        """The priority of its next packet, which is higher than the flow's for a sparse lane beside bulk."""

    @property
    def has_work(self) -> bool: ...

    def next_run(self, seconds: float, now: float) -> Run:
        """Builds the packets that would start to leave within this time, perhaps none."""


class LeavingFlow(Scheduled, Protocol):
    """A flow that leaves by the link."""

    has_sparse: bool  # it has lately carried sparse traffic
    tolerated_seconds: (
        float  # the time in which it wants a hop's loss made up for, by which the reports are paced
    )

    @property
    def group_wait(self) -> float:
        """How long it lets reports wait while it goes as group frames. It is infinite otherwise."""

    @property
    def queued(self) -> int:
        """The number of packets in its queues."""

    @property
    def backlog(self) -> float:
        """The seconds of queued packets beyond its target."""

    @property
    def hop_seconds(self) -> float:
        """The time that a hop has to make up for its loss."""

    @property
    def stall_timeout(self) -> float:
        """How long its data can wait for a link that has stalled."""

    def settle(self, batches: list[Hashable]) -> None:
        """Notes that these packets are no longer in flight: each has arrived or is lost."""

    def probe(self, now: float) -> bool:
        """Queues repair to serve as a probe, when reports are overdue. Returns False if it has none."""

    def on_ranks(self, ranks: Iterable[tuple[int, int, int]]) -> None: ...

    def on_estimate(self, link: LinkEstimate, share: float, now: float) -> None:
        """Takes the link's new estimate. `share` is the part of its time that this flow can count on."""


class ArrivingFlow(Protocol):
    """A flow that arrives by the link."""

    @property
    def label(self) -> bytes: ...


class Ranked(Protocol):
    """A block of such a flow."""

    @property
    def block_size(self) -> int: ...

    def rank_entries(self) -> bytes: ...


class GroupListener(Protocol):
    """What opens the group frames of such a flow."""

    def report(self, now: float) -> bytes: ...
