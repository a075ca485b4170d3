"""Looks a name up again and again, off the loop, since nodes come up late and move."""

from __future__ import annotations

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable

from bncd.daemon.io.sockets import Found, look_up
from bncd.daemon.io.threads import in_thread
from bncd.daemon.settings.values import Address

RETRY_SECONDS = 1.0  # while there is no working address
REFRESH_SECONDS = 10.0

log = logging.getLogger("bncd")


LookUp = Callable[[Address], Awaitable[list[Found]]]  # raises OSError


async def ask_system(address: Address) -> list[Found]:
    return await in_thread(lambda: look_up(address))


class Resolver:
    """Keeps `found` up to date. A failed look-up leaves the last answer in force.

    `on_change` is also called if the very first look-up fails, with nothing found.
    """

    def __init__(self, address: Address, on_change: Callable[[], None], ask: LookUp = ask_system) -> None:
        self.address = address
        self.found: list[Found] = []
        self._on_change, self._ask = on_change, ask
        self._doubted = asyncio.Event()
        self._failing = False
        if address.literal:
            with contextlib.suppress(OSError):  # the interface of a link-local address may come later
                self.found = look_up(address)
        self._task = asyncio.create_task(self._follow())

    def doubt(self) -> None:
        """The address does not work: ask again soon."""
        self._doubted.set()

    def close(self) -> None:
        self._task.cancel()

    async def _follow(self) -> None:
        # Only an interface's number, after the %, can change in a literal address.
        while not (self.found and self.address.literal and "%" not in self.address.host):
            self._doubted.clear()
            await self._refresh()
            await asyncio.sleep(RETRY_SECONDS)
            if not self._failing:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(REFRESH_SECONDS - RETRY_SECONDS):
                        await self._doubted.wait()

    async def _refresh(self) -> None:
        try:
            found = await self._ask(self.address)
        except OSError as error:
            if not self._failing:
                log.warning("cannot resolve %s (%s); trying on", self.address.host, error.strerror)
                if not self.found:
                    self._on_change()
            self._failing = True
            return
        if self._failing:
            log.info("%s resolves now", self.address.host)
        self._failing = False
        if set(found) != set(self.found):  # a name server may rotate the same addresses
            self.found = found
            self._on_change()
