"""The settings of a member of a mesh: its name, its neighbours, and what its record says."""

from __future__ import annotations

from collections.abc import Iterable
from ipaddress import ip_address
from pathlib import Path

from bncd.daemon.errors import SettingsError
from bncd.daemon.settings import values
from bncd.daemon.settings.schema import Settings, TunnelSettings
from bncd.daemon.settings.stated import Stated
from bncd.protocol.config import Ending, NodeConfig
from bncd.protocol.wire.records import MAX_CLAIM_BYTES, Record

MAX_INTERFACES = 64
MAX_LISTED = 64  # addresses of one tunnel, and networks that it offers


def ending_of(tunnel: TunnelSettings) -> Ending | None:
    if tunnel.next or not tunnel.gives_to_application:
        return None
    addresses = tuple(address.ip for address in tunnel.tun_address)
    return Ending(addresses, tunnel.offer if tunnel.tun else (), takes_files=bool(tunnel.inbox))


def with_name(settings: Settings) -> Settings:
    """With no map, a name serves only the log, so the host's will do."""
    if settings.routing == "kernel" and not settings.name:
        return settings.model_copy(update={"name": values.member_name("auto")})
    return settings


def check_named(stated: Stated, settings: Settings) -> None:
    for key in ("peer", "discover"):
        if getattr(settings, key) and not settings.name:
            raise SettingsError(f"{stated.origins[key]}: is for a member of a mesh; give this node a --name")


def hosts_file(stated: Stated, settings: Settings, config: NodeConfig) -> Path | None:
    if settings.hosts_file and not config.keeps_map:
        stated.warn(f"{stated.origins['hosts_file']} is ignored: only a member with a map knows the others")
        return None
    return settings.hosts_file


def check_destinations(stated: Stated, settings: Settings, name: str, tunnel: TunnelSettings) -> None:
    if settings.routing == "kernel" and tunnel.tun and tunnel.offer and not (tunnel.to or tunnel.next):
        raise SettingsError(
            f'{stated.spell(name, "offer")}: needs the map, and routing is "kernel"; '
            "let those who want that network send everything to this node, with to"
        )
    if not tunnel.to:
        return
    origin = stated.spell(name, "to")
    if not settings.name:
        raise SettingsError(f"{origin}: is for a member of a mesh; give this node a --name")
    if tunnel.next:
        raise SettingsError(f"{origin}: takes the place of next; give only one of them")
    if settings.routing == "kernel":
        check_addresses(origin, tunnel.to)
        if len(tunnel.to) > 1:  # routes that each hop chooses may part and meet again, unlike a tree's
            raise SettingsError(f'{origin}: takes only one address, since routing is "kernel"')
        if not (tunnel.takes_from_application or tunnel.tun):
            raise SettingsError(f"{origin}: needs app_listen or tun, or tcp_listen")
    elif not tunnel.takes_from_application:
        raise SettingsError(
            f"{origin}: needs app_listen or tcp_listen; packets of a tun find their member by its address"
        )
    elif settings.name in tunnel.to:
        raise SettingsError(f"{origin}: '{settings.name}' is this node itself")


def sender_way(stated: Stated, settings: Settings, tunnel: TunnelSettings) -> TunnelSettings:
    """For `bncd send`. With `to`, `next` is the member that it enters by: this host's, unless it is given.

    The file may be a node's own, so either of the two in a flag sets the file's other one aside.
    """
    if "next" in stated.overrides:
        return tunnel if "to" in stated.overrides else tunnel.model_copy(update={"to": ()})
    if not tunnel.to:
        return tunnel
    listen = settings.listen
    is_everywhere = not listen.host or (listen.literal and listen.literal.is_unspecified)
    member = listen._replace(host=values.LOOPBACK) if is_everywhere else listen
    return tunnel.model_copy(update={"next": (str(member),)})


def check_addresses(origin: str, destinations: tuple[str, ...]) -> None:
    """What `to` must be where the kernel routes."""
    for given in destinations:
        try:
            address = ip_address(given)
        except ValueError:
            raise SettingsError(
                f'{origin}: {given!r} must be an IP address, since routing is "kernel"'
            ) from None
        if address.is_link_local or address.is_multicast or address.is_unspecified:
            raise SettingsError(f"{origin}: no route leads to {address}; give one that the daemon announces")


def check_member(
    stated: Stated, settings: Settings, tunnels: Iterable[TunnelSettings], config: NodeConfig
) -> None:
    if not config.name:
        return
    if not settings.feedback:
        raise SettingsError(
            f"{stated.origins['feedback']}: a member's links must work both ways; "
            "turn feedback off only in the table of a one-way peer"
        )
    _check_interfaces(stated, settings.discover, tunnels)
    _check_record(stated, config)


def _check_interfaces(stated: Stated, names: tuple[str, ...], tunnels: Iterable[TunnelSettings]) -> None:
    if len(names) > MAX_INTERFACES:
        problem = f"there are {len(names)} interfaces, and the limit is {MAX_INTERFACES}"
        raise SettingsError(f"{stated.origins['discover']}: {problem}")
    for tunnel in tunnels:
        if tunnel.tun in names:
            problem = f"{tunnel.tun} is bncd's own interface; name the one that leads to the neighbours"
            raise SettingsError(f"{stated.origins['discover']}: {problem}")


def _check_record(stated: Stated, config: NodeConfig) -> None:
    endings = {name: tunnel.ending for name, tunnel in config.tunnels.items() if tunnel.ending}
    for name, ending in endings.items():
        for key, listed in (("tun_address", ending.addresses), ("offer", ending.offers)):
            if len(listed) > MAX_LISTED:
                problem = f"there are {len(listed)}, and a member's limit is {MAX_LISTED}"
                raise SettingsError(f"{stated.spell(name, key)}: {problem}")
    if (size := len(Record(config.name, endings, {}, build=config.build).pack())) > MAX_CLAIM_BYTES:
        raise SettingsError(
            f"the names, addresses and offers of the tunnels that end here take {size} bytes, "
            f"and the map has room for {MAX_CLAIM_BYTES} from each member"
        )
