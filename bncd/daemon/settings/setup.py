"""Turns the stated settings into what a node is to do, and checks that they fit together."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path

from bncd.daemon.errors import SettingsError
from bncd.daemon.settings import applications, invited, members, values, ways
from bncd.daemon.settings.digest import settings_digest
from bncd.daemon.settings.key_file import KeyFile
from bncd.daemon.settings.keying import load_key_file, load_keys, with_tunnel_keys
from bncd.daemon.settings.keys import HOW_TO_MAKE_ONE
from bncd.daemon.settings.schema import (
    LinkSettings,
    PeerSettings,
    ProgramTunnel,
    RoleSettings,
    Settings,
    TunnelOptions,
    TunnelSettings,
)
from bncd.daemon.settings.stated import Stated
from bncd.daemon.settings.values import PEER_PORT, Address
from bncd.protocol.config import (
    INSECURE_KEY,
    MAX_PEERS,
    MAX_TUNNELS,
    Build,
    IpNetwork,
    LinkConfig,
    NodeConfig,
    Priority,
    TunnelConfig,
)
from bncd.schedule.schemes import scheme_named

METERED_KEEPALIVE = 25.0  # WireGuard's advice for keeping a NAT's mapping

NO_ROLE = (
    "this node has nothing to do: give --app-listen and --next for a source, --next for a relay, "
    "or --app-target, --tcp-target, --tun or --receive-dir for a destination, "
    "or --name for a member of a mesh"
)


@dataclass(frozen=True)
class Setup:
    config: NodeConfig
    listen: Address
    addresses: dict[str, Address]  # of the peers that have one
    tunnels: dict[str, TunnelSettings]
    metrics: Address | None = None
    metrics_named: bool = False  # then it is an error, not a warning, if the port is taken
    warnings: tuple[str, ...] = ()
    fwmark: int = 0
    recording: tuple[Path | None, int] = None, 0  # the folder for the links' losses, and its limit
    discover: tuple[str, ...] = ()  # interfaces
    state_dir: Path | None = None
    hosts_file: Path | None = None
    ask_from: tuple[IpNetwork, ...] = ()

    @property
    def is_one_way(self) -> bool:
        """Whether anything that this node takes may be impossible to challenge."""
        config = self.config
        links, tunnels = (config.inbound_link, *config.peers.values()), config.tunnels.values()
        return not all(link.feedback for link in links) or not all(tunnel.challenge for tunnel in tunnels)


def node_setup(stated: Stated, *, has_program: bool = False) -> Setup:
    """With `has_program`, the program that runs the node is the application of the tunnel that is named."""
    settings = stated.settings()
    key_file, tunnels = _key_file(stated, settings), _tunnels(stated, settings)
    if has_program:
        tunnels = _with_program(stated, settings.tunnel, tunnels)
    if certificate := key_file.certificate:
        settings = invited.with_name(stated, settings, certificate)
        tunnels = invited.with_claims(stated, settings, tunnels, certificate)
    settings = members.with_name(settings)
    inbound_link = _link(settings, key_file.keys)
    members.check_named(stated, settings)
    if not tunnels and not settings.name:
        raise SettingsError(NO_ROLE)
    for name, tunnel in tunnels.items():
        members.check_destinations(stated, settings, name, tunnel)
        _check_role(stated, name, tunnel)
        _check_block(stated, name, tunnel)
    _check_shared_endpoints(stated, tunnels)

    peers = _peers(stated, tunnels, settings.peer)
    addresses = {name: peer.address for name, peer in peers.items() if peer.address}
    _check_families(settings.listen, addresses)
    config = NodeConfig(
        inbound_link=inbound_link,
        peers={name: _peer_link(stated, name, peer, inbound_link) for name, peer in peers.items()},
        tunnels={name: _tunnel_config(tunnel, settings, peers) for name, tunnel in tunnels.items()},
        name=settings.name or "",
        routing=settings.routing,
        broadcast=settings.broadcast,
        invitation=key_file.invitation,
        build=Build(version("bncd"), settings_digest(settings, peers, tunnels)),
        transit=_transit_config(settings),
    )
    invited.check_links(config)
    config = with_tunnel_keys(stated, tunnels, config)
    members.check_member(stated, settings, tunnels.values(), config)
    _check_recognisable(stated, config, addresses)
    applications.check_ways_back(stated, tunnels, config)
    fwmark = applications.choose_fwmark(stated, settings.fwmark, tunnels)
    hosts_file = members.hosts_file(stated, settings, config)
    metrics_named = "metrics" in stated.values
    setup = Setup(
        config, settings.listen, addresses, tunnels, settings.metrics, metrics_named, (*stated.warnings,)
    )
    recording = settings.record_losses, settings.record_limit
    return replace(
        setup,
        fwmark=fwmark,
        recording=recording,
        discover=settings.discover,
        state_dir=settings.state_dir,
        hosts_file=hosts_file,
        ask_from=settings.ask_from,
    )


def sender_setup(stated: Stated) -> Setup:
    """One tunnel that starts here, on a port of its own, whatever else the settings describe."""
    settings = stated.settings()
    key_file = _key_file(stated, settings)
    if certificate := key_file.certificate:
        invited.check_may_send(stated, certificate, "it can send nothing")
    inbound_link = _link(settings, key_file.keys)
    name = settings.tunnel
    tunnel = members.sender_way(stated, settings, _tunnels(stated, settings).get(name, TunnelSettings()))
    if not tunnel.next:
        raise SettingsError("give --next, which names the first hop, or in a mesh --to")
    _check_block(stated, name, tunnel)

    known = _peers(stated, {name: tunnel})
    peers = {hop: known[hop] for hop in tunnel.next}
    addresses = {hop: peer.address for hop, peer in peers.items() if peer.address}
    if unknown := [hop for hop in peers if hop not in addresses]:
        raise SettingsError(f"{stated.spell(name, 'next')}: peer '{unknown[0]}' has no address")
    if settings.routing == "kernel":
        members.check_addresses(stated.spell(name, "to"), tunnel.to)
    hops = () if tunnel.to else tunnel.next  # in a mesh the map gives the way
    config = NodeConfig(
        inbound_link=inbound_link,
        peers={hop: _peer_link(stated, hop, peer, inbound_link) for hop, peer in peers.items()},
        tunnels={
            name: replace(
                _tunnel_config(tunnel, settings, peers), next=hops, starts=True, bulk=True, ending=None
            )
        },
        is_map_client=bool(tunnel.to),
        routing=settings.routing,
        invitation=key_file.invitation,
    )
    invited.check_links(config)
    config = with_tunnel_keys(stated, {name: tunnel}, config)
    options = {key: getattr(tunnel, key) for key in TunnelOptions.declared()}
    bare = TunnelSettings(next=tunnel.next, **options)
    return Setup(
        config,
        Address("", 0),
        addresses,
        {name: bare},
        warnings=(*stated.warnings,),
        state_dir=settings.state_dir,
    )


def _key_file(stated: Stated, settings: Settings) -> KeyFile:
    if settings.insecure:
        stated.warn("running with no key: anyone who can reach this node can read and forge traffic")
        return KeyFile((INSECURE_KEY,))
    if settings.key_file is None:
        raise SettingsError(
            f"a key is required: {HOW_TO_MAKE_ONE}, copy it to every node and pass --key-file key "
            "(or --insecure, to run without one)"
        )
    return load_key_file(settings.key_file, stated.origins["key_file"])


def _link(settings: LinkSettings, keys: tuple[bytes, ...], name: str = "this node") -> LinkConfig:
    if settings.forward_secrecy == "require" and not settings.feedback:
        raise SettingsError(f"{name} has feedback off, but forward_secrecy = require needs a way back")
    return LinkConfig(
        keys,
        settings.rate,
        settings.mtu,
        settings.feedback,
        settings.channel,
        settings.keepalive,
        settings.dscp,
        pacing=settings.pacing,
        baum_welch=settings.baum_welch,
    )


def _peer_link(stated: Stated, name: str, peer: PeerSettings, shared: LinkConfig) -> LinkConfig:
    origin = f"{stated.file}: peers.{name}.key_file"
    keys = load_keys(peer.key_file, origin) if peer.key_file else shared.keys
    return replace(_link(peer, keys, f"peer '{name}'"), interface=peer.interface or "", metered=peer.metered)


def _tunnels(stated: Stated, settings: Settings) -> dict[str, TunnelSettings]:
    """The file's tables, and the one tunnel that the flags or the top of the file describe."""
    tables = stated.section("tunnels")
    role = stated.among(RoleSettings.declared())
    if role or settings.tunnel in tables:
        overrides = stated.among(stated.overrides & set(TunnelSettings.declared()))
        tables[settings.tunnel] = role | tables.get(settings.tunnel, {}) | overrides
    if len(tables) > MAX_TUNNELS:
        raise SettingsError(f"there are {len(tables)} tunnels, and the limit is {MAX_TUNNELS}")
    for name, table in tables.items():
        if "next" in table:
            hops = ways.next_hops(table["next"], stated.section("peers"), stated.spell(name, "next"))
            tables[name] = table | {"next": hops}
    defaults = stated.among(TunnelOptions.declared())
    return {name: TunnelSettings(**defaults | table) for name, table in tables.items()}


def _with_program(stated: Stated, name: str, tunnels: dict[str, TunnelSettings]) -> dict[str, TunnelSettings]:
    tunnel = tunnels.get(name) or TunnelSettings(**stated.among(TunnelOptions.declared()))
    if tunnel.app_listen or tunnel.app_target:
        return tunnels
    return tunnels | {name: ProgramTunnel(**tunnel.stated())}


def _tunnel_config(tunnel: TunnelSettings, own: LinkSettings, peers: dict[str, PeerSettings]) -> TunnelConfig:
    links: list[LinkSettings] = [peers[hop] for hop in tunnel.next] or [own, *peers.values()]
    is_one_way = not tunnel.to and not all(link.feedback for link in links)
    return TunnelConfig(
        next=tunnel.next,
        starts=tunnel.role == "source",
        latency=tunnel.latency,
        ordered=tunnel.delivery == "ordered",
        scheme=scheme_named(tunnel.scheme),
        top_ups=tunnel.top_ups,
        batch_size=tunnel.batch_size,
        block_size=tunnel.block_size,
        block_packets=tunnel.block_packets,
        hops=tunnel.hops,
        ending=members.ending_of(tunnel),
        to=tunnel.to,
        challenge=not is_one_way if tunnel.tunnel_challenge == "auto" else tunnel.tunnel_challenge != "off",
        paths=tunnel.paths,
        priority=Priority[tunnel.priority.upper()],
    )


def _transit_config(settings: Settings) -> TunnelConfig:
    """A member plans by its own scheme for others' tunnels too. Their sources choose the rest."""
    if not settings.name:
        return TunnelConfig()
    scheme = scheme_named(settings.scheme)
    return TunnelConfig(scheme=scheme, top_ups=settings.top_ups, block_packets=settings.block_packets)


def _check_role(stated: Stated, name: str, tunnel: TunnelSettings) -> None:
    if tunnel.role == "destination" and not tunnel.gives_to_application:
        for key in ("app_listen", "tcp_listen"):
            if getattr(tunnel, key):
                raise SettingsError(
                    f"{stated.spell(name, key)}: a source also needs a next hop (--next), or --to"
                )
        if "tunnels" not in stated.values:
            raise SettingsError(NO_ROLE)
        raise SettingsError(
            f"{stated.file}: tunnels.{name}: needs next, app_target, tcp_target, tun or receive_dir"
        )

    # Accepted, so that one set of flags serves a whole chain; but it may be a mistake.
    used = {"app_listen": tunnel.entrance, "app_target": tunnel.target, "receive_dir": tunnel.inbox}
    used |= {"tcp_listen": tunnel.tcp_entrance, "tcp_target": tunnel.tcp_server}
    for key, value in used.items():
        if getattr(tunnel, key) and not value:
            stated.warn(f"{stated.spell(name, key)} is ignored at a tunnel's {tunnel.role}")
    applications.check_origin(stated, name, tunnel)
    applications.check_networks(stated, name, tunnel)
    applications.check_tcp(stated, name, tunnel)


def _check_block(stated: Stated, name: str, tunnel: TunnelSettings) -> None:
    if tunnel.block_packets and tunnel.block_size and tunnel.block_packets < tunnel.block_size:
        raise SettingsError(
            f"{stated.spell(name, 'block_packets')}: {tunnel.block_packets} packets "
            f"cannot carry a block of {tunnel.block_size} batches"
        )


def _check_shared_endpoints(stated: Stated, tunnels: dict[str, TunnelSettings]) -> None:
    owners: dict[object, str] = {}
    for name, tunnel in tunnels.items():
        claims = {"tun": tunnel.tun, "app_listen": tunnel.entrance, "app_from": tunnel.origin}
        for key, claim in (claims | {"tcp_listen": tunnel.tcp_entrance}).items():
            owner = owners.setdefault((claim, key == "tcp_listen"), name)  # TCP has ports of its own
            if claim and owner != name:
                raise SettingsError(f"{stated.spell(name, key)}: tunnel '{owner}' has {claim} already")


def _peers(
    stated: Stated, tunnels: dict[str, TunnelSettings], neighbours: tuple[str, ...] = ()
) -> dict[str, PeerSettings]:
    """The file's tables, and a peer for each next hop or neighbour that is given as an address."""
    tables = stated.section("peers")
    shared = stated.among(LinkSettings.declared().keys() - {"key_file"})  # so a peer's key_file is its own
    quiet = shared | {"keepalive": max(METERED_KEEPALIVE, shared.get("keepalive", 0))}
    peers = {
        name: PeerSettings(**(quiet if table.get("metered") else shared) | table)
        for name, table in tables.items()
    }
    for name, tunnel in tunnels.items():
        for hop in tunnel.next:
            if hop not in peers:
                address = _next_address(hop, stated.spell(name, "next"), tables)
                peers[hop] = PeerSettings(**shared, address=address)
        ways.check_list(tunnel.next, peers, stated.spell(name, "next"))
    taken = {peer.address for peer in peers.values()}
    for neighbour in neighbours:
        if neighbour not in peers:
            address = _next_address(neighbour, stated.origins["peer"], tables)
            if address not in taken:
                taken.add(address)
                peers[neighbour] = PeerSettings(**shared, address=address)
    if len(peers) > MAX_PEERS:
        raise SettingsError(f"there are {len(peers)} peers, and the limit is {MAX_PEERS}")
    ways.check_addresses(stated, peers)
    return peers


def _next_address(given: str, origin: str, peers: Collection[str]) -> Address:
    """Beside a table of peers, a single word is more likely a misspelt peer than a host."""
    if peers and given and not set(given.rstrip(".")) & set(".:"):
        names = {_folded(name): name for name in peers}
        close = difflib.get_close_matches(_folded(given), names, n=1)
        hint = f"did you mean '{names[close[0]]}'?" if close else f"for a host, write {given}:{PEER_PORT}"
        raise SettingsError(f"{origin}: no peer is named {given!r}; {hint}")
    try:
        return values.remote_address(given, PEER_PORT)
    except ValueError as error:
        raise SettingsError(f"{origin}: {error}") from None


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def _check_recognisable(stated: Stated, config: NodeConfig, addresses: dict[str, Address]) -> None:
    """A peer is known by its address, or else by a key that no other has."""
    for name, link in config.peers.items():
        others = [config.inbound_link, *(peer for other, peer in config.peers.items() if other != name)]
        if name not in addresses and any(set(link.keys) & set(other.keys) for other in others):
            raise SettingsError(f"{stated.file}: peers.{name}: needs an address, or a key_file of its own")


def _check_families(listen: Address, addresses: dict[str, Address]) -> None:
    local = listen.literal
    if local is None or (local.version == 6 and local.is_unspecified):
        return
    for name, address in addresses.items():
        if address.literal and address.literal.version != local.version:
            raise SettingsError(
                f"peer '{name}' has an IPv{address.literal.version} address, which a node that listens "
                f"on {listen} cannot reach; listen on :{listen.port} for both kinds"
            )
