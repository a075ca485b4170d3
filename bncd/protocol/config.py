"""What a node is told to do. The daemon builds these from the user's settings."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntEnum
from ipaddress import IPv4Address, IPv4Interface, IPv4Network, IPv6Address, IPv6Interface, IPv6Network
from typing import Literal, NamedTuple

from bncd.channel import Channel
from bncd.schedule.schemes import AR_IBI, Scheme

KEY_BYTES = 32
INSECURE_KEY = bytes(KEY_BYTES)  # known to all, so it guards against damage alone

INBOUND_PREFIX = "caller-"  # and a number: the name of a peer that called in, until it is known as a member
STATUS_TUNNEL = "(status)"  # which every member has, for the others' questions

MAX_PEERS = 64  # configured ones; as many more may call in, besides the members of a mesh
MAX_TUNNELS = 64
MAX_PATHS = 8  # next hops of one tunnel
MAX_DESTINATIONS = 64  # of one tunnel in a mesh
MAX_KEYS = 4  # of one peer
MAX_NAME_BYTES = 64
SETTINGS_DIGEST_BYTES = 3
MAX_HOPS = 32
MAX_MEMBERS = 250  # of a mesh that routes by its own map
FEW_NEIGHBOURS = 3  # a member links to so many on one network, and measures them at once; more are a crowd
MAX_BATCH_SIZE = 64
MAX_BLOCK_SIZE = 32
MAX_BLOCK_PACKETS = 4096
MAX_MESSAGE_BYTES = 65_600  # the largest UDP datagram or IP packet, and an endpoint's header
MIN_MTU, MAX_MTU = 256, 9000
MAX_RATE = 10e9 / 8  # IP bytes a second; no core keeps up with more
MIN_KEEPALIVE, MAX_KEEPALIVE = 0.1, 30.0  # many NATs forget a mapping that is idle for longer
MIN_LATENCY, MAX_LATENCY = 0.01, 30.0

Pacing = Literal["auto", "exact"]
Broadcast = Literal["auto", "off"]
Routing = Literal["map", "kernel"]
IpAddress = IPv4Address | IPv6Address
IpInterface = IPv4Interface | IPv6Interface
IpNetwork = IPv4Network | IPv6Network
Prefix = IpAddress | IpNetwork


class Priority(IntEnum):
    """On each link, a lower number goes first."""

    HIGH = 0
    NORMAL = 1
    BULK = 2


class Route(NamedTuple):
    """The socket addresses of a link. The protocol only compares them, and hands them back with packets."""

    remote: tuple[str, int] | tuple[str, int, int, int]  # as the socket module spells an address
    local: bytes = b""  # whatever the shell needs to answer from the address that was called
    interface: str = ""  # the only one that may be used; none leaves it to the host's routes

    def __str__(self) -> str:
        host, port = self.remote[0].removeprefix("::ffff:"), self.remote[1]
        return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"

    def with_port(self, port: int) -> Route:
        remote = self.remote
        return self._replace(remote=(remote[0], port) if len(remote) == 2 else (remote[0], port, *remote[2:]))

    def is_same_way(self, other: Route) -> bool:
        """Whether both have the same addresses and interface. An unknown local address matches any."""
        is_same_local = self.local == other.local or not self.local or not other.local
        return self.remote == other.remote and self.interface == other.interface and is_same_local

    @property
    def header_bytes(self) -> int:
        """What IP and UDP add to each packet."""
        host = self.remote[0]
        return 48 if ":" in host and not host.startswith("::ffff:") else 28


NextHop = Route | Literal["here"] | None  # towards an address, by the kernel's routes


@dataclass(frozen=True)
class Rate:
    """A link's cap: IP bytes a second, or else packets a second."""

    per_second: float
    unit: Literal["bytes", "packets"] = "bytes"

    def bytes_per_second(self, mtu: int) -> float:
        return self.per_second if self.unit == "bytes" else self.per_second * mtu


@dataclass(frozen=True)
class LinkConfig:
    keys: tuple[bytes, ...] = field(repr=False)  # the first seals; any of them opens
    rate: Rate | None = None  # a cap, under which the real rate is found
    mtu: int = 1400
    feedback: bool = True
    channel: Channel = field(default_factory=lambda: Channel.independent(0.2))
    keepalive: float = 1.0
    dscp: int = 0
    interface: str = ""
    metered: bool = False  # it carries data only while no other path can
    pacing: Pacing = "auto"
    baum_welch: bool = True  # without it, plans take each loss to be independent of the last

    def cap(self, mtu: int) -> float | None:
        """The rate cap in IP bytes a second, or None if there is none."""
        return self.rate.bytes_per_second(mtu) if self.rate else None


@dataclass(frozen=True)
class Ending:
    """What a member tells the mesh of a tunnel that ends at it."""

    addresses: tuple[IpAddress, ...] = ()  # of its interface
    offers: tuple[IpNetwork, ...] = ()  # the networks behind it
    takes_files: bool = False

    @property
    def prefixes(self) -> tuple[Prefix, ...]:
        return *self.addresses, *self.offers


class Build(NamedTuple):
    """What a member tells the mesh of how it was set up."""

    release: str = ""
    settings: bytes = b""  # a digest of them, of SETTINGS_DIGEST_BYTES


@dataclass(frozen=True)
class TunnelConfig:
    """With `next` a tunnel passes through, or `starts` here; without, it ends here.

    In a mesh it `starts` with `to` in place of `next`, and may end here as well.
    """

    next: tuple[str, ...] = ()  # peers that all lead to the same destination
    starts: bool = False
    latency: float = 1.0
    ordered: bool = True
    scheme: Scheme = AR_IBI
    top_ups: bool = True
    batch_size: int | None = None
    block_size: int | None = None
    block_packets: int | None = None
    hops: int = 4
    to: tuple[str, ...] = ()  # members, which each get a copy
    keys: tuple[bytes, ...] = field(default=(), repr=False)  # that only its ends hold; used as a link's are
    challenge: bool = True  # without it, a keyed stream is delivered on a path that seems one-way
    paths: int = 4  # the most in use at once
    priority: Priority = Priority.NORMAL
    bulk: bool = False  # a file: with no way back, spend more on the outer code to lose nothing
    ending: Ending | None = None  # if an application here takes what arrives

    @property
    def urgency(self) -> Priority:
        return Priority.BULK if self.bulk else self.priority

    @property
    def planning(self) -> tuple[object, ...]:
        """The settings on which a block's repair plan depends. A change calls for new plans."""
        return self.scheme, self.block_packets, self.stores_blocks

    @property
    def stores_blocks(self) -> bool:
        """Whether each block is sent whole by one plan, as in the paper, and never topped up."""
        return not (self.top_ups and self.scheme.tops_up) or self.block_packets is not None


@dataclass(frozen=True)
class Invitation:
    """What makes a node a member of a mesh in which each has a key of its own."""

    mesh: bytes  # the owner's public key
    secret: bytes = field(repr=False)  # which all members have; it stands among the keys of their links
    private: bytes = field(repr=False)  # the node's own keys
    certificate: bytes
    statements: tuple[bytes, ...] = ()  # the revocations and rules, as they were when it was made


@dataclass(frozen=True)
class NodeConfig:
    inbound_link: LinkConfig  # for peers that call in and are not named in `peers`
    peers: dict[str, LinkConfig] = field(default_factory=dict)
    tunnels: dict[str, TunnelConfig] = field(default_factory=dict)
    name: str = ""  # makes it a member of the mesh
    # It has no name, and sends into the mesh by the map of a member that it calls.
    is_map_client: bool = False
    routing: Routing = "map"
    invitation: Invitation | None = None
    broadcast: Broadcast = "auto"  # whether it sends and hears group frames where they take less air
    build: Build = field(default_factory=Build)
    transit: TunnelConfig = field(default_factory=TunnelConfig)  # for tunnels that a member only passes on

    @property
    def keeps_map(self) -> bool:
        return self.routing == "map" and (bool(self.name) or self.is_map_client)

    @property
    def is_send_only(self) -> bool:
        """Whether the process only sends files. Peers then route none of their own tunnels to it."""
        only_sends = all(tunnel.starts and tunnel.bulk for tunnel in self.tunnels.values())
        return self.is_map_client or (only_sends and bool(self.tunnels) and not self.name)
