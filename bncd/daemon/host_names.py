"""`hosts_file`: gives the members host names, and keeps them in the file for as long as the node runs."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import re
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import NamedTuple, Self

from bncd.daemon.io.hosts_file import DOMAIN, Block
from bncd.daemon.io.threads import in_thread
from bncd.daemon.settings.setup import Setup
from bncd.protocol.config import Ending, IpAddress
from bncd.protocol.mesh import Mesh
from bncd.protocol.mesh.topology import ALIAS_MARK, Topology
from bncd.protocol.status import Sighting

REVIEW_SECONDS, RETRY_SECONDS = 1.0, 5.0
LEAVING_SECONDS = 3.0  # in case the file's disk hangs

_LABEL = re.compile(r"(?!-)[A-Za-z0-9-]{1,63}(?<!-)")  # RFC 1123

log = logging.getLogger("bncd")


class Roll(NamedTuple):
    """The members in reach and those that have gone, at one moment."""

    topology: Topology
    absent: Mapping[str, Sighting]


class HostNames:
    """Works inside `async with`."""

    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh
        self._wanted: Block | None = None
        self._tunnels: set[str] = set()  # that have an interface here
        self._changed, self._is_leaving = asyncio.Event(), False
        self._roll = Roll(mesh.topology, mesh.roster.absent)
        self._lines: list[str] | None = None  # until they are made from the roll
        self._left_out: Collection[str] = ()
        self._failure = ""
        mesh.on_change(self._take_roll)

    async def __aenter__(self) -> Self:
        self._task = asyncio.create_task(self._keep_up_to_date())
        return self

    async def __aexit__(self, *_error: object) -> None:
        self._wanted, self._is_leaving = None, True
        self._changed.set()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._task, LEAVING_SECONDS)

    def follow(self, setup: Setup) -> None:
        """Takes the settings, at the start and after each reload."""
        path = setup.hosts_file
        self._wanted = Block(path, f"{setup.config.name} {setup.listen}") if path else None
        self._tunnels = {name for name, tunnel in setup.tunnels.items() if tunnel.tun}
        self._lines = None
        self._changed.set()

    def _take_roll(self, _now: float) -> None:
        """At any other moment, a member that has just left may be on neither list."""
        self._roll, self._lines = Roll(self._mesh.topology, self._mesh.roster.absent), None

    async def _keep_up_to_date(self) -> None:
        while not self._is_leaving:
            if block := self._wanted:
                await self._keep(block)
                await self._write(block, [])
            else:
                await self._pause(None)

    async def _keep(self, block: Block) -> None:
        """Writes it whenever the members or the file have changed, until it is no longer wanted."""
        written = None
        while block == self._wanted:
            state = self._current_lines(), _fingerprint(block)
            is_in_order = state == written or await self._write(block, state[0])
            written = state if is_in_order else None
            await self._pause(REVIEW_SECONDS if is_in_order else RETRY_SECONDS)

    async def _pause(self, seconds: float | None) -> None:
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._changed.wait(), seconds)
        self._changed.clear()

    async def _write(self, block: Block, lines: list[str]) -> bool:
        try:
            await in_thread(partial(block.write, lines))
        except OSError as error:
            failure = f"cannot keep the members' names in {block.path}: {error.strerror}"
            if failure != self._failure:
                log.warning("%s", failure)
            self._failure = failure
            return False
        if self._failure and lines:
            log.info("the members' names are in %s again", block.path)
            self._failure = ""
        return True

    def _current_lines(self) -> list[str]:
        if self._lines is None:
            self._lines, left_out = host_lines(member_addresses(self._roll, self._tunnels))
            for name, reason in left_out.items():
                if name not in self._left_out:
                    log.warning("mesh: %s stays out of the hosts file, since %s", name, reason)
            self._left_out = left_out
        return self._lines


def host_lines(addresses: Mapping[str, Sequence[IpAddress]]) -> tuple[list[str], dict[str, str]]:
    """Returns the lines, and why any member has none. Of names that differ only in case, the first counts."""
    named: dict[str, str] = {}
    left_out = {}
    for name in addresses:
        if not all(map(_LABEL.fullmatch, name.split("."))):
            left_out[name] = "a host name has only letters, digits and inner hyphens, in ASCII"
        elif (first := named.setdefault(name.lower(), name)) != name:
            left_out[name] = f"it is the same host name as {first}"
    lines = [f"{address} {host}.{DOMAIN}" for host in sorted(named) for address in addresses[named[host]]]
    return lines, left_out


def member_addresses(roll: Roll, own_tunnels: Collection[str]) -> dict[str, list[IpAddress]]:
    """Those in reach come first, and then those that left last. Each address leads to one member."""
    topology, addresses = roll.topology, {}
    for name in sorted(topology.members, reverse=True):  # lower case first
        claims = _claims(topology.members[name].tunnels, own_tunnels)
        if ALIAS_MARK not in name:  # the log tells of a contested name already
            addresses[name] = [claim[1] for claim in claims if topology.is_holder(name, claim)]
    taken = set(topology.claimants)
    for name in reversed(list(roll.absent)):
        claims = _claims(roll.absent[name].tunnels, own_tunnels)
        addresses[name] = [claim[1] for claim in claims if claim not in taken]
        taken.update(claims)
    return {name: held for name, held in addresses.items() if held}


def _claims(endings: Mapping[str, Ending], own_tunnels: Collection[str]) -> list[tuple[str, IpAddress]]:
    """A member's addresses, in the tunnels that it shares with this node if there are any."""
    tunnels = [tunnel for tunnel in endings if tunnel in own_tunnels] or endings
    return [
        (tunnel, each) for tunnel in tunnels for each in endings[tunnel].addresses if not each.is_link_local
    ]


def _fingerprint(block: Block) -> tuple[int, ...] | None:
    """Differs once anyone has changed the file."""
    with contextlib.suppress(OSError):
        status = block.path.stat()
        return status.st_ino, status.st_size, status.st_ctime_ns
    return None
