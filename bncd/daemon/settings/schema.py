"""Every setting, declared once. Its key, its variable and its flag follow, and its docstring is the help."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import AfterValidator, Field, ValidationInfo, field_validator
from pydantic.fields import FieldInfo

from bncd.channel import Channel
from bncd.daemon.settings import values
from bncd.daemon.settings.model import Table, between, named_tables, one_of, parsed, suggestion
from bncd.daemon.settings.values import DEFAULT_METRICS, PEER_PORT, Address, Interface, Network
from bncd.protocol import config
from bncd.protocol.config import Broadcast, LinkConfig, Pacing, Rate, Routing, TunnelConfig

DEFAULT_TUNNEL = "default"
_LINK, _TUNNEL = LinkConfig(keys=()), TunnelConfig()  # the protocol owns the defaults
_LISTEN = Address("", PEER_PORT)


@dataclass(frozen=True)
class Flag:
    metavar: str = ""  # a choice needs none; a switch with none takes no value
    send: bool = False  # whether `bncd send` has it too
    repeats: bool = False


def _from_folder(path: Path | None, info: ValidationInfo) -> Path | None:
    return Path(info.context, path) if info.context and path else path


Name = Annotated[str, parsed(values.name)]
TunnelName = Annotated[str, parsed(values.tunnel_name)]
Names = tuple[str, ...]
Switch = Annotated[bool, parsed(values.switch)]
Location = Annotated[Path | None, parsed(values.path), AfterValidator(_from_folder)]
InterfaceName = Annotated[str | None, parsed(values.interface_name)]
Networks = Annotated[tuple[Network, ...], parsed(values.networks), Flag("CIDR,...", repeats=True)]
ApplicationPort = Annotated[Address | None, parsed(values.application_port), Flag("[HOST:]PORT")]
Strictness = Literal["auto", "require"]
Challenge = Literal["auto", "require", "off"]
Order = Literal["ordered", "immediate"]
Carriage = Literal["packets", "split"]
Urgency = Literal["high", "normal", "bulk"]


class SettingsTable(Table, use_attribute_docstrings=True):
    @classmethod
    def declared(cls) -> dict[str, FieldInfo]:
        """The settings, without the tables of peers and tunnels."""
        return {key: field for key, field in cls.model_fields.items() if field.description}

    @classmethod
    def explain_unknown(cls, key: str) -> str:
        tables = {"peers": PeerSettings.declared(), "tunnels": TunnelSettings.declared()}
        places = [f"under [{section}.NAME]" for section, keys in tables.items() if key in keys]
        if key in Settings.model_fields:
            places.insert(0, "at the top of the file, above the first table")
        if places:
            return f"belongs {', or '.join(places)}"
        return f"no such setting{suggestion(key, cls.model_fields)}"

    def stated(self) -> dict[str, Any]:
        """The values that were given, without the defaults."""
        return {key: value for key, value in self if key in self.model_fields_set}


class NodeSettings(SettingsTable):
    listen: Annotated[Address, parsed(values.peer_listener), Flag("HOST:PORT")] = _LISTEN
    """Where peers reach this node. [every address, port 4256]"""
    metrics: Annotated[Address | None, parsed(values.http_address), Flag("[HOST:]PORT|off")] = DEFAULT_METRICS
    """HTTP: /metrics, /healthz, /status and a live page."""
    ask_from: Networks = ()
    """Networks whose HTTP clients may ask other members through this node. [only this host]"""
    tunnel: Annotated[TunnelName, Flag("NAME", send=True)] = DEFAULT_TUNNEL
    """The tunnel that these flags describe."""
    record_losses: Annotated[Location, Flag("DIR")] = None
    """Record each link's losses in this folder, for 'bncd fit'."""
    record_limit: Annotated[int, parsed(values.size), Flag("SIZE")] = 20_000_000
    """The most that the recordings in that folder may take. [20MB]"""
    state_dir: Annotated[Location, Flag("DIR", send=True)] = None
    """Where the node keeps what must outlast a restart. [~/.local/state/bncd]"""
    fwmark: Annotated[int | None, parsed(values.fwmark), Flag("MARK")] = None
    """The firewall mark on this node's own packets. [none; 4256 with a default --route]"""
    insecure: Annotated[Switch, Flag(send=True)] = False
    """Run with no key."""
    name: Annotated[str | None, parsed(values.member_name), Flag("NAME|auto")] = None
    """Join the mesh under this name, and relay for the others."""
    peer: Annotated[Names, parsed(values.items), Flag("HOST[:PORT],...", repeats=True)] = ()
    """The addresses of a member's neighbours."""
    discover: Annotated[Names, parsed(values.interface_names), Flag("INTERFACE,...", repeats=True)] = ()
    """Interfaces on which a member finds neighbours."""
    hosts_file: Annotated[Location, Flag("FILE")] = None
    """Keep the members' addresses in this file, like /etc/hosts, as NAME.bncd."""
    broadcast: Annotated[Broadcast, one_of(Broadcast), Flag()] = "auto"
    """Send once to several discovered neighbours where that takes less air."""
    routing: Annotated[Routing, one_of(Routing), Flag(send=True)] = "map"
    """Route by bncd's own map, or follow a routing daemon; --to is then an address."""


class LinkSettings(SettingsTable):
    key_file: Annotated[Location, Flag("FILE", send=True)] = None
    """A key that all nodes share, from 'bncd keygen', or this node's own, from 'bncd mesh invite'."""
    rate: Annotated[Rate | None, parsed(values.rate), Flag("RATE|auto", send=True)] = _LINK.rate
    """A cap like 20mbit or 2000pps, under which each link's rate is found. [auto]"""
    mtu: Annotated[int, between(config.MIN_MTU, config.MAX_MTU), Flag("BYTES", send=True)] = _LINK.mtu
    """The largest IP packet sent."""
    feedback: Annotated[Switch, Flag("on|off", send=True)] = _LINK.feedback
    """Off for one-way links: no reports are sent or expected."""
    channel: Annotated[Channel, parsed(values.channel), Flag("SPEC", send=True)] = _LINK.channel
    """The loss to assume until reports come, like 10% or loss=45%,burst=2.5."""
    baum_welch: Annotated[Switch, Flag("on|off", send=True)] = _LINK.baum_welch
    """Off plans for the mean loss alone, and ignores its bursts."""
    pacing: Annotated[Pacing, one_of(Pacing), Flag(send=True)] = _LINK.pacing
    """Exact sends one packet in each slot; auto may send a few together, to save CPU."""
    keepalive: Annotated[float, parsed(values.keepalive), Flag("TIME", send=True)] = _LINK.keepalive
    """How often an idle link speaks."""
    dscp: Annotated[int, parsed(values.dscp), Flag("MARK", send=True)] = _LINK.dscp
    """The mark on the packets sent: 0 to 63, or a name like ef. [none]"""
    forward_secrecy: Annotated[Strictness, one_of(Strictness), Flag(send=True)] = "auto"
    """Every two-way link has it. With require, feedback cannot be turned off."""


class PeerSettings(LinkSettings):
    address: Annotated[Address | None, parsed(values.remote_address, PEER_PORT)] = None
    """Where the peer listens."""
    interface: InterfaceName = None
    """Reach the peer through this interface only."""
    metered: Switch = False
    """Carry data here only while no other path can."""


class RoleSettings(SettingsTable):
    """What makes a node a tunnel's source, relay or destination."""

    # An entry may name a peer, even with a comma, so it is split once the peers are known.
    next: Annotated[Names, parsed(values.entries), Flag("HOST[:PORT],...", send=True)] = ()
    """The next hop: a name, an IPv4 or IPv6 address, or a peer of the file.
    Several, with commas, are ways to the same destination."""
    to: Annotated[Names, parsed(values.member_names), Flag("NAME,...", send=True, repeats=True)] = ()
    """In a mesh, in place of --next: the members to deliver to. Each gets a copy."""
    app_listen: ApplicationPort = None
    """At the source: where the UDP application sends. A bare port is on loopback."""
    app_target: Annotated[Address | None, parsed(values.remote_address), Flag("HOST:PORT")] = None
    """At the destination: where its datagrams go."""
    app_from: Annotated[Address | None, parsed(values.local_address), Flag("HOST:PORT")] = None
    """At the destination: where they come from; the latest client gets replies. [a port for each]"""
    tcp_listen: ApplicationPort = None
    """At the source: where TCP clients connect. A bare port is on loopback."""
    tcp_target: Annotated[Address | None, parsed(values.remote_address), Flag("HOST:PORT")] = None
    """At the destination: the TCP server that they reach."""
    tun: Annotated[InterfaceName, Flag("NAME")] = None
    """At both ends: carry IP packets through an interface of this name."""
    tun_address: Annotated[tuple[Interface, ...], parsed(values.interfaces), Flag("CIDR", repeats=True)] = ()
    """An address for that interface; may be repeated."""
    route: Networks = ()
    """Networks to reach through that interface; 0.0.0.0/0,::/0 is all."""
    offer: Networks = ()
    """Networks behind this node, for the nodes whose --route covers them."""
    receive_dir: Annotated[Location, Flag("DIR")] = None
    """At the destination: store the files that 'bncd send' sends."""


class TunnelOptions(SettingsTable):
    """At the top of the file, these are the defaults of every tunnel."""

    latency: Annotated[float, parsed(values.latency), Flag("TIME", send=True)] = _TUNNEL.latency
    """The longest that a datagram is worth waiting for, one way."""
    priority: Annotated[Urgency, one_of(Urgency), Flag()] = "normal"
    """At the source: which tunnel goes first on a full link."""
    paths: Annotated[int, between(1, config.MAX_PATHS), Flag("N", send=True)] = _TUNNEL.paths
    """The most paths in use at once; 1 is failover alone."""
    delivery: Annotated[Order, one_of(Order), Flag()] = "ordered"
    """Whether a datagram waits for earlier ones."""
    tcp: Annotated[Carriage, one_of(Carriage), Flag()] = "packets"
    """At both ends: split has the nodes end the TCP connections of --tun, and carry their bytes."""
    scheme: Annotated[str, parsed(values.scheme), Flag("NAME", send=True)] = _TUNNEL.scheme.name
    """This node's recoding and interleaving: ar-ibi, br-bi, ar-only, ibi-only, or your module:function."""
    top_ups: Annotated[Switch, Flag("on|off", send=True)] = _TUNNEL.top_ups
    """Off stores each block and plans it once, as br-bi always does."""
    batch_size: Annotated[int | None, between(1, config.MAX_BATCH_SIZE), Flag("M", send=True)] = None
    """Rows in a batch. [chosen by the source]"""
    block_size: Annotated[int | None, between(1, config.MAX_BLOCK_SIZE), Flag("L", send=True)] = None
    """Batches in a block. [chosen by the source]"""
    block_packets: Annotated[int | None, between(1, config.MAX_BLOCK_PACKETS), Flag("T", send=True)] = None
    """Store whole blocks and send each as exactly T packets, with no top-ups."""
    hops: Annotated[int, between(1, config.MAX_HOPS), Flag("N", send=True)] = _TUNNEL.hops
    """The links to assume until reports come."""
    tunnel_key_file: Annotated[Location, Flag("FILE", send=True)] = None
    """At both ends: a second key, which hides the data from the relays."""
    tunnel_challenge: Annotated[Challenge, one_of(Challenge), Flag(send=True)] = "auto"
    """Off, at both ends of a tunnel with a key, if a link between them is one-way."""
    receive_limit: Annotated[int | None, parsed(values.size), Flag("SIZE")] = None
    """The largest file to accept, like 2GB."""
    receive_replace: Annotated[Switch, Flag("on|off")] = False
    """Whether 'bncd send --replace' may put a new version in a file's place."""


class TunnelSettings(RoleSettings, TunnelOptions):
    has_program: ClassVar[bool] = False

    @property
    def takes_from_application(self) -> bool:
        return bool(self.app_listen or self.tcp_listen or self.has_program)

    @property
    def gives_to_application(self) -> bool:
        return bool(self.target or self.tcp_server or self.tun or self.inbox or self.has_program)

    @property
    def role(self) -> Literal["source", "relay", "destination"]:
        if not self.next:
            return "source" if self.to else "destination"
        return "source" if self.takes_from_application or self.tun else "relay"

    @property
    def entrance(self) -> Address | None:
        """`app_listen`, where the role uses it. The next five are alike."""
        return self.app_listen if self.next or self.to else None

    @property
    def target(self) -> Address | None:
        return None if self.next or self.entrance else self.app_target

    @property
    def origin(self) -> Address | None:
        return self.app_from if self.target else None

    @property
    def tcp_entrance(self) -> Address | None:
        return self.tcp_listen if self.next or self.to else None

    @property
    def tcp_server(self) -> Address | None:
        return None if self.next else self.tcp_target

    @property
    def inbox(self) -> Path | None:
        return None if self.next else self.receive_dir


class ProgramTunnel(TunnelSettings):
    """Its datagrams come from the program that runs the node, and go to it."""

    has_program = True


class Settings(TunnelOptions, LinkSettings, RoleSettings, NodeSettings):
    """The file, the variables or the flags. Only the file has tables."""

    peers: Annotated[dict[Name, PeerSettings], named_tables(config.MAX_PEERS)] = Field({})
    tunnels: Annotated[dict[TunnelName, TunnelSettings], named_tables(config.MAX_TUNNELS)] = Field({})

    @field_validator("peer", "tunnel", mode="before")
    @classmethod
    def _is_no_table(cls, value: object, info: ValidationInfo) -> object:
        if isinstance(value, dict):
            raise ValueError(f"is not a table; did you mean '{info.field_name}s'?")
        return value
