"""Keeps the members that a node has seen in its `state_dir`, with few writes and no trust in the date.

Within a run, how long a member has been gone is counted on the node's own clock. The file holds that count
and also the date. After a restart the count goes on, which leaves out the time for which the node was off,
and the date is believed only where it says longer. On a Pi it does so once the time has been set.
"""

from __future__ import annotations

import asyncio
import hashlib
import json
import logging
import math
import time
from functools import partial
from ipaddress import ip_address, ip_network
from typing import Any

from bncd.daemon.io.clock import clock
from bncd.daemon.io.state_file import StateFile
from bncd.daemon.io.threads import in_thread
from bncd.protocol.config import Build, Ending, NodeConfig
from bncd.protocol.mesh.roster import Roster
from bncd.protocol.status import Sighting

VERSION = 1
CHECK_SECONDS = 2.0
# So many changes are written at once, and then one in so many seconds: a member that flaps wears out no card.
PROMPT_WRITES, WRITE_SECONDS = 10, 600.0
REFRESH_SECONDS = 3600.0  # the most by which a power cut makes a sighting seem older

log = logging.getLogger("bncd")


def seconds_since(sighting: Sighting) -> float:
    by_date = -math.inf if sighting.date is None else time.time() - sighting.date
    return max(clock() - sighting.seen_at, by_date)


class RosterFile:
    """Each name in each mesh has its own, since nodes may share the folder."""

    def __init__(self, folder: StateFile, config: NodeConfig) -> None:
        mesh = config.invitation.mesh if config.invitation else b""
        self._name = f"members-{hashlib.sha256(mesh + config.name.encode()).hexdigest()[:16]}"
        self._folder = folder
        self._may_write = bool(config.name) and config.keeps_map
        self._is_failing = False
        self._saved_version = 0
        self._saved_at = self._rested_at = -math.inf

    def read(self) -> list[Sighting]:
        """A file that cannot be read is left as it is, for the release that wrote it."""
        try:
            contents = json.loads(self._folder.read(self._name))
            if contents["version"] != VERSION:
                raise ValueError("another version")
            return [_sighting(entry) for entry in contents["members"]]
        except FileNotFoundError:
            return []
        except OSError as error:
            problem = f"cannot be read: {error.strerror}"
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError):
            problem = "is damaged, or from a later release; delete it to start anew"
        if self._may_write:
            log.warning(
                "members are not remembered, since the file %s in the state_dir %s", self._name, problem
            )
        self._may_write = False
        return []

    async def keep_saving(self, roster: Roster) -> None:
        while self._may_write:
            await asyncio.sleep(CHECK_SECONDS)
            await self.save_if_due(roster)

    async def save_if_due(self, roster: Roster) -> None:
        now = clock()
        is_affordable = self._rested_at - now < PROMPT_WRITES * WRITE_SECONDS
        has_news = roster.version != self._saved_version
        if (has_news and is_affordable) or now - self._saved_at > REFRESH_SECONDS:
            self._saved_version, self._saved_at = roster.version, now
            self._rested_at = max(self._rested_at, now) + WRITE_SECONDS
            await in_thread(partial(self._write, roster.everyone(now)))

    def save(self, roster: Roster) -> None:
        self._write(roster.everyone(clock()))

    def _write(self, sightings: list[Sighting]) -> None:
        if not self._may_write:
            return
        text = json.dumps({"version": VERSION, "members": list(map(_entry, sightings))})
        try:
            self._folder.replace(self._name, text + "\n")
            self._is_failing = False
        except OSError as error:
            if not self._is_failing:
                log.warning("cannot store the members in the state_dir: %s", error.strerror)
            self._is_failing = True


def _entry(sighting: Sighting) -> dict[str, Any]:
    seconds = clock() - sighting.seen_at
    return {
        "name": sighting.name,
        "tunnels": {
            name: {"addresses": list(map(str, ending.addresses)), "offers": list(map(str, ending.offers))}
            for name, ending in sighting.tunnels.items()
        },
        "release": sighting.build.release,
        "settings": sighting.build.settings.hex(),
        "hops": sighting.hops,
        "neighbours": sighting.neighbours,
        "key": sighting.key.hex(),
        "seconds_ago": round(seconds, 1),
        "date": round(time.time() - seconds, 1) if sighting.date is None else sighting.date,
    }


def _sighting(entry: dict[str, Any]) -> Sighting:
    tunnels = {
        name: Ending(tuple(map(ip_address, ending["addresses"])), tuple(map(ip_network, ending["offers"])))
        for name, ending in entry["tunnels"].items()
    }
    return Sighting(
        name=str(entry["name"]),
        tunnels=tunnels,
        build=Build(str(entry["release"]), bytes.fromhex(entry["settings"])),
        hops=int(entry["hops"]),
        neighbours=tuple(map(str, entry["neighbours"])),
        key=bytes.fromhex(entry["key"]),
        seen_at=clock() - float(entry["seconds_ago"]),
        date=float(entry["date"]),
    )
