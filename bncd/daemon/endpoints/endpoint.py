"""Where a tunnel meets an application. An endpoint turns its traffic into messages and back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import Counter
from enum import IntEnum
from typing import TYPE_CHECKING, ClassVar

if TYPE_CHECKING:
    from bncd.daemon.io.loop import Pump, Reader
    from bncd.protocol.node import Node


class Kind(IntEnum):
    """A message's first byte, which picks the endpoint that it goes to."""

    UDP = 1
    IP = 2
    FILE = 3


class StartError(Exception):
    """Something that the node needs could not be opened. The text is one line for the user."""


class Port:
    """One tunnel of the running node, as its endpoints see it. For the loop's thread only."""

    def __init__(self, tunnel: str, node: Node, pump: Pump) -> None:
        self.tunnel = tunnel
        self.drops: Counter[str] = Counter()  # by reason; each reason is listed in docs/metrics.md
        self._node = node
        self._pump = pump

    def submit(self, message: bytes, now: float, lane: int = 0) -> None:
        """At the source: send a message along the tunnel. Lanes take turns, and each keeps its order."""
        self._node.submit(self.tunnel, [message], now, lane)

    def reply(self, flow: int, message: bytes, now: float, lane: int = 0) -> bool:
        """At the destination: send a message back. False if that flow is gone."""
        return self._node.reply(flow, [message], now, lane)

    def flows(self) -> list[int]:
        """At the destination: the live flows, most recently heard first."""
        return self._node.flows(self.tunnel)

    def room(self) -> int:
        """At the source: the bytes that can be submitted now without waiting long."""
        return self._node.room(self.tunnel)

    def easy_bytes(self) -> float:
        """How large a message can be and hold up no other for long. Infinite until this end has sent one."""
        return self._node.easy_bytes(self.tunnel)

    def watch(self, descriptor: int, read: Reader) -> None:
        """Call `read(now)` when this non-blocking source of packets is readable."""
        self._pump.watch(descriptor, read)

    def unwatch(self, descriptor: int) -> None:
        self._pump.unwatch(descriptor)

    def wake(self) -> None:
        """Have the node polled soon. Needed only after a submit or reply from a task or a callback."""
        self._pump.wake()


class Endpoint(ABC):
    """Made inside the running loop, as `SomeEndpoint(port, *settings)`; raises StartError if it cannot be."""

    kind: ClassVar[Kind]

    def __init__(self, port: Port) -> None:
        self.port = port

    @abstractmethod
    def deliver(self, flow: int, message: bytes, now: float) -> None:
        """Take a message of this endpoint's kind. Its first byte is still there."""

    @abstractmethod
    def close(self) -> None:
        """Unwatch and release all that the endpoint holds."""

    def feed(self, now: float) -> None:  # noqa: B027
        """Called before each poll, so at least four times a second: the moment to fill `port.room()`."""

    def tidy(self, now: float) -> None:  # noqa: B027
        """Called about once a second: the moment to forget what is idle."""

    def stop_accepting(self) -> None:  # noqa: B027
        """The node is about to stop: take nothing new from the application, but go on delivering."""

    @property
    def clients(self) -> int:
        return 0
