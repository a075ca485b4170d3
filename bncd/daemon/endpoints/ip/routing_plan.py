"""Which addresses, routes and rules the kernel must hold for a node's interfaces.

- A narrow route goes into the main table, unless that network is connected to the host.
- A default route goes into a table of its own, and rules send everything there that has no narrower route.
- Behind each stands a *guard*, a route or a rule that refuses the same packets. It outlives the interface and
  the process, so nothing leaves beside the tunnel while the node is away.
- The node's own packets must not enter its tunnel. They are known by their port or their mark, and a *bypass*
  table holds for them the host's routes that the narrow ones hide.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from bncd.daemon.io.netlink import (
    MAIN_TABLE,
    UNICAST,
    UNREACHABLE,
    AddressEntry,
    Entry,
    RouteEntry,
    RuleEntry,
    Tables,
)
from bncd.daemon.settings.schema import TunnelSettings
from bncd.protocol.config import IpNetwork

DEFAULT_ROUTE_TABLE = 4256
OWN_PROTOCOL = 106  # marks the routes into the tunnel as bncd's; no routing daemon has this number
# These come after any rule that has been given a number of the usual size, and before the main table's.
BYPASS_RULE, DEFAULT_ROUTE_RULES = 32_699, range(32_700, 32_704)

_USUAL_METRIC = {4: 0, 6: 1024}  # what the kernel gives a route that names none
_TAG_BASE = 4_256_000_000


class RoutingPlan(NamedTuple):
    tunnels: Mapping[str, TunnelSettings]  # by the name of the interface
    port: int = 0  # on which the node meets its peers
    fwmark: int = 0

    @property
    def tag(self) -> int:
        """The guards' metric and the bypass table's number. The port tells a host's nodes apart."""
        return _TAG_BASE + self.port

    def routes(self) -> dict[IpNetwork, str]:
        """With their interfaces. A node is next to what it offers, so all members can share one `route`."""
        return {
            route: name
            for name, tunnel in self.tunnels.items()
            for route in tunnel.route
            if route not in tunnel.offer
        }

    def addresses(self, tables: Tables) -> list[AddressEntry]:
        return [
            AddressEntry(index, address.ip, address.network)
            for name, tunnel in self.tunnels.items()
            if (index := tables.index_of(name))
            for address in tunnel.tun_address
        ]

    def entries(self, tables: Tables, own_interfaces: Collection[int]) -> list[Entry]:
        """In the order in which to add them."""
        narrow = [route for route in self.routes() if route.prefixlen]
        others = [
            route
            for route in tables.routes
            if (route.table, route.kind) == (MAIN_TABLE, UNICAST)
            and not (route.interface in own_interfaces and route.network in narrow)
            and route.protocol != OWN_PROTOCOL
        ]
        return [
            *self.addresses(tables),
            *self._bypass(narrow, others),
            *self._routes_into_tunnels(tables),
            *(RouteEntry(route, metric=self.tag, kind=UNREACHABLE) for route in narrow),
            *(rule for route in self.routes() if not route.prefixlen for rule in self._rules(route.version)),
        ]

    def owned(self, tables: Tables, own_interfaces: Collection[int]) -> list[RouteEntry | RuleEntry]:
        """The routes and rules that this node has made, or an earlier one on its port that was killed."""
        versions: set[int] = {route.version for route in self.routes() if not route.prefixlen}
        versions |= {
            rule.version
            for rule in tables.rules
            if rule.priority in DEFAULT_ROUTE_RULES and rule.udp_port == self.port
        }
        rules = [
            rule
            for rule in tables.rules
            if rule.table == self.tag or (rule.priority in DEFAULT_ROUTE_RULES and rule.version in versions)
        ]
        routes = [
            route
            for route in tables.routes
            if self.tag in (route.table, route.metric)
            or (route.protocol == OWN_PROTOCOL and route.interface in own_interfaces)
        ]
        return [*reversed(rules), *routes]

    def connected(self, tables: Tables) -> dict[IpNetwork, int]:
        """Those of its routes that are networks of the host's own, each with the interface that it is on."""
        routes = {route: tables.index_of(name) for route, name in self.routes().items() if route.prefixlen}
        return {
            each.network: each.interface
            for each in tables.routes
            if each.network in routes
            and (each.table, each.kind, each.gateway) == (MAIN_TABLE, UNICAST, None)
            and each.interface != routes[each.network]
            and each.protocol != OWN_PROTOCOL
        }

    def _routes_into_tunnels(self, tables: Tables) -> Iterator[RouteEntry]:
        connected = self.connected(tables)
        for route, name in self.routes().items():
            index = tables.index_of(name)
            if index and tables.interfaces[index].is_up and route not in connected:
                table = MAIN_TABLE if route.prefixlen else DEFAULT_ROUTE_TABLE
                metric = _USUAL_METRIC[route.version]
                yield RouteEntry(route, table, index, metric=metric, protocol=OWN_PROTOCOL)

    def _rules(self, version: int) -> Iterator[RuleEntry]:
        by_port, narrower, tunnel, guard = DEFAULT_ROUTE_RULES
        # What comes from a peer has no mark, so a strict reverse-path filter needs the rule for the port.
        yield RuleEntry(version, by_port, MAIN_TABLE, udp_port=self.port)
        yield RuleEntry(version, narrower, MAIN_TABLE, ignores_default=True)
        yield RuleEntry(version, tunnel, DEFAULT_ROUTE_TABLE, unless_fwmark=self.fwmark)
        yield RuleEntry(version, guard, None, unless_fwmark=self.fwmark)

    def _bypass(self, narrow: list[IpNetwork], others: list[RouteEntry]) -> Iterator[Entry]:
        """Each of the host's routes, cut down to the part that is hidden. The metrics keep their order."""
        others = sorted(others, key=lambda route: (-route.network.prefixlen, route.metric))
        for network in narrow:
            hidden = [route for route in others if route.overlaps(network)]
            for rank, route in enumerate(hidden, 1):
                part = network if route.covers(network) else route.network
                yield RouteEntry(part, self.tag, route.interface, route.gateway, rank, source=route.source)
        for version in sorted({network.version for network in narrow}):
            yield RuleEntry(version, BYPASS_RULE, self.tag, udp_port=self.port)
