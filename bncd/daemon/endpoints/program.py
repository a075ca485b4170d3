"""The endpoint of a program that runs the node itself. To the far end it is an entrance, an exit, or both."""

from __future__ import annotations

import asyncio
import os
from collections import deque
from typing import NamedTuple

from bncd.daemon.endpoints.endpoint import Endpoint, Kind
from bncd.daemon.endpoints.port import Port
from bncd.daemon.endpoints.udp_clients import HEADER_BYTES, lane_of
from bncd.daemon.io.clock import clock
from bncd.protocol.status import Delivery

MAX_WAITING, MAX_WAITING_BYTES = 65_536, 16 << 20  # that the program has yet to take


class Sender(NamedTuple):
    flow: int
    header: bytes  # with the number of the far end's client


class Datagram(NamedTuple):
    data: bytes
    member: str  # that sent it, in a mesh; empty in a reply
    is_reply: bool
    sender: Sender


class ProgramEndpoint(Endpoint):
    kind = Kind.UDP

    def __init__(self, port: Port) -> None:
        super().__init__(port)
        self._header = self.kind + os.urandom(HEADER_BYTES - len(self.kind))
        self._waiting: deque[Datagram] = deque()
        self._waiting_bytes = 0
        self._has_arrivals, self._may_have_room = asyncio.Event(), asyncio.Event()
        self._is_accepting, self._is_closed = True, False
        port.loop.add_feeder(self._on_poll)

    async def send(self, data: bytes, to: str) -> None:
        lane = lane_of(self._header)
        while self._is_accepting and not self.port.room(lane, to):
            self._may_have_room.clear()
            await self._may_have_room.wait()
        self._check_accepting()
        self.awaits_replies = True
        self.port.submit([self._header + data], clock(), lane, to)
        self.port.loop.wake()

    def reply(self, sender: Sender, data: bytes) -> None:
        self._check_accepting()
        if not self.port.reply(sender.flow, [sender.header + data], clock(), lane_of(sender.header)):
            self.port.drops.add("no_client")
        self.port.loop.wake()

    async def take(self) -> Datagram | None:
        """None once the node has stopped, and all that came has been taken."""
        while not self._waiting:
            if self._is_closed:
                return None
            self._has_arrivals.clear()
            await self._has_arrivals.wait()
        self._waiting_bytes -= len(self._waiting[0].data)
        return self._waiting.popleft()

    def receive(self, delivery: Delivery, messages: list[bytes], now: float) -> None:
        for message in messages:
            sender, data = Sender(delivery.flow, message[:HEADER_BYTES]), message[HEADER_BYTES:]
            if len(message) < HEADER_BYTES:
                self.port.drops.add("malformed")
            elif delivery.is_reply and sender.header != self._header:
                self.port.drops.add("no_client")
            elif len(self._waiting) >= MAX_WAITING or self._waiting_bytes >= MAX_WAITING_BYTES:
                self.port.drops.add("no_buffer")
            else:
                self._waiting.append(Datagram(data, delivery.origin or "", delivery.is_reply, sender))
                self._waiting_bytes += len(data)
        self._has_arrivals.set()

    def stop_accepting(self) -> None:
        self._is_accepting = False
        self._may_have_room.set()

    def close(self) -> None:
        self.stop_accepting()
        self.port.loop.remove_feeder(self._on_poll)
        self._is_closed = True
        self._has_arrivals.set()

    def _on_poll(self, _now: float) -> None:
        self._may_have_room.set()

    def _check_accepting(self) -> None:
        if not self._is_accepting:
            raise RuntimeError("the node has stopped")
