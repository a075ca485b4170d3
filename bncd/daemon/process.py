"""What `bncd run` adds to a service, since it has the process to itself: signals, systemd and limits."""

from __future__ import annotations

import asyncio
import contextlib
import gc
import resource
import signal
from collections.abc import Callable

from bncd.daemon.io import systemd
from bncd.daemon.io.tasks import in_background
from bncd.daemon.service import Service
from bncd.daemon.settings.setup import Setup

MAX_DESCRIPTORS = 70_000  # a socket for each client of each tunnel

# The packet path makes next to no cycles, but the default of 700 would search for them all the time.
YOUNG_OBJECTS_PER_COLLECTION = 20_000


class Daemon:
    def __init__(self, setup: Setup, load: Callable[[], Setup]) -> None:
        self._service = Service(setup)
        self._load = load
        self._reload_wanted = asyncio.Event()
        self._stop_wanted = asyncio.Event()
        self._draining: asyncio.Task[None] | None = None

    async def run(self) -> None:
        """Until it is told to stop. Raises StartError if the node cannot start."""
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGHUP, self._reload_wanted.set)
        loop.add_signal_handler(signal.SIGTERM, self._stop)
        loop.add_signal_handler(signal.SIGINT, self._stop)
        _allow_many_descriptors()

        async with self._service.running(), in_background(systemd.feed_watchdog()):
            settle_collector()
            systemd.notify("READY=1")
            async with in_background(self._reload_when_asked()):
                await self._stop_wanted.wait()
                systemd.notify("STOPPING=1")
                self._draining = asyncio.create_task(self._service.drain())
            await asyncio.wait([self._draining])

    def _stop(self) -> None:
        """A second signal cuts the drain short."""
        self._stop_wanted.set()
        if self._draining:
            self._draining.cancel()

    async def _reload_when_asked(self) -> None:
        while await self._reload_wanted.wait():
            self._reload_wanted.clear()
            systemd.notify_reloading()
            await self._service.reload(self._load)
            systemd.notify("READY=1")


def settle_collector() -> None:
    """Call it once all is imported, or each full collection would walk all that, and hold up the pacer."""
    gc.freeze()
    gc.set_threshold(YOUNG_OBJECTS_PER_COLLECTION)


def _allow_many_descriptors() -> None:
    """The usual soft limit of 1024 is less than one tunnel's clients."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, MAX_DESCRIPTORS)), hard))
