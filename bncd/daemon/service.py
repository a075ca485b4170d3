"""`bncd run`: a shell that lives until it is told to stop, with signals, HTTP and systemd around it."""

from __future__ import annotations

import asyncio
import contextlib
import errno
import logging
import resource
import signal
import socket
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from bncd.daemon.errors import SettingsError, StartError
from bncd.daemon.host_names import HostNames
from bncd.daemon.io import systemd
from bncd.daemon.io.sockets import bind
from bncd.daemon.io.threads import in_thread
from bncd.daemon.io.udp import BUFFER_BYTES
from bncd.daemon.settings.setup import Setup
from bncd.daemon.settings.summary import describe_member, describe_rate, describe_tunnel
from bncd.daemon.shell import Shell
from bncd.daemon.status.events import Events
from bncd.daemon.status.figures.past import past
from bncd.daemon.status.http import HttpServer
from bncd.daemon.status.routes import routes
from bncd.protocol.config import TunnelConfig

MAX_DRAIN_SECONDS = 5.0  # Docker kills a container 10 s after asking it to stop
DRAIN_MARGIN_SECONDS = 0.5  # on top of the latency, past which nothing queued is worth sending
MAX_DESCRIPTORS = 70_000  # a socket for each client of each tunnel

log = logging.getLogger("bncd")


class Service:
    def __init__(self, setup: Setup, load: Callable[[], Setup]) -> None:
        self._shell = Shell(setup)
        self._host_names = HostNames(self._shell.node.mesh)
        self._load = load
        self._reloads: Counter[str] = Counter()
        self._reload_wanted = asyncio.Event()
        self._stop_wanted = asyncio.Event()
        self._draining: asyncio.Task[bool] | None = None

    async def run(self) -> None:
        """Raises StartError if the node cannot start."""
        loop = asyncio.get_running_loop()
        loop.add_signal_handler(signal.SIGHUP, self._reload_wanted.set)
        loop.add_signal_handler(signal.SIGTERM, self._stop)
        loop.add_signal_handler(signal.SIGINT, self._stop)
        _allow_many_descriptors()

        events = Events(lambda: self._shell.uptime)
        log.addHandler(events)

        async with self._shell as shell, contextlib.AsyncExitStack() as stack:
            stack.callback(log.removeHandler, events)
            if listener := _open_http(shell.setup):
                stack.enter_context(listener)
                pages = routes(
                    lambda: shell.snapshot(self._reloads),
                    lambda: past(shell.watcher.recorder, events, shell.uptime),
                    self._stop_wanted.is_set,
                )
                stack.callback(asyncio.create_task(HttpServer(listener, pages).serve()).cancel)
            stack.callback(asyncio.create_task(systemd.feed_watchdog()).cancel)
            self._host_names.follow(shell.setup)
            await stack.enter_async_context(self._host_names)
            reloader = asyncio.create_task(self._reload_when_asked())
            stack.callback(reloader.cancel)

            where = f"; status at http://{shell.setup.metrics}/" if listener else ""
            log.info("listening for peers on %s%s", shell.socket.address, where)
            _log_setup(shell.setup)
            _warn_of_small_buffers(shell.socket.buffer_bytes)
            systemd.notify("READY=1")

            await self._stop_wanted.wait()
            reloader.cancel()
            await self._drain()

    def _stop(self) -> None:
        """A second signal cuts the drain short."""
        self._stop_wanted.set()
        if self._draining:
            self._draining.cancel()

    async def _drain(self) -> None:
        systemd.notify("STOPPING=1")
        log.info("stopping")
        latency = max(
            (each.latency for each in self._shell.setup.tunnels.values()), default=TunnelConfig.latency
        )
        seconds = min(latency + DRAIN_MARGIN_SECONDS, MAX_DRAIN_SECONDS)
        self._draining = asyncio.create_task(self._shell.drain(seconds))
        await asyncio.wait([self._draining])

    async def _reload_when_asked(self) -> None:
        while await self._reload_wanted.wait():
            self._reload_wanted.clear()
            systemd.notify_reloading()
            try:
                await self._apply(await in_thread(self._load))
            except (SettingsError, StartError) as error:
                self._reloads["failed"] += 1
                log.error("reload failed, so the old settings stay in force: %s", error)
            else:
                self._reloads["ok"] += 1
            systemd.notify("READY=1")

    async def _apply(self, new: Setup) -> None:
        old = self._shell.setup
        before, after = (each.config.invitation and each.config.invitation.certificate for each in (old, new))
        if before != after:
            raise StartError("the invitation has changed, which needs a restart")
        await self._shell.reconfigure(
            replace(new, listen=old.listen, metrics=old.metrics, state_dir=old.state_dir)
        )
        self._host_names.follow(self._shell.setup)
        log.info("settings reloaded")
        _log_setup(new)
        for key in ("listen", "metrics", "state_dir"):
            if getattr(new, key) != getattr(old, key):
                log.warning("the new value of '%s' needs a restart", key)


def _open_http(setup: Setup) -> socket.socket | None:
    if setup.metrics is None:
        return None
    try:
        listener = bind(setup.metrics, socket.SOCK_STREAM)
        listener.listen()
    except OSError as error:
        problem = f"cannot serve metrics on {setup.metrics}: {error.strerror}"
        if setup.metrics_named:
            raise StartError(problem) from None
        hint = "; give this node its own --metrics" if error.errno == errno.EADDRINUSE else ""
        log.warning("%s; running without them%s", problem, hint)
        return None
    return listener


def _log_setup(setup: Setup) -> None:
    if setup.config.name:
        log.info("mesh: %s", describe_member(setup.config, setup.discover))
    for name, tunnel in setup.tunnels.items():
        log.info("tunnel %s: %s", name, describe_tunnel(tunnel))
    usual = describe_rate(setup.config.inbound_link)
    log.info("links: %s", usual)
    for name, link in setup.config.peers.items():
        if (own := describe_rate(link)) != usual:
            log.info("peer %s: %s", name, own)
    for warning in setup.warnings:
        log.warning(warning)


def _warn_of_small_buffers(granted: int) -> None:
    if granted < BUFFER_BYTES:
        log.warning(
            "the kernel cuts socket buffers to %d KiB, so a burst or a pause may overflow them; "
            "raise net.core.rmem_max and net.core.wmem_max to %d",
            granted // 1024,
            BUFFER_BYTES,
        )


def _allow_many_descriptors() -> None:
    """The usual soft limit of 1024 is less than one tunnel's clients."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, MAX_DESCRIPTORS)), hard))
