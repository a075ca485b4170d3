"""The kernel's tables of interfaces, addresses, routes and rules: reading them, and changing an entry."""

from __future__ import annotations

import contextlib
import socket
from collections.abc import Iterator
from ipaddress import ip_address, ip_network
from typing import Any, Literal, NamedTuple

from bncd.protocol.config import IpAddress, IpNetwork

MAIN_TABLE, LOCAL_TABLE = 254, 255
UNICAST, LOCAL, UNREACHABLE = 1, 2, 7  # kinds of route
LOOK_UP, PASS_ON, REFUSE = 1, 3, 7  # what a rule does
KERNEL = 2  # as the maker of a route or a rule

_FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
_VERSIONS = {family: version for version, family in _FAMILIES.items()}
_ANY_HOST = {socket.AF_INET: "0.0.0.0", socket.AF_INET6: "::"}
_IFF_UP, _IFF_RUNNING = 0x01, 0x40
_IFA_F_NODAD = 0x02  # there is nobody to clash with, and the address works at once
_NO_LINK_LOCAL = {"attrs": [("AF_INET6", {"attrs": [("IFLA_INET6_ADDR_GEN_MODE", 1)]})]}
_RTNH_F_ONLINK, _RTM_F_CLONED = 0x04, 0x200
_FIB_RULE_INVERT = 0x02
_NOT_SUPPRESSED = 0xFFFFFFFF

# RTNLGRP_LINK, and for each IP version those of addresses, routes, rules and forwarding.
_NEWS_GROUPS = (1, 5, 9, 7, 11, 8, 19, 24, 25)


class InterfaceEntry(NamedTuple):
    name: str
    is_up: bool
    is_running: bool  # up, and with a carrier


class AddressEntry(NamedTuple):
    interface: int
    address: IpAddress
    network: IpNetwork


class RouteEntry(NamedTuple):
    network: IpNetwork
    table: int = MAIN_TABLE
    interface: int = 0
    gateway: IpAddress | None = None
    metric: int = 0
    kind: int = UNICAST
    protocol: int = KERNEL  # who made it
    source: IpAddress | None = None

    def covers(self, network: IpNetwork) -> bool:
        return self.overlaps(network) and self.network.prefixlen <= network.prefixlen

    def overlaps(self, network: IpNetwork) -> bool:
        return self.network.version == network.version and self.network.overlaps(network)


class RuleEntry(NamedTuple):
    version: int
    priority: int
    table: int = 0
    action: int = LOOK_UP
    udp_port: int = 0  # only packets from this port
    is_local: bool = False  # only this host's own packets
    unless_fwmark: int = 0  # only packets without this mark
    ignores_default: bool = False  # the table's default route does not count
    protocol: int = KERNEL  # systemd-networkd removes a rule that is neither its own nor the kernel's


Entry = AddressEntry | RouteEntry | RuleEntry


class Tables(NamedTuple):
    """What the kernel held at one moment. A route with several next hops has an entry for each."""

    interfaces: dict[int, InterfaceEntry]  # by index
    addresses: list[AddressEntry]
    routes: list[RouteEntry]
    rules: list[RuleEntry]

    def index_of(self, name: str) -> int | None:
        return next((index for index, each in self.interfaces.items() if each.name == name), None)

    def is_running(self, index: int) -> bool:
        return index in self.interfaces and self.interfaces[index].is_running


class Netlink:
    """Every method blocks, and raises OSError."""

    def __init__(self, route_socket: Any) -> None:
        self._socket = route_socket

    def read(self) -> Tables:
        with _as_os_error():
            links = {each["index"]: _read_interface(each) for each in self._socket.get_links()}
            addresses = [_read_address(each) for each in self._socket.get_addr() if _is_ip(each)]
            routes = [each for each in self._socket.route("dump") if _is_ip(each) and not _is_cached(each)]
            rules = [_read_rule(each) for each in self._socket.rule("dump") if _is_ip(each)]
        return Tables(links, addresses, [hop for route in routes for hop in _read_route(route)], rules)

    def change(self, command: Literal["add", "del"], entry: Entry) -> None:
        with _as_os_error():
            if isinstance(entry, AddressEntry):
                self._socket.addr(command, **_address_fields(entry))
            elif isinstance(entry, RouteEntry):
                self._socket.route(command, **_route_fields(entry))
            else:
                self._socket.rule(command, **_rule_fields(entry))

    def bring_up(self, name: str, mtu: int) -> bool:
        """It gets no link-local address, and so asks for no routers. False if it was up already."""
        with _as_os_error():
            (link,) = self._socket.link("get", ifname=name)
        if link["flags"] & _IFF_UP:
            return False
        with contextlib.suppress(OSError), _as_os_error():  # the host may have no IPv6
            self._socket.link("set", index=link["index"], IFLA_AF_SPEC=_NO_LINK_LOCAL)
        with _as_os_error():
            self._socket.link("set", index=link["index"], mtu=mtu, state="up")
        return True


@contextlib.contextmanager
def open_netlink() -> Iterator[Netlink]:
    """For a thread with no event loop, since pyroute2 runs one of its own."""
    from pyroute2 import IPRoute  # type: ignore[import-untyped]  # slow to import

    with IPRoute() as route_socket:
        yield Netlink(route_socket)


def news_socket() -> socket.socket:
    """It becomes readable whenever the tables or the switches for forwarding change."""
    news = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
    news.bind((0, sum(1 << (group - 1) for group in _NEWS_GROUPS)))
    return news


@contextlib.contextmanager
def _as_os_error() -> Iterator[None]:
    from pyroute2 import NetlinkError

    try:
        yield
    except NetlinkError as error:
        raise OSError(*error.args[:2]) from error


def _is_ip(message: Any) -> bool:
    return message["family"] in _VERSIONS


def _is_cached(route: Any) -> bool:
    """Such a one only holds what the kernel has learnt of a path, such as its MTU."""
    return bool(route["flags"] & _RTM_F_CLONED)


def _read_interface(message: Any) -> InterfaceEntry:
    flags = message["flags"]
    return InterfaceEntry(message.get("ifname"), bool(flags & _IFF_UP), bool(flags & _IFF_RUNNING))


def _read_address(message: Any) -> AddressEntry:
    """On a point-to-point interface, `address` may be the peer's."""
    local, address = message.get("local"), message.get("address")
    network = ip_network((address or local, message["prefixlen"]), strict=False)
    return AddressEntry(message["index"], ip_address(local or address), network)


def _read_route(message: Any) -> Iterator[RouteEntry]:
    network = ip_network((message.get("dst") or _ANY_HOST[message["family"]], message["dst_len"]))
    kind, source = message["type"], message.get("prefsrc")
    for hop in message.get("multipath") or [message]:
        gateway = hop.get("gateway") or (hop.get("via") or {}).get("addr")
        yield RouteEntry(
            network,
            table=message.get("table"),
            interface=(hop.get("oif") or 0) if kind == UNICAST else 0,
            gateway=ip_address(gateway) if gateway else None,
            metric=message.get("priority") or 0,
            kind=kind,
            protocol=message["proto"],
            source=ip_address(source) if source else None,
        )


def _read_rule(message: Any) -> RuleEntry:
    is_inverted = message["flags"] & _FIB_RULE_INVERT
    return RuleEntry(
        version=_VERSIONS[message["family"]],
        priority=message.get("priority") or 0,
        table=message.get("table") or 0,
        action=message["action"],
        udp_port=int((message.get("sport_range") or "0").partition(":")[0]),
        is_local=message.get("iifname") == "lo",
        unless_fwmark=(message.get("fwmark") or 0) if is_inverted else 0,
        ignores_default=message.get("suppress_prefixlen") not in (None, _NOT_SUPPRESSED),
        protocol=message.get("protocol") or 0,
    )


def _address_fields(entry: AddressEntry) -> dict[str, object]:
    address, length = str(entry.address), entry.network.prefixlen
    return {"index": entry.interface, "address": address, "prefixlen": length, "flags": _IFA_F_NODAD}


def _route_fields(entry: RouteEntry) -> dict[str, object]:
    version = entry.network.version
    is_on_link = version == 4 and entry.kind == UNICAST and not entry.gateway
    fields: dict[str, object] = {
        "family": _FAMILIES[version],
        "dst": str(entry.network),
        "table": entry.table,
        "priority": entry.metric,
        "type": entry.kind,
        "proto": entry.protocol,
        "scope": "link" if is_on_link else "universe",
    }
    if entry.interface:
        fields["oif"] = entry.interface
    if entry.source:
        fields["prefsrc"] = str(entry.source)
    if entry.gateway and entry.gateway.version == version:
        fields |= {"gateway": str(entry.gateway), "flags": _RTNH_F_ONLINK}
    elif entry.gateway:
        fields["via"] = {"family": _FAMILIES[entry.gateway.version], "addr": str(entry.gateway)}
    return fields


def _rule_fields(entry: RuleEntry) -> dict[str, object]:
    fields: dict[str, object] = {
        "family": _FAMILIES[entry.version],
        "priority": entry.priority,
        "protocol": entry.protocol,
        "action": entry.action,
    }
    if entry.table:
        fields["table"] = entry.table
    if entry.udp_port:
        fields |= {"ip_proto": socket.IPPROTO_UDP, "sport_range": f"{entry.udp_port}:{entry.udp_port}"}
    if entry.is_local:
        fields["iifname"] = "lo"
    if entry.unless_fwmark:
        fields |= {"fwmark": entry.unless_fwmark, "flags": _FIB_RULE_INVERT}
    if entry.ignores_default:
        fields["suppress_prefixlen"] = 0
    return fields
