"""A shell with its status page, log and reloads, for `bncd run` and `bncd.Node`.

It leaves the process alone: signals, limits and the log's output are its caller's.
"""

from __future__ import annotations

import asyncio
import contextlib
import errno
import logging
import socket
from collections import Counter
from collections.abc import AsyncIterator, Callable
from dataclasses import replace

from bncd.daemon.errors import SettingsError, StartError
from bncd.daemon.host_names import HostNames
from bncd.daemon.io.sockets import bind
from bncd.daemon.io.tasks import in_background
from bncd.daemon.io.threads import in_thread
from bncd.daemon.io.udp import BUFFER_BYTES
from bncd.daemon.settings.setup import Setup
from bncd.daemon.settings.summary import describe_member, describe_rate, describe_tunnel
from bncd.daemon.shell import Shell
from bncd.daemon.status.events import Events
from bncd.daemon.status.figures.past import past
from bncd.daemon.status.http import HttpServer
from bncd.daemon.status.others import Others
from bncd.daemon.status.pages import Pages
from bncd.daemon.status.routes import Routes
from bncd.daemon.status.snapshot import Snapshot
from bncd.protocol.config import TunnelConfig

MAX_DRAIN_SECONDS = 5.0  # Docker kills a container 10 s after asking it to stop
DRAIN_MARGIN_SECONDS = 0.5  # on top of the latency, past which nothing queued is worth sending

log = logging.getLogger("bncd")


class Service:
    def __init__(self, setup: Setup) -> None:
        self.shell = Shell(setup)
        self._host_names = HostNames(self.shell.node.mesh)
        self._reloads: Counter[str] = Counter()
        self._is_stopping = False

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[Shell]:
        """Raises StartError if the node cannot start."""
        shell, events = self.shell, Events(lambda: self.shell.uptime)
        async with contextlib.AsyncExitStack() as stack:
            stack.push_async_callback(asyncio.sleep, 0)  # for the tasks that the shell has cancelled to end
            stack.enter_context(events.listening())
            with events.claiming_lines():
                await stack.enter_async_context(shell)
                pages = Pages(self.snapshot, lambda: past(shell.watcher.recorder, events, shell.uptime))
                others = Others(shell.node, shell.questions, pages)
                stack.push_async_callback(others.close)
                if listener := _open_http(shell.setup):
                    stack.enter_context(listener)
                    routes = Routes(
                        shell.node, pages, others, lambda: shell.setup, lambda: self._is_stopping, shell.wake
                    )
                    server = HttpServer(listener, routes.answer)
                    await stack.enter_async_context(in_background(server.serve()))
                self._host_names.follow(shell.setup)
                await stack.enter_async_context(self._host_names)

                where = f"; status at http://{shell.setup.metrics}/" if listener else ""
                log.info("listening for peers on %s%s", shell.socket.address, where)
                _log_setup(shell.setup)
                _warn_of_small_buffers(shell.socket.buffer_bytes)
            yield shell

    async def snapshot(self) -> Snapshot:
        return await self.shell.snapshot(self._reloads)

    async def drain(self) -> None:
        """Sends what is queued, for as long as that is worth while."""
        self._is_stopping = True
        log.info("stopping")
        latency = max(
            (each.latency for each in self.shell.setup.tunnels.values()), default=TunnelConfig.latency
        )
        await self.shell.drain(min(latency + DRAIN_MARGIN_SECONDS, MAX_DRAIN_SECONDS))

    async def reload(self, load: Callable[[], Setup]) -> None:
        try:
            await self._apply(await in_thread(load))
        except (SettingsError, StartError) as error:
            self._reloads["failed"] += 1
            log.error("reload failed, so the old settings stay in force: %s", error)
        else:
            self._reloads["ok"] += 1

    async def _apply(self, new: Setup) -> None:
        old = self.shell.setup
        before, after = (each.config.invitation and each.config.invitation.certificate for each in (old, new))
        if before != after:
            raise StartError("the invitation has changed, which needs a restart")
        await self.shell.reconfigure(
            replace(new, listen=old.listen, metrics=old.metrics, state_dir=old.state_dir)
        )
        self._host_names.follow(self.shell.setup)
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
