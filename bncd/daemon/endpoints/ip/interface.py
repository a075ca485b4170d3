"""A tunnel's interface as the settings describe it: made, changed by a reload, and made again if lost."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from bncd.daemon.endpoints.ip.endpoint import TunEndpoint
from bncd.daemon.errors import StartError
from bncd.daemon.io.netlink import AddressEntry, Entry, RouteEntry, RulesEntry
from bncd.daemon.io.threads import in_thread
from bncd.daemon.io.tun import TunDevice
from bncd.daemon.settings.schema import TunnelSettings
from bncd.protocol.config import Routing

log = logging.getLogger("bncd")


class Links(NamedTuple):
    """What an interface must know of the node's own links, so as to leave their packets alone."""

    port: int = 0
    fwmark: int = 0
    has_names: bool = False  # some peer is given by name, so a name server must be reached first
    routing: Routing = "map"


class Interface:
    """One device under one set of settings. After a reload, its successor has the same device."""

    def __init__(self, device: TunDevice, tunnel: TunnelSettings, links: Links) -> None:
        self.device = device
        self._next = tunnel.next
        # A node that offers a network is next to it, so all members can be given the same routes.
        routes = [route for route in tunnel.route if route not in tunnel.offer]
        self._entries: list[Entry] = [*map(AddressEntry, tunnel.tun_address), *map(RouteEntry, routes)]
        rules = [
            RulesEntry(route.version, links.fwmark, links.port) for route in routes if not route.prefixlen
        ]
        self._entries += rules
        self._waiting = rules if links.has_names else []
        self._has_gaps = self._is_failing = False

    async def prepare(self, present: Mapping[str, Interface], undo: contextlib.AsyncExitStack) -> None:
        """Add what is missing. `present` has the interfaces in use, by name. Raises StartError."""
        earlier = present.get(self.device.name)
        if earlier:
            undo.push_async_callback(in_thread, earlier._restore)  # new rules take the place of old ones
            if any(isinstance(entry, RulesEntry) for entry in earlier._due()):
                self._waiting = []
        taken = [entry for other in present.values() if other is not earlier for entry in other._routing()]
        for entry in self._due():
            if entry in taken:  # it moves here once the other has let go of it
                self._has_gaps = True
            elif await in_thread(partial(self.device.add, entry)) and not (
                earlier and entry in earlier._entries
            ):
                undo.push_async_callback(in_thread, partial(self.device.remove, entry))

    def release(self, successor: Interface | None) -> None:
        """Remove what the successor does not use. With none, close the device. Blocks."""
        if successor:
            unwanted = [each for each in self._entries if each not in successor._entries]
        else:  # a persistent interface keeps its addresses
            unwanted = self._routing()
        try:
            for entry in reversed(unwanted):
                self.device.remove(entry)
            if successor and unwanted:
                successor._add_all()  # any that had to wait for an old one to go, or went with it
        except StartError as error:
            log.warning("%s", error)
        if not successor:
            self.device.close()

    async def mend(self, endpoint: TunEndpoint, now: float) -> None:
        """Call it about once a second."""
        self._has_gaps |= self.device.has_come_back_up()
        if self._waiting and any(way.peer in self._next or not self._next for way in endpoint.port.ways(now)):
            self._waiting, self._has_gaps = [], True
        try:
            if self.device.is_gone:
                endpoint.pause()
                await in_thread(self.device.make_again)
                endpoint.resume()
                log.warning("the interface %s was removed, and has been made again", self.device.name)
                self._has_gaps = True
            if self._has_gaps:
                await in_thread(self._add_all)
            self._has_gaps = self._is_failing = False
        except StartError as error:
            if not self._is_failing:
                log.warning("%s; trying on", error)
            self._is_failing = True

    def _routing(self) -> list[Entry]:
        return [entry for entry in self._entries if not isinstance(entry, AddressEntry)]

    def _due(self) -> list[Entry]:
        return [entry for entry in self._entries if entry not in self._waiting]

    def _restore(self) -> None:
        with contextlib.suppress(StartError):
            self._add_all()

    def _add_all(self) -> None:
        for entry in self._due():
            self.device.add(entry)
