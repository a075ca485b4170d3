"""Where a tunnel meets an application. An endpoint turns its traffic into messages and back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from enum import Enum
from typing import ClassVar

from bncd.daemon.endpoints.port import Port
from bncd.multicast import envelope
from bncd.protocol.status import Delivery


class Kind(bytes, Enum):
    """A message's first byte, which picks the endpoint that it goes to."""

    UDP = b"\x01"
    IP = b"\x02"
    FILE = b"\x03"
    INTRODUCTION = b"\x04"  # for the IP endpoint too
    TCP = b"\x05"
    MULTICAST = envelope.KIND  # for the IP endpoint too


class Endpoint(ABC):
    """Making one neither fails nor blocks: what it needs of the system has been opened beforehand."""

    kind: ClassVar[Kind]
    awaits_replies = False  # to what it sends, which need no rule of the mesh

    def __init__(self, port: Port) -> None:
        self.port = port

    @abstractmethod
    def receive(self, delivery: Delivery, messages: list[bytes], now: float) -> None:
        """Takes those of a delivery's messages that are of this kind. Their first byte is still there."""

    @abstractmethod
    def close(self) -> None:
        """Leave the packet loop, without blocking."""

    def wait_closed(self) -> None:  # noqa: B027
        """Block until what `close` began is done. For any thread."""

    def tidy(self, now: float) -> None:  # noqa: B027
        """Called about once a second: the moment to forget what is idle."""

    def stop_accepting(self) -> None:  # noqa: B027
        """Take nothing new from the application, but go on delivering."""

    @property
    def clients(self) -> int:
        return 0

    @property
    def open_connections(self) -> int:
        return 0
