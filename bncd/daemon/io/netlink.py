"""What a node adds to the kernel's tables for an interface: addresses, routes, and rules for a default route.

`add` changes only what differs, so an interface that root has prepared needs no rights, and says whether the
entry is now the node's to remove. The methods take pyroute2's IPRoute, and raise its errors.
"""

from __future__ import annotations

import contextlib
import socket
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bncd.daemon.settings.values import Interface, Network

OWN_TABLE = 4256  # holds the default route alone
FIRST_RULE = (
    32_700  # after any rule that has been given a number of the usual size, and before the main table's
)

_MAIN_TABLE = 254
_IFA_F_NODAD = 0x02  # there is nobody to clash with, and the address works at once
_FIB_RULE_INVERT = 0x02
_FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}


@dataclass(frozen=True)
class AddressEntry:
    address: Interface

    def __str__(self) -> str:
        return str(self.address)

    def add(self, netlink: Any, index: int) -> bool:
        """An IPv6 address that is there with another prefix length cannot be added."""
        lengths = self._prefix_lengths(netlink, index)
        if self.address.network.prefixlen in lengths or (lengths and self.address.version == 6):
            return False
        netlink.addr("add", flags=_IFA_F_NODAD, **self._fields(index))
        return True

    def remove(self, netlink: Any, index: int) -> None:
        # Or Linux removes a subnet's later addresses with its first, and with the last address all routes.
        with contextlib.suppress(OSError):
            Path("/proc/sys/net/ipv4/conf", socket.if_indextoname(index), "promote_secondaries").write_text(
                "1"
            )
        if self.address.network.prefixlen in self._prefix_lengths(netlink, index):
            netlink.addr("del", **self._fields(index))

    def _fields(self, index: int) -> dict[str, object]:
        return {"index": index, "address": str(self.address.ip), "prefixlen": self.address.network.prefixlen}

    def _prefix_lengths(self, netlink: Any, index: int) -> list[int]:
        present = netlink.get_addr(index=index)
        return [each["prefixlen"] for each in present if each.get("address") == str(self.address.ip)]


@dataclass(frozen=True)
class RouteEntry:
    """A default route goes into a table of its own, and leaves the host's as it is."""

    network: Network

    def __str__(self) -> str:
        return f"the route {self.network}"

    def add(self, netlink: Any, index: int) -> bool:
        if self._is_present(netlink, index):
            return False
        netlink.route("add", **self._fields(index))
        return True

    def remove(self, netlink: Any, index: int) -> None:
        if self._is_present(netlink, index):
            netlink.route("del", **self._fields(index))

    def _fields(self, index: int) -> dict[str, object]:
        table = _MAIN_TABLE if self.network.prefixlen else OWN_TABLE
        family, scope = _FAMILIES[self.network.version], "link" if self.network.version == 4 else "universe"
        return {"family": family, "dst": str(self.network), "oif": index, "table": table, "scope": scope}

    def _is_present(self, netlink: Any, index: int) -> bool:
        fields, length = self._fields(index), self.network.prefixlen
        wanted = str(self.network.network_address) if length else None, length, fields["table"]
        present = netlink.get_routes(family=fields["family"], oif=index)
        return any((each.get("dst"), each["dst_len"], each.get("table")) == wanted for each in present)


@dataclass(frozen=True)
class RulesEntry:
    """Sends all to the tunnel's default route but the node's own packets, and what has a narrower route."""

    version: int
    fwmark: int
    port: int

    def __str__(self) -> str:
        return f"the rules of the IPv{self.version} default route"

    def add(self, netlink: Any, _index: int) -> bool:
        """A node that was killed has left its rules behind, and perhaps for another mark or port."""
        if self._present(netlink) != self._rules():
            self._clear(netlink)
            for priority, rule in self._rules().items():
                netlink.rule(
                    "add", family=_FAMILIES[self.version], priority=priority, action="to_tbl", **rule
                )
        return True

    def remove(self, netlink: Any, _index: int) -> None:
        if self._present(netlink) == self._rules():  # or they are a successor's
            self._clear(netlink)

    def _rules(self) -> dict[int, dict[str, object]]:
        # What comes from a peer has no mark, so a strict reverse-path filter needs the rule for the port.
        by_port = {"ip_proto": socket.IPPROTO_UDP, "sport_range": f"{self.port}:{self.port}"}
        return {
            FIRST_RULE: {"table": _MAIN_TABLE, **by_port},
            FIRST_RULE + 1: {"table": _MAIN_TABLE, "suppress_prefixlen": 0},
            FIRST_RULE + 2: {"table": OWN_TABLE, "fwmark": self.fwmark, "flags": _FIB_RULE_INVERT},
        }

    def _present(self, netlink: Any) -> dict[int, dict[str, object]]:
        """The rules at these priorities, with the fields that the wanted ones have."""
        wanted = self._rules()
        found = {each.get("priority"): each for each in netlink.get_rules(family=_FAMILIES[self.version])}
        return {at: {key: found[at].get(key) for key in rule} for at, rule in wanted.items() if at in found}

    def _clear(self, netlink: Any) -> None:
        for priority in reversed(self._present(netlink)):
            netlink.rule("del", family=_FAMILIES[self.version], priority=priority)


Entry = AddressEntry | RouteEntry | RulesEntry
