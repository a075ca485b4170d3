"""What runs on the nodes of a chain."""

from __future__ import annotations

import http.client
import subprocess
from abc import ABC, abstractmethod
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from bncd.lab.launching import BNCD
from bncd.lab.live.emulator import LOOPBACK
from bncd.lab.live.processes import ChainError

HEALTH_TIMEOUT = 0.2  # the emulator stands still while we wait for an answer
METRICS_TIMEOUT = 10.0  # they are read when the traffic is over


@dataclass(frozen=True)
class Place:
    """One node's ports, all on loopback."""

    listen: int  # where the link before it delivers
    next: int | None  # where the link after it starts; None at the destination
    application: int  # the source takes datagrams here, the destination sends them here; a relay's is free
    spare: int
    is_source: bool


class Carrier(ABC):
    # Some programs cannot connect through heavy loss, so their links lose nothing for this long.
    grace_seconds = 0.0

    @abstractmethod
    def commands(self, place: Place, bytes_per_second: float, folder: Path) -> list[list[str]]:
        """The processes of one node. All the nodes share the folder."""

    def is_ready(self, place: Place) -> bool:
        return True


class Bncd(Carrier):
    def __init__(self, *flags: str, told_rate: bool = True) -> None:
        self._flags, self._told_rate = flags, told_rate

    def commands(self, place: Place, bytes_per_second: float, folder: Path) -> list[list[str]]:
        flags = {
            "--key-file": _key_file(folder),
            "--listen": f"{LOOPBACK}:{place.listen}",
            "--metrics": f"{LOOPBACK}:{place.spare}",
        }
        if self._told_rate:
            flags["--rate"] = f"{bytes_per_second * 8:.0f}bit"
        if place.is_source:
            flags["--app-listen"] = f"{LOOPBACK}:{place.application}"
        if place.next is None:
            flags["--app-target"] = f"{LOOPBACK}:{place.application}"
        else:
            flags["--next"] = f"{LOOPBACK}:{place.next}"
        return [[*BNCD, "run", *(f"{flag}={value}" for flag, value in flags.items()), *self._flags]]

    def is_ready(self, place: Place) -> bool:
        return _fetch(place, "/healthz", HEALTH_TIMEOUT) is not None


def rank_a_packet(source: Place, destination: Place) -> float:
    """Of a chain of bncd: the rank that has arrived, for each data packet that the source has sent."""
    packets = _total(source, "bncd_link_data_packets_total")
    return _total(destination, "bncd_batch_rank_sum") / max(packets, 1)


def _total(place: Place, metric: str) -> float:
    text = _fetch(place, "/metrics", METRICS_TIMEOUT)
    if text is None:
        raise ChainError("a node did not give its metrics")
    samples = (sample for family in text_string_to_metric_families(text) for sample in family.samples)
    return sum(sample.value for sample in samples if sample.name == metric)


def _fetch(place: Place, route: str, timeout: float) -> str | None:
    with closing(http.client.HTTPConnection(LOOPBACK, place.spare, timeout=timeout)) as connection:
        try:
            connection.request("GET", route)
            return connection.getresponse().read().decode()
        except (OSError, http.client.HTTPException):
            return None


def _key_file(folder: Path) -> str:
    path = folder / "key"
    if not path.exists():
        path.touch(mode=0o600)
        path.write_bytes(subprocess.check_output([*BNCD, "keygen"]))
    return str(path)
