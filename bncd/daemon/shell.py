"""A node on a real socket and a real clock. `bncd run` and `bncd send` both run one."""

from __future__ import annotations

import asyncio
import contextlib
import gc
import logging
import os
import socket
from collections import Counter
from functools import partial
from time import monotonic, perf_counter
from typing import Self

from bncd.daemon.endpoints.endpoint import Endpoint, Port, StartError
from bncd.daemon.endpoints.table import Switchboard
from bncd.daemon.io.locator import Locator
from bncd.daemon.io.loop import Pump
from bncd.daemon.io.udp import UdpSocket, bind
from bncd.daemon.settings.setup import Setup
from bncd.daemon.status.failure_log import Complaints
from bncd.protocol.config import Route
from bncd.protocol.node import Node
from bncd.protocol.status import LinkStatus, Output

CHORE_SECONDS = 1.0  # also how long a silent peer's address is tried before the next
DOUBT_SECONDS = 1.5  # of silence; a live peer answers a keepalive every second
DRAIN_CHECK_SECONDS = 0.02

# The packet path makes next to no cycles, but the default of 700 would search for them all the time.
YOUNG_OBJECTS_PER_COLLECTION = 20_000

log = logging.getLogger("bncd")


class Shell:
    """Runs inside `async with`. Entering raises StartError if something cannot be opened.

    An exception in the packet loop cancels the body, and is raised from the `async with`.
    """

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.started = monotonic()
        self.socket_overflows = 0
        self.node = Node(setup.config, self.started, os.urandom, perf_counter)
        self._locators: dict[str, Locator] = {}
        self._failure: Exception | None = None

    async def __aenter__(self) -> Self:
        self._body = asyncio.current_task()
        with contextlib.ExitStack() as stack:
            self.socket = self._open_socket()
            stack.callback(self.socket.close)
            self.pump = Pump(self.node, self.socket.send_all, self._dispatch, self._fail)
            stack.callback(self.pump.close)
            self.switchboard = Switchboard(self.node, self.pump)
            stack.callback(self.switchboard.close)
            self.switchboard.arrange(self.setup.tunnels)
            self._follow_peers()
            stack.callback(self._forget_peers)
            stack.callback(asyncio.create_task(self._do_chores()).cancel)
            self._cleanup = stack.pop_all()

        gc.freeze()  # or each full collection would walk all that was imported, and hold up the pacer
        gc.set_threshold(YOUNG_OBJECTS_PER_COLLECTION)
        self.pump.watch(self.socket.descriptor, self.socket.read)
        self.pump.wake()
        return self

    async def __aexit__(self, *_: object) -> None:
        self._cleanup.close()
        if self._failure:
            raise self._failure

    def port(self, tunnel: str) -> Port:
        return self.switchboard.ports[tunnel]

    def attach(self, endpoint: Endpoint) -> None:
        """Add an endpoint that the settings do not describe. The shell closes it."""
        self.switchboard.attach(endpoint)
        self.pump.wake()

    def reconfigure(self, setup: Setup) -> None:
        """Raises StartError, and changes nothing, if a new endpoint cannot be opened."""
        self.switchboard.arrange(setup.tunnels)
        self.setup = setup
        self.node.reconfigure(setup.config, monotonic())
        self._follow_peers()
        self.pump.wake()

    async def drain(self, seconds: float) -> bool:
        """Take nothing new, and send what is queued. False if the time ran out first."""
        for endpoint in self.switchboard:
            endpoint.stop_accepting()
        deadline = monotonic() + seconds
        while True:
            await asyncio.sleep(DRAIN_CHECK_SECONDS)
            if self.node.drained or monotonic() >= deadline:
                return self.node.drained

    def _open_socket(self) -> UdpSocket:
        try:
            sock = UdpSocket(bind(self.setup.listen, socket.SOCK_DGRAM), self.node.receive, Counter())
        except OSError as error:
            raise StartError(f"cannot listen for peers on {self.setup.listen}: {error.strerror}") from None
        sock.forbid_fragments()
        return sock

    def _dispatch(self, output: Output, now: float) -> None:
        for delivery in output.deliveries:
            self.switchboard.deliver(delivery, now)
        for notice in output.notices:
            log.log(logging.WARNING if notice.level == "warning" else logging.INFO, notice.text)

    def _fail(self, error: Exception) -> None:
        if self._body and not self._failure:
            self._failure = error
            self._body.cancel()

    def _follow_peers(self) -> None:
        for peer, locator in list(self._locators.items()):
            if self.setup.addresses.get(peer) != locator.address:
                self._locators.pop(peer).close()
        for peer, address in self.setup.addresses.items():
            if peer not in self._locators:
                self._locators[peer] = Locator(address, self.socket, partial(self._locate, peer))

    def _forget_peers(self) -> None:
        while self._locators:
            self._locators.popitem()[1].close()

    def _locate(self, peer: str, route: Route) -> None:
        self.node.locate(peer, route, monotonic())
        self.pump.wake()

    async def _do_chores(self) -> None:
        complaints, stalls = Complaints(), 0
        try:
            while True:
                await asyncio.sleep(CHORE_SECONDS)
                now = monotonic()
                links = self.node.status(now).links
                self._seek_silent_peers(links)
                for endpoint in self.switchboard:
                    endpoint.tidy(now)
                self.socket_overflows += self.socket.new_overflows()
                callers = {link.address for link in links if link.peer not in self.setup.config.peers}
                complaints.review(self.socket, self.switchboard.ports.values(), callers, now)
                if self.pump.stalls > stalls:
                    stalls = self.pump.stalls
                    log.warning("the process was stopped for over a second; what had waited was discarded")
        except Exception as error:
            self._fail(error)

    def _seek_silent_peers(self, links: list[LinkStatus]) -> None:
        for link in links:
            locator = self._locators.get(link.peer)
            if locator and link.feedback and link.silent_seconds > DOUBT_SECONDS:
                locator.doubt()
            if locator and link.feedback and not link.up:
                locator.try_next()
