"""The end of an IP tunnel that has a next hop: every packet goes there."""

from __future__ import annotations

from bncd.daemon.endpoints.ip import introductions
from bncd.daemon.endpoints.port import Port
from bncd.daemon.settings.schema import TunnelSettings
from bncd.protocol.config import Ending

INTRODUCTIONS = 3  # unasked, a second apart; a far end that has missed them all asks when it needs to know


class Spoke:
    def __init__(self, port: Port, tunnel: TunnelSettings) -> None:
        self._port, self._next = port, tunnel.next
        addresses = tuple(address.ip for address in tunnel.tun_address)
        # An interface that root has prepared has addresses that the settings do not know.
        knows_itself = addresses or tunnel.offer
        self._introduction = introductions.pack(Ending(addresses, tunnel.offer)) if knows_itself else None
        self._left = INTRODUCTIONS

    def send(self, _destination: bytes, messages: list[bytes], lane: int, arrived: float) -> bool:
        self._port.submit(messages, arrived, lane)
        return True

    def receive(self, _flow: int, messages: list[bytes], now: float) -> list[bytes]:
        """Returns the messages that are for the interface."""
        if introductions.QUESTION not in messages:
            return messages
        self._introduce(now)
        return [message for message in messages if message != introductions.QUESTION]

    def tidy(self, now: float) -> None:
        if self._left and self._has_link(now):
            self._left -= 1
            self._introduce(now)

    def _has_link(self, now: float) -> bool:
        """With no `next`, the kernel's routes may lead over any."""
        return any(way.is_up and (way.peer in self._next or not self._next) for way in self._port.ways(now))

    def _introduce(self, now: float) -> None:
        if self._introduction:
            self._port.submit([self._introduction], now)
            self._port.loop.wake()
