"""Turns counters of failures into a few log lines that say what to look at."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Container, Iterable

from bncd.daemon.endpoints.port import Port
from bncd.daemon.io.drops import DropCounter
from bncd.daemon.io.sockets import unmapped

REPEAT_SECONDS = 300.0  # of one warning, while its cause lasts

_OF_PEERS = {
    "refused": "nothing listens at {}; is the peer running?",
    "no_route": "there is no route to {}",
    "no_buffer": "this host's queue towards {} is full, and the link is down or one-way: "
    "is the interface stalled, or --rate above what it carries?",
    "forbidden": "a firewall refuses packets to {}",
    "other": "sending to {} fails",
}
_OF_ENDPOINTS = {
    "refused": "the application's port is closed",
    "no_route": "there is no route to the application",
    "no_endpoint": "the far end sends a kind of traffic (UDP, IP or files) that this end is not set up for",
    "socket_overflow": "the application sends faster than this node reads; is the node short of CPU?",
}

log = logging.getLogger("bncd")

Subject = tuple[str | None, str]  # a tunnel, or None for the peers' socket, and a reason


class FailureLog:
    def __init__(self) -> None:
        self._counts: Counter[Subject] = Counter()
        self._said: dict[Subject, float] = {}
        self._rising: dict[str, bool] = {}

    def review(
        self,
        socket_drops: DropCounter,
        ports: Iterable[Port],
        callers: Container[str | None],
        adapting: Container[str | None],
        now: float,
    ) -> None:
        """By address: `callers` are free to leave, and `adapting` links fill a queue to find their rate."""
        for reason, text in _OF_PEERS.items():
            remote = socket_drops.last_towards(reason)
            address = str(unmapped(remote)) if remote else "a peer"
            rising = self._rose((None, reason), socket_drops)
            # Failures that end within a review are routine: some node has to start first.
            lasting, self._rising[reason] = rising and self._rising.get(reason), rising
            is_routine = address in {"refused": callers, "no_buffer": adapting}.get(reason, ())
            if lasting and not is_routine and self._is_due((None, reason), now):
                interface = socket_drops.last_through(reason)
                log.warning(text.format(f"{address} through {interface}" if interface else address))
        for port in ports:
            for reason, text in _OF_ENDPOINTS.items():
                if self._rose((port.tunnel, reason), port.drops) and self._is_due((port.tunnel, reason), now):
                    log.warning("tunnel %s: %s", port.tunnel, text)

    def _rose(self, subject: Subject, counts: DropCounter) -> bool:
        before, self._counts[subject] = self._counts[subject], counts[subject[1]]
        return self._counts[subject] > before

    def _is_due(self, subject: Subject, now: float) -> bool:
        if subject in self._said and now - self._said[subject] < REPEAT_SECONDS:
            return False
        self._said[subject] = now
        return True
