"""Counts what is dropped at a socket or an endpoint. docs/watching.md lists each reason."""

from __future__ import annotations

import errno
from collections import Counter
from typing import NamedTuple

from bncd.daemon.io.sockets import SocketAddress

MAX_FRESH_FAILURES = 256
ERROR_REASONS = ("refused", "no_route", "no_buffer", "too_big", "forbidden", "other")
_REASON_OF = {
    errno.ECONNREFUSED: "refused",
    errno.ENETUNREACH: "no_route",
    errno.EHOSTUNREACH: "no_route",
    errno.ENETDOWN: "no_route",
    errno.EHOSTDOWN: "no_route",
    errno.EADDRNOTAVAIL: "no_route",
    errno.ENODEV: "no_route",
    errno.EINVAL: "no_route",  # a blackhole route, or a source address that cannot be used
    errno.EAGAIN: "no_buffer",
    errno.ENOBUFS: "no_buffer",
    errno.ENOMEM: "no_buffer",
    errno.EMSGSIZE: "too_big",
    errno.EPERM: "forbidden",
    errno.EACCES: "forbidden",
}


class Failure(NamedTuple):
    cause: str
    towards: SocketAddress | None
    interface: str  # to which its socket is bound, if any


def reason_of(number: int | None) -> str:
    """The reason under which an errno is counted."""
    return _REASON_OF.get(number or 0, "other")


class DropCounter:
    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._fresh: Counter[Failure] = Counter()
        self._interface = ""
        self.last_error_towards: SocketAddress = None

    def through(self, interface: str) -> DropCounter:
        """The same counts, for a socket that is bound to this interface."""
        view = DropCounter()
        view._counts, view._fresh, view._interface = self._counts, self._fresh, interface
        return view

    def __getitem__(self, reason: str) -> int:
        return self._counts[reason]

    def add(self, reason: str, count: int = 1, towards: SocketAddress = None) -> None:
        self._counts[reason] += count
        self._remember(reason, towards, count)

    def add_routine(self, reason: str, count: int = 1) -> None:
        """For what is dropped by design, and so is no failure to explain."""
        self._counts[reason] += count

    def add_error(self, number: int | None, towards: SocketAddress) -> None:
        """A neighbour that does not answer counts as no route, but has other remedies."""
        reason = reason_of(number)
        self._counts[reason] += 1
        self.last_error_towards = towards
        self._remember("no_neighbour" if number == errno.EHOSTUNREACH else reason, towards, 1)

    def take_fresh(self) -> Counter[Failure]:
        """What has been dropped since the last call."""
        fresh = self._fresh.copy()
        self._fresh.clear()
        return fresh

    def _remember(self, cause: str, towards: SocketAddress, count: int) -> None:
        failure = Failure(cause, towards, self._interface)
        if count and (failure in self._fresh or len(self._fresh) < MAX_FRESH_FAILURES):
            self._fresh[failure] += count
