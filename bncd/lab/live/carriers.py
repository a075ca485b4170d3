"""What runs on the nodes of a chain."""

from __future__ import annotations

import http.client
import subprocess
import sys
from abc import ABC, abstractmethod
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from bncd.lab.live.emulator import LOOPBACK

BNCD = [sys.executable, "-m", "bncd"]
HEALTH_TIMEOUT = 0.2  # the emulator stands still while we wait for an answer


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
        with closing(http.client.HTTPConnection(LOOPBACK, place.spare, timeout=HEALTH_TIMEOUT)) as connection:
            try:
                connection.request("GET", "/healthz")
                connection.getresponse().read()
            except (OSError, http.client.HTTPException):
                return False
        return True


def _key_file(folder: Path) -> str:
    path = folder / "key"
    if not path.exists():
        path.touch(mode=0o600)
        path.write_bytes(subprocess.check_output([*BNCD, "keygen"]))
    return str(path)
