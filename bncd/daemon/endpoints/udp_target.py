"""Where --app-target is now: which address of its name works, and who may answer for it."""

from __future__ import annotations

import socket

from bncd.daemon.endpoints.port import Port
from bncd.daemon.endpoints.udp_outlet import Aim, Outlet, host_towards
from bncd.daemon.io.app_socket import ECHO
from bncd.daemon.io.clock import clock
from bncd.daemon.io.resolver import Resolver
from bncd.daemon.io.sockets import Found, is_broadcast, unmapped, without_mapping
from bncd.daemon.settings.values import Address
from bncd.protocol.config import Route

FAILURES = ("refused", "no_route", "forbidden")  # the reasons for a drop that speak against an address
ROUND_SECONDS = 1.0  # once every address has failed, the first has the traffic for this long

_LOOPBACK_OF = {"0.0.0.0": "127.0.0.1", "::": "::1"}  # where Linux sends what is addressed to nobody


class Target:
    def __init__(self, port: Port, address: Address) -> None:
        self._port = port
        self.aim: Aim | None = None
        self._choices: list[Found] = []  # IPv4 first: `localhost` has both, and most applications IPv4 alone
        self._hosts: set[str] = set()
        self._is_many = False
        self._failures_seen = self._failures_reviewed = self._failures()
        self._stay_until = 0.0
        self._resolve(address)

    def change(self, address: Address) -> None:
        """A name replaces the old target once it has been looked up, so that nothing falls in between."""
        if address != self.address:
            self._resolver.close()
            self._resolve(address)

    def send(self, messages: list[bytes], outlet: Outlet, skip: int, now: float) -> None:
        if len(self._choices) > 1 and self._has_just_failed() and now >= self._stay_until:
            self._try_next(now)
        if self.aim is None:
            self._port.drops.add("no_route" if self._choices else "unresolved", len(messages))
            return
        for _ in self._choices:
            if outlet.send(messages, self.aim, skip, now):
                return
            self._try_next(now)
        self._port.drops.add("no_route", len(messages))
        self._port.warn(
            "family", f"{self.address} has no address that {outlet.socket.address} can reach", now
        )

    def accepts(self, route: Route, count: int, now: float) -> bool:
        """Whether datagrams that came this way are answers. If not, they are counted as dropped.

        Any port of the target's host may answer, and any host may answer what was sent to many.
        """
        if route.local == ECHO:
            self._port.drops.add_routine("echo", count)
            return False
        sender = unmapped(route.remote)
        if self._is_many or sender.host in self._hosts:
            return True
        self._port.drops.add("stranger", count)
        text = (
            f"refusing an answer from {sender}, since only the host of {self.address} may answer; "
            "if that is the same device, put this address in --app-target"
        )
        self._port.warn("stranger", text, now)
        return False

    def review(self, now: float) -> None:
        """Call it about once a second."""
        failures = self._failures()
        if failures > self._failures_reviewed:
            self._resolver.doubt()
        self._failures_reviewed = failures
        if self._choices:  # an interface may have come or gone, and with it a broadcast address
            self._aim_at(self.aim.found if self.aim else self._choices[0], now)

    def close(self) -> None:
        self._resolver.close()

    def _resolve(self, address: Address) -> None:
        self.address = address
        self._resolver = Resolver(address.without_interface, self._resolved)
        if self._resolver.found:
            self._resolved()

    def _resolved(self) -> None:
        found = (without_mapping(where) for _, where in self._resolver.found)
        self._choices = sorted(found, key=lambda each: each[0] != socket.AF_INET)
        hosts = (unmapped(where).host.partition("%")[0] for _, where in self._choices)
        self._hosts = {_LOOPBACK_OF.get(host, host) for host in hosts}
        if self.aim and self.aim.found in self._choices:
            self._aim_at(self.aim.found, clock())
        elif self._choices:
            self._aim_at(self._choices[0], clock())
        else:
            self.aim = None

    def _aim_at(self, found: Found, now: float) -> None:
        name = self.address.interface
        try:
            interface = socket.if_nametoindex(name) if name else 0
        except OSError:
            self.aim = None
            self._port.warn("interface", f"cannot send to {self.address}: there is no interface {name}", now)
            return
        aim = Aim(found, host_towards(unmapped(found[1])), is_broadcast(found), interface)
        self._is_many = aim.is_broadcast or unmapped(found[1]).is_group
        if aim != self.aim:
            self.aim = aim

    def _failures(self) -> int:
        return sum(self._port.drops[reason] for reason in FAILURES)

    def _has_just_failed(self) -> bool:
        """A late error about an earlier address says nothing of this one."""
        before, self._failures_seen = self._failures_seen, self._failures()
        if self.aim is None or before == self._failures_seen:
            return False
        failed = self._port.drops.last_error_towards
        return bool(failed) and unmapped(failed) == unmapped(self.aim.found[1])

    def _try_next(self, now: float) -> None:
        position = self._choices.index(self.aim.found) + 1 if self.aim else 0
        if position == len(self._choices):
            position, self._stay_until = 0, now + ROUND_SECONDS
        self._aim_at(self._choices[position], now)
