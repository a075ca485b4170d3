"""Every setting, declared once. Its key, its variable, its flag and its help all follow from that."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Literal, NamedTuple, get_args

from bncd.channel import Channel
from bncd.daemon.settings import kinds
from bncd.daemon.settings.kinds import Kind
from bncd.daemon.settings.values import LOOPBACK, METRICS_PORT, PEER_PORT, Address, Interface, Network
from bncd.protocol import config
from bncd.protocol.config import LinkConfig, Rate, Routing, Scheme, Strictness, TunnelConfig

Order = Literal["ordered", "immediate"]
Urgency = Literal["high", "normal", "bulk"]

VARIABLE_PREFIX = "BNCD_"
_LINK, _TUNNEL = LinkConfig(keys=()), TunnelConfig()  # the protocol owns the defaults
_LISTEN, _METRICS = Address("", PEER_PORT), Address(LOOPBACK, METRICS_PORT)


def flag_of(key: str) -> str:
    return "--" + key.replace("_", "-")


def variable_of(key: str) -> str:
    return VARIABLE_PREFIX + key.upper()


class Setting(NamedTuple):
    kind: Kind
    help: str
    for_send: bool = True  # whether `bncd send` has the flag too


@dataclass(frozen=True)
class Table:
    """Each field is a setting: `key: Annotated[type, Setting(...)] = default`."""

    @classmethod
    def declared(cls) -> dict[str, Setting]:
        return {field.name: get_args(field.type)[1] for field in fields(cls)}


@dataclass(frozen=True)
class NodeSettings(Table):
    listen: Annotated[
        Address, Setting(kinds.NODE_ADDRESS, "Where peers reach this node.", for_send=False)
    ] = _LISTEN
    metrics: Annotated[
        Address | None,
        Setting(kinds.HTTP_ADDRESS, "HTTP: /metrics, /healthz, /status and a live page.", for_send=False),
    ] = _METRICS
    tunnel: Annotated[str, Setting(kinds.NAME, "The tunnel that these flags describe.")] = "default"
    record_losses: Annotated[
        Path | None,
        Setting(kinds.FOLDER, "Record each link's losses in this folder, for 'bncd fit'.", for_send=False),
    ] = None
    record_limit: Annotated[
        int,
        Setting(kinds.MEGABYTES, "The most that the recordings in that folder may take.", for_send=False),
    ] = 20_000_000
    fwmark: Annotated[
        int | None,
        Setting(
            kinds.FWMARK,
            "The firewall mark on this node's own packets. [none; 4256 with a default --route]",
            for_send=False,
        ),
    ] = None
    insecure: Annotated[bool, Setting(kinds.FLAG, "Run with no key.")] = False
    name: Annotated[
        str | None,
        Setting(
            kinds.MEMBER_NAME, "Join the mesh under this name, and relay for the others.", for_send=False
        ),
    ] = None
    peer: Annotated[
        tuple[str, ...], Setting(kinds.NEIGHBOURS, "The addresses of a member's neighbours.", for_send=False)
    ] = ()
    discover: Annotated[
        tuple[str, ...],
        Setting(kinds.INTERFACE_NAMES, "Interfaces on which a member finds neighbours.", for_send=False),
    ] = ()
    routing: Annotated[
        Routing,
        Setting(
            kinds.one_of(Routing),
            "Route by bncd's own map, or follow a routing daemon; --to is then an address.",
        ),
    ] = "map"


@dataclass(frozen=True)
class LinkSettings(Table):
    key_file: Annotated[
        Path | None, Setting(kinds.FILE, "The key that the chain shares, from 'bncd keygen'.")
    ] = None
    rate: Annotated[
        Rate | None,
        Setting(kinds.RATE, "A cap like 20mbit or 2000pps, under which each link's rate is found. [auto]"),
    ] = _LINK.rate
    mtu: Annotated[
        int, Setting(kinds.whole("BYTES", config.MIN_MTU, config.MAX_MTU), "The largest IP packet sent.")
    ] = _LINK.mtu
    feedback: Annotated[
        bool, Setting(kinds.SWITCH, "Off for one-way links: no reports are sent or expected.")
    ] = _LINK.feedback
    channel: Annotated[
        Channel,
        Setting(kinds.CHANNEL, "The loss to assume until reports come, like 10% or loss=45%,burst=2.5."),
    ] = _LINK.channel
    keepalive: Annotated[float, Setting(kinds.KEEPALIVE, "How often an idle link speaks.")] = _LINK.keepalive
    dscp: Annotated[int, Setting(kinds.DSCP, "The mark on the packets sent: 0 to 63, or a name like ef.")] = (
        _LINK.dscp
    )
    forward_secrecy: Annotated[
        Strictness,
        Setting(kinds.one_of(Strictness), "With require, a peer that lacks forward secrecy is refused."),
    ] = _LINK.forward_secrecy


@dataclass(frozen=True)
class PeerSettings(LinkSettings):
    address: Annotated[Address | None, Setting(kinds.PEER_ADDRESS, "Where the peer listens.")] = None
    interface: Annotated[
        str | None, Setting(kinds.INTERFACE_NAME, "Reach the peer through this interface only.")
    ] = None
    metered: Annotated[bool, Setting(kinds.SWITCH, "Carry data here only while no other path can.")] = False


@dataclass(frozen=True)
class RoleSettings(Table):
    """What makes a node a tunnel's source, relay or destination."""

    next: Annotated[
        tuple[str, ...],
        Setting(
            kinds.NEXT_HOP,
            "The next hop: a name, an IPv4 or IPv6 address, or a peer of the file. "
            "Several, with commas, are ways to the same destination.",
        ),
    ] = ()
    to: Annotated[
        tuple[str, ...],
        Setting(
            kinds.MEMBER_NAMES,
            "In a mesh, in place of --next: the members to deliver to. Each gets a copy.",
        ),
    ] = ()
    app_listen: Annotated[
        Address | None,
        Setting(
            kinds.APPLICATION_PORT,
            "At the source: where the UDP application sends. A bare port is on loopback.",
            for_send=False,
        ),
    ] = None
    app_target: Annotated[
        Address | None,
        Setting(kinds.REMOTE_ADDRESS, "At the destination: where its datagrams go.", for_send=False),
    ] = None
    app_from: Annotated[
        Address | None,
        Setting(
            kinds.LOCAL_ADDRESS,
            "At the destination: where they come from; the latest client gets replies. [a port for each]",
            for_send=False,
        ),
    ] = None
    tun: Annotated[
        str | None,
        Setting(
            kinds.INTERFACE_NAME,
            "At both ends: carry IP packets through an interface of this name.",
            for_send=False,
        ),
    ] = None
    tun_address: Annotated[
        tuple[Interface, ...],
        Setting(kinds.INTERFACE_ADDRESSES, "An address for that interface; may be repeated.", for_send=False),
    ] = ()
    route: Annotated[
        tuple[Network, ...],
        Setting(
            kinds.NETWORKS, "Networks to reach through that interface; 0.0.0.0/0,::/0 is all.", for_send=False
        ),
    ] = ()
    offer: Annotated[
        tuple[Network, ...],
        Setting(
            kinds.NETWORKS,
            "Networks behind this node, for the nodes whose --route covers them.",
            for_send=False,
        ),
    ] = ()
    receive_dir: Annotated[
        Path | None,
        Setting(kinds.FOLDER, "At the destination: store the files that 'bncd send' sends.", for_send=False),
    ] = None


@dataclass(frozen=True)
class TunnelOptions(Table):
    """At the top of the file, these are the defaults of every tunnel."""

    latency: Annotated[
        float, Setting(kinds.LATENCY, "The longest that a datagram is worth waiting for, one way.")
    ] = _TUNNEL.latency
    priority: Annotated[
        Urgency,
        Setting(
            kinds.one_of(Urgency), "At the source: which tunnel goes first on a full link.", for_send=False
        ),
    ] = "normal"
    paths: Annotated[
        int,
        Setting(kinds.whole("N", 1, config.MAX_PATHS), "The most paths in use at once; 1 is failover alone."),
    ] = _TUNNEL.paths
    delivery: Annotated[
        Order, Setting(kinds.one_of(Order), "Whether a datagram waits for earlier ones.", for_send=False)
    ] = "ordered"
    scheme: Annotated[Scheme, Setting(kinds.one_of(Scheme), "This node's recoding and interleaving.")] = (
        _TUNNEL.scheme
    )
    top_ups: Annotated[
        bool, Setting(kinds.SWITCH, "Off stores each block and plans it once, as br-bi always does.")
    ] = _TUNNEL.top_ups
    batch_size: Annotated[
        int | None,
        Setting(kinds.whole("M", 1, config.MAX_BATCH_SIZE), "Rows in a batch. [chosen by the source]"),
    ] = None
    block_size: Annotated[
        int | None,
        Setting(kinds.whole("L", 1, config.MAX_BLOCK_SIZE), "Batches in a block. [chosen by the source]"),
    ] = None
    block_packets: Annotated[
        int | None,
        Setting(
            kinds.whole("T", 1, config.MAX_BLOCK_PACKETS),
            "Store whole blocks and send each as exactly T packets, with no top-ups.",
        ),
    ] = None
    hops: Annotated[
        int, Setting(kinds.whole("N", 1, config.MAX_HOPS), "The links to assume until reports come.")
    ] = _TUNNEL.hops
    tunnel_key_file: Annotated[
        Path | None, Setting(kinds.FILE, "At both ends: a second key, which hides the data from the relays.")
    ] = None
    tunnel_challenge: Annotated[
        Strictness,
        Setting(kinds.one_of(Strictness), "With require, a tunnel key refuses a path that seems one-way."),
    ] = _TUNNEL.challenge
    receive_limit: Annotated[
        int | None, Setting(kinds.SIZE, "The largest file to accept, like 2GB.", for_send=False)
    ] = None


@dataclass(frozen=True)
class TunnelSettings(RoleSettings, TunnelOptions):
    @property
    def role(self) -> Literal["source", "relay", "destination"]:
        if not self.next:
            return "source" if self.to else "destination"
        return "source" if self.app_listen or self.tun else "relay"

    @property
    def entrance(self) -> Address | None:
        """`app_listen`, where the role uses it. The next three are alike."""
        return self.app_listen if self.next or self.to else None

    @property
    def target(self) -> Address | None:
        return None if self.next or self.entrance else self.app_target

    @property
    def origin(self) -> Address | None:
        return self.app_from if self.target else None

    @property
    def inbox(self) -> Path | None:
        return None if self.next else self.receive_dir


@dataclass(frozen=True)
class Settings(TunnelOptions, LinkSettings, RoleSettings, NodeSettings):
    """The top of the file, the variables and the flags."""


class Section(NamedTuple):
    """Named tables of the file, like [peers.NAME]."""

    table: type[Table]
    limit: int


SECTIONS = {
    "peers": Section(PeerSettings, config.MAX_PEERS),
    "tunnels": Section(TunnelSettings, config.MAX_TUNNELS),
}
