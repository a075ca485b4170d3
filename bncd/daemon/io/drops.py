"""Counts what is dropped at a socket or an endpoint. docs/metrics.md lists each reason."""

from __future__ import annotations

import errno
from collections import Counter

from bncd.daemon.io.sockets import SocketAddress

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


def reason_of(number: int | None) -> str:
    """The reason under which an errno is counted."""
    return _REASON_OF.get(number or 0, "other")


class DropCounter:
    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._towards: dict[str, tuple[SocketAddress, str]] = {}  # each with its interface, if it is bound
        self._interface = ""

    def through(self, interface: str) -> DropCounter:
        """The same counts, for the sockets that are bound to that interface."""
        view = DropCounter()
        view._counts, view._towards, view._interface = self._counts, self._towards, interface
        return view

    def __getitem__(self, reason: str) -> int:
        return self._counts[reason]

    def add(self, reason: str, count: int = 1, towards: SocketAddress = None) -> None:
        self._counts[reason] += count
        if towards:
            self._towards[reason] = towards, self._interface

    def last_towards(self, reason: str) -> SocketAddress | None:
        """Where the latest packet that was dropped for this reason should have gone."""
        return self._towards.get(reason, (None, ""))[0]

    def last_through(self, reason: str) -> str:
        """The interface that it was bound to, if any."""
        return self._towards.get(reason, (None, ""))[1]
