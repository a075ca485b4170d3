"""What a node tells its shell: deliveries, notices for the log, and a snapshot for the metrics."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Collection
from dataclasses import dataclass, field
from enum import IntEnum, StrEnum
from typing import Literal, NamedTuple

from bncd.channel import Channel
from bncd.protocol.config import MAX_BATCH_SIZE, MAX_LATENCY, Build, Ending, LinkConfig, Priority, Route


class Drop(StrEnum):
    """Why a packet was thrown away."""

    MALFORMED = "malformed"
    VERSION = "version"
    UNKNOWN_KEY = "unknown_key"
    AUTHENTICATION = "authentication"
    REPLAY = "replay"
    UNPROVEN = "unproven"  # a message of a handshake that made no keys
    UNKNOWN_SESSION = "unknown_session"  # under an ephemeral key that this node does not have
    NO_SECRECY = "no_forward_secrecy"
    UNTRUSTED = "untrusted"  # by a key that is revoked, or beyond what the mesh's owner has signed
    BEHIND = "behind"  # on a link whose peer has revocations or rules that this node has yet to get
    OVERHEARD = "overheard"  # a group frame under a key that this node was not given
    UNKNOWN_FRAME = "unknown_frame"
    UNKNOWN_TUNNEL = "unknown_tunnel"
    UNKNOWN_FLOW = "unknown_flow"
    REFUSED_FLOW = "refused_flow"  # by this node or the next
    LOOP = "loop"
    EXPIRED = "expired"
    TOO_BIG = "too_big"
    TABLE_FULL = "table_full"
    QUEUE_FULL = "queue_full"
    CONGESTION = "congestion"  # on purpose, to tell TCP of a long queue
    RULES = "rules"  # a message that the mesh's rules stop, here or at its destination
    # Rows, probes and answers that the sealing from end to end refuses.
    TUNNEL_AUTHENTICATION = "tunnel_authentication"
    TUNNEL_REPLAY = "tunnel_replay"
    TUNNEL_UNPROVEN = "tunnel_unproven"


Limit = Literal["cap", "queue", "policer", "cpu", "channel", "none"]  # what holds a link's rate down

ASSUMED_RATE = 20e6 / 8  # of a link on the map, while nothing has been measured
FULL_CHANNEL = 0.7  # of the air; the rest goes to frames that nobody counts, and to waiting for a turn

PathState = Literal["active", "standby", "down"]

# Upper bounds in seconds. Each is at most a quarter above the last, so no quantile is read further off.
_DECADE = (1, 1.25, 1.5, 1.75, 2, 2.5, 3, 3.5, 4, 5, 6, 7, 8)
_BOUNDS = (round(step * 10.0**power, 5) for power in range(-3, 2) for step in _DECADE)
DELAY_BUCKETS = tuple(bound for bound in _BOUNDS if bound <= MAX_LATENCY)


class Delivery(NamedTuple):
    tunnel: str
    flow: int  # names the stream, whichever path it took; at the destination, what `Node.reply` takes
    messages: list[bytes]
    is_reply: bool
    origin: str | None = None  # in a mesh, the source's name, which is empty for a map client


class Notice(NamedTuple):
    """A line for the log. The node has already limited how often each kind appears."""

    level: Literal["info", "warning"]
    text: str


# Packets to send at once, their way, and whether they may cross the host's network stack as one.
Burst = tuple[list[bytes], Route, bool]

Output = tuple[list[Burst], list[Delivery], list[Notice]]  # what a poll leaves for the shell to do


class LinkAddress(NamedTuple):
    """A link's addresses and state, by which the daemon looks after its sockets."""

    peer: str
    route: Route
    config: LinkConfig
    is_inbound: bool
    is_up: bool
    heard_at: float
    unanswered_seconds: float


@dataclass(slots=True)
class Timing:
    """A sum of durations."""

    count: int = 0
    seconds: float = 0.0

    def add(self, seconds: float) -> None:
        self.count += 1
        self.seconds += seconds


@dataclass(slots=True)
class Histogram:
    """A histogram of delays. `counts` has one for each of `DELAY_BUCKETS`, and a last for longer ones."""

    counts: list[int] = field(default_factory=lambda: [0] * (len(DELAY_BUCKETS) + 1))
    seconds: float = 0.0

    def add(self, seconds: float, count: int) -> None:
        self.counts[bisect_left(DELAY_BUCKETS, seconds)] += count
        self.seconds += seconds * count


@dataclass(slots=True)
class LinkCounters:
    packets_in: int = 0
    packets_out: int = 0
    bytes_in: int = 0  # IP bytes, like the rate
    bytes_out: int = 0
    forwarded: int = 0  # data packets sent on as they came
    recoded: int = 0  # data packets sent as new combinations: the redundancy
    redundant: int = 0  # data packets received that added no rank
    group_in: int = 0  # group frames, which none of the above counts
    group_out: int = 0  # those that stood in for packets to this peer
    backoffs: int = 0
    lateness: Timing = field(default_factory=Timing)  # of the pacer's wake-ups


@dataclass(slots=True)
class TunnelCounters:
    """Replies count too: a destination accepts them, and a source delivers them."""

    accepted: int = 0  # datagrams taken from the application
    accepted_bytes: int = 0
    shed: int = 0  # of those, the ones that the path had no room for
    merged: int = 0  # and the ones that went as part of another, or that a later one made needless
    delivered: int = 0
    delivered_bytes: int = 0
    lost: int = 0  # datagrams that the far end sent and this end gave up on
    confirmed: int = 0  # datagrams that the far end says it delivered
    given_up: int = 0  # and those that it says it lost
    delays: Histogram = field(default_factory=Histogram)  # of those delivered here
    resent_rows: int = 0  # from end to end, because their path was late
    source_rows: int = 0
    repair_rows: int = 0
    batches_by_rank: list[int] = field(default_factory=lambda: [0] * (MAX_BATCH_SIZE + 1))  # arriving here
    shaped_rows: int = 0  # in the blocks that were made here; the next two are sums over those rows
    batch_size_sum: int = 0
    block_size_sum: int = 0

    @property
    def mean_batch_size(self) -> float | None:
        return self.batch_size_sum / self.shaped_rows if self.shaped_rows else None

    @property
    def mean_block_size(self) -> float | None:
        return self.block_size_sum / self.shaped_rows if self.shaped_rows else None

    def count_block(self, batch_size: int, block_size: int, rows: int) -> None:
        self.shaped_rows += rows
        self.batch_size_sum += batch_size * rows
        self.block_size_sum += block_size * rows


@dataclass(frozen=True)
class LinkStatus:
    peer: str  # the configured name; inbound peers take the first free of "caller-1", "caller-2", ...
    member: str  # the peer's name in the mesh, if it has one
    address: str | None
    up: bool
    feedback: bool
    forward_secrecy: bool | None  # None until the handshake has settled it
    silent_seconds: float  # since the peer was last heard, or the link was made
    channel_in: Channel | None  # None until measured
    channel_out: Channel  # the assumed one until the peer reports
    loss_in: float | None  # the fast mean
    loss_out: float
    recent_loss_in: float | None  # as in `MappedLink`
    is_early_in: bool  # so few packets have crossed that the loss is partly assumed
    is_early_out: bool
    round_trip_seconds: float | None
    rate_limit: float  # bytes a second, as configured
    rate: float  # as found
    capacity: float | None  # as in `Link.capacity`
    limit: Limit
    mtu: int
    queue_packets: int
    last_sequence: tuple[int, ...]  # the batch of each of the latest data packets, renumbered from 0
    counters: LinkCounters


@dataclass(frozen=True)
class PathStatus:
    """What a source knows of the way ahead, and what it has made of that."""

    reported: bool  # False while all of it is assumed
    hops: int
    delay_seconds: float
    capacity: float  # bytes of datagrams a second
    arriving_share: float  # of the rank sent
    row_bytes: int
    batch_size: int
    block_size: int
    code_rate: float


@dataclass(frozen=True)
class SubflowStatus:
    """One of a source's paths."""

    name: str  # its first hop; in a mesh its route, or the destinations of a tree
    flow: bytes
    state: PathState
    is_metered: bool
    share: float  # of the rows lately sent
    capacity: float  # bytes of datagrams a second
    loss: float  # of its worst link
    delay_seconds: float  # of its links, one way
    hops: int


@dataclass(frozen=True)
class AnswerStatus:
    """What a source hears from the destination itself."""

    is_up: bool | None  # None on a one-way path, where no answer can come
    silent_seconds: float | None  # since the last answer; None before the first
    delay_seconds: float | None  # that datagrams have lately taken
    answering_share: float  # of its destinations; a feed to many is up only while they all answer

    @property
    def is_any_up(self) -> bool | None:
        return self.answering_share > 0 or self.is_up


class RefusalStatus(NamedTuple):
    """What the mesh's rules have lately stopped between this node and one other."""

    text: str
    is_sent: bool  # by this node, and so refused by the other
    at: float


@dataclass(frozen=True)
class TunnelStatus:
    name: str
    role: Literal["source", "relay", "destination"]
    next: str | None
    flows: int
    blocks: int  # held now
    queue_bytes: int  # of datagrams that wait to be coded
    path: PathStatus | None  # at the source
    counters: TunnelCounters
    paths: tuple[SubflowStatus, ...] = ()  # at the source, as is the next
    answers: AnswerStatus | None = None
    refusals: tuple[RefusalStatus, ...] = ()


class LinkState(IntEnum):
    SOUND = 0
    SILENT = 1


class MappedLink(NamedTuple):
    """One direction of a link, as the member at its start has measured it."""

    state: LinkState
    rate: float = ASSUMED_RATE  # IP bytes a second, with the channel to itself
    loss: float = 0.0
    delay: float = 0.0  # one way
    is_measured: bool = True  # until then, the rate and the loss are assumed
    is_metered: bool = False
    fading: float = 0.0  # the share of the time for which it has lately been late
    radio: int = 0  # the member's number for the radio that sends on it, if one does
    air: float = 0.0  # the share of the channel's time that this sending takes
    priority: Priority = Priority.NORMAL  # the most urgent that a radio has lately carried
    recent_loss_in: float | None = None  # for people; `loss` is damped for routing

    @property
    def is_busy(self) -> bool:
        """Whether the others on its channel have to reckon with it."""
        return self.air > 0 or self.priority is Priority.HIGH


class AirUser(NamedTuple):
    """One member's sending to one neighbour, on a radio channel."""

    member: str
    to: str
    air: float  # its share of the time
    rate: float  # of the link, in IP bytes a second
    priority: Priority


class ChannelUse(NamedTuple):
    users: tuple[AirUser, ...]  # the heaviest first

    @property
    def air(self) -> float:
        return min(sum(user.air for user in self.users), 1.0)

    @property
    def is_full(self) -> bool:
        return self.air >= FULL_CHANNEL


@dataclass(frozen=True)
class MemberStatus:
    name: str
    route: tuple[str, ...] | None  # of least air time from here; None if it is too far
    tunnels: dict[str, Ending]  # that end there
    links: dict[str, MappedLink]  # by neighbour
    build: Build


class Sighting(NamedTuple):
    """A member as it was when it was last on the map."""

    name: str
    tunnels: dict[str, Ending]
    build: Build
    hops: int
    neighbours: tuple[str, ...]  # the nearest few
    key: bytes  # of its invitation, by which it may be revoked
    seen_at: float  # by this node's clock
    date: float | None = None  # by the host's calendar, if it was in an earlier run of this node


@dataclass(frozen=True)
class MeshStatus:
    name: str
    members: list[MemberStatus]  # those in reach, this one among them
    neighbours: dict[str, str]  # the peer of the link in use, by member
    problems: list[str]
    records: int  # that this node has issued or taken
    channel: ChannelUse | None = None  # the fullest that this node has a radio on
    absent: Collection[Sighting] = ()


@dataclass(frozen=True)
class NodeStatus:
    links: list[LinkStatus]
    tunnels: list[TunnelStatus]
    drops: dict[Drop, int]
    planning: Timing
    refused_plans: int
    memory_bytes: int  # in blocks, decoders and queues
    mesh: MeshStatus | None = None
    group_frames: int = 0  # that it has sent, each once however many it served
