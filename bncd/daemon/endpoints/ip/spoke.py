"""The end of an IP tunnel that has a next hop: it sends every packet there, and tells its addresses."""

from __future__ import annotations

import math
from collections.abc import Sequence

from bncd.daemon.endpoints.ip import introductions
from bncd.daemon.endpoints.ip.addresses import AddressTable, Local
from bncd.daemon.endpoints.ip.introductions import Subject
from bncd.daemon.endpoints.ip.packets import source_of
from bncd.daemon.endpoints.ip.refusals import refuse_sources
from bncd.daemon.endpoints.port import Port, Problem
from bncd.protocol.config import Ending, IpNetwork
from bncd.protocol.lane import Lane

INTRODUCTIONS = 3  # unasked, a second apart
REMINDER_SECONDS = 5.0  # while packets go, for a far end that has restarted and has no way back to ask
REFUSAL_SECONDS = 5.0  # the far end repeats a refusal for as long as it holds

_FAR_END = "the far end"


class Spoke:
    def __init__(self, port: Port) -> None:
        self._port = port
        self._ending: Ending | None = None
        self._has_left = False
        self._unasked = 0
        self._introduced_at = self._refused_at = -math.inf
        self._refused = Ending()

    @property
    def problems(self) -> list[Problem]:
        text = "another client of the far end has the address {} too; give each its own --tun-address"
        return [Problem(text.format(address), stops_data=True) for address in self._refused.addresses]

    def observe(self, local: Local, routes: Sequence[IpNetwork]) -> None:
        """The far end stands for all that the host routes into the interface."""
        beyond = [
            network for network in (*local.networks, *routes, *local.routed) if network not in local.offers
        ]
        self._table = AddressTable(local, beyond, dict.fromkeys(beyond, (_FAR_END,)))
        if local.ending != self._ending:
            self._ending, self._unasked = local.ending, INTRODUCTIONS

    def send(self, _destination: bytes, messages: list[bytes], lane: Lane, arrived: float) -> bool:
        if self._unasked == INTRODUCTIONS:
            self.tidy(arrived)
        self._port.submit(messages, arrived, lane)
        if arrived - self._introduced_at > REMINDER_SECONDS:
            self._introduce(arrived)
        return True

    def receive(self, _flow: int, messages: list[bytes], now: float) -> list[bytes]:
        """Returns the messages that are for the interface."""
        table = self._table
        taken = [message for message in messages if table[source_of(message)]]
        if len(taken) < len(messages):
            refused = [message for message in messages if not table[source_of(message)]]
            refuse_sources(self._port, refused, _FAR_END, now, is_routine=False)
        return taken

    def hear(self, _flow: int, subject: Subject, ending: Ending, now: float) -> list[bytes]:
        """Takes the hub's question or refusal. No packets wait for either."""
        if subject is Subject.QUESTION:
            self._introduce(now)
        elif subject is Subject.REFUSAL:
            self._refused, self._refused_at = ending, now
        return []

    def ways_to(self, _destination: bytes) -> Sequence[str]:
        """The tunnel's own destination needs no name."""
        return ("",)

    def admits(self, flow: int, packet: bytes, now: float) -> bool:
        return bool(self.receive(flow, [packet], now))

    def tidy(self, now: float) -> None:
        if self._unasked:
            self._unasked -= 1
            self._introduce(now)
        if now - self._refused_at > REFUSAL_SECONDS:
            self._refused = Ending()

    def leave(self, now: float) -> None:
        """The node is stopping, and its next run is to get its addresses at once."""
        self._say(introductions.pack(Subject.FAREWELL), now)
        self._has_left = True

    def _introduce(self, now: float) -> None:
        self._introduced_at = now
        if self._ending:
            self._say(introductions.pack(Subject.INTRODUCTION, self._ending), now)

    def _say(self, message: bytes, now: float) -> None:
        if not self._has_left:
            self._port.submit([message], now)
            self._port.loop.wake()
