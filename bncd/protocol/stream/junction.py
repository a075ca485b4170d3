"""A node of a tree that delivers a flow itself, and passes it on too."""

from __future__ import annotations

from bncd.protocol import wire
from bncd.protocol.budget import Account
from bncd.protocol.context import Context
from bncd.protocol.flow.branches import Branches
from bncd.protocol.flow.relay import Relay
from bncd.protocol.link.link import Link
from bncd.protocol.stream.destination import Destination


class Junction(Relay):
    """A relay with a destination beside it. Both get the same rows, so only the relay reports."""

    def __init__(
        self, context: Context, destination: Destination, branches: Branches, memory: Account, now: float
    ) -> None:
        super().__init__(context, destination.tunnel, destination.link, branches, memory, now)
        self.destination = destination
        destination.keep_quiet()

    def take(
        self, number: int, packed: bytes, flags: int, age: float, frames: list[bytes], now: float
    ) -> None:
        super().take(number, packed, flags, age, frames, now)
        self.destination.take(number, packed, flags, age, frames, now)
        self.deadline = min(self.deadline, self.destination.deadline)

    def on_pin(self, pin: wire.Pin, now: float) -> None:
        super().on_pin(pin, now)
        self.destination.on_pin(pin, now)

    def arrive_by(self, link: Link, hops: int) -> None:
        super().arrive_by(link, hops)
        self.destination.arrive_by(link, hops)

    def step(self, now: float) -> None:
        super().step(now)
        self.destination.step(now)
        self.deadline = min(self.deadline, self.destination.deadline)

    def review(self, now: float) -> None:
        super().review(now)
        self.destination.review(now)

    def close(self, now: float) -> None:
        super().close(now)
        self.destination.close(now)

    def take_probe(self, content: bytes, now: float) -> bool:
        self.destination.take_probe(content, now)
        return super().take_probe(content, now)

    def _path(self, now: float) -> wire.Path:
        """Reports the path as if it ended here, so that no branch slows what is delivered here."""
        beyond = super()._path(now)
        return wire.Path(
            beyond.hops, delay=beyond.delay, frame_bytes=beyond.frame_bytes, end=wire.End.REACHED
        )
