"""What runs on the nodes of a chain."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from prometheus_client.parser import text_string_to_metric_families

from bncd.lab.live.loopback import Node
from bncd.lab.machine import LOOPBACK, LabError
from bncd.lab.sizes import Sizes

HEALTH_TIMEOUT = 0.2  # the emulator stands still while we wait for an answer


class Place(NamedTuple):
    """One node of a chain, and its ports on loopback."""

    node: Node  # the links before it deliver to its port
    next: Sequence[int]  # where the links after it start; none at the destination
    application: int  # the source takes datagrams here, the destination sends them here; a relay's is free
    is_source: bool


class Carrier(ABC):
    # Some programs cannot connect through heavy loss, so their links lose nothing for this long.
    grace_seconds = 0.0

    @abstractmethod
    def commands(self, place: Place, bytes_per_second: float) -> list[list[str]]:
        """The processes of one node."""

    def is_ready(self, place: Place) -> bool:
        return True

    def sizes(self, source: Node) -> Sizes:
        return Sizes()


class Bncd(Carrier):
    def __init__(self, *flags: str, told_rate: bool = True, folder: Path | None = None) -> None:
        """The nodes work in `folder`, or else in a temporary one."""
        self._flags, self._told_rate = flags, told_rate
        self._prefix = ["env", f"--chdir={folder}"] if folder else []

    def commands(self, place: Place, bytes_per_second: float) -> list[list[str]]:
        command = place.node.command
        if self._told_rate:
            command.append(f"--rate={bytes_per_second * 8:.0f}bit")
        if place.is_source:
            command.append(f"--app-listen={LOOPBACK}:{place.application}")
        if not place.next:
            command.append(f"--app-target={LOOPBACK}:{place.application}")
        return [[*self._prefix, *command, *self._flags]]

    def is_ready(self, place: Place) -> bool:
        return place.node.is_ready(HEALTH_TIMEOUT)

    def sizes(self, source: Node) -> Sizes:
        try:
            return Sizes.read(source.status["tunnels"][0])
        except OSError:
            raise LabError("the source did not give its status") from None


def rank_a_packet(source: Node, destination: Node) -> float:
    """Of a chain of bncd: the rank that has arrived, for each data packet that the source has sent."""
    packets = _total(source, "bncd_link_data_packets_total")
    return _total(destination, "bncd_batch_rank_sum") / max(packets, 1)


def _total(node: Node, metric: str) -> float:
    try:
        text = node.get("/metrics")
    except OSError:
        raise LabError("a node did not give its metrics") from None
    samples = (sample for family in text_string_to_metric_families(text) for sample in family.samples)
    return sum(sample.value for sample in samples if sample.name == metric)
