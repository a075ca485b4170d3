"""A node on a real socket and a real clock. `bncd run`, `bncd send` and `bncd.Node` all run one."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import os
from collections.abc import Collection, Mapping
from dataclasses import replace
from time import perf_counter
from typing import Self

from bncd.daemon.endpoints.endpoint import Endpoint
from bncd.daemon.endpoints.port import Port
from bncd.daemon.endpoints.resources import Resources
from bncd.daemon.endpoints.table import EndpointTable
from bncd.daemon.errors import StartError
from bncd.daemon.io.clock import clock
from bncd.daemon.io.discoverer import Discoverer
from bncd.daemon.io.drops import DropCounter
from bncd.daemon.io.kernel_routes import next_hop, radio_of
from bncd.daemon.io.locator import Locators, outside
from bncd.daemon.io.loop import Outlets, PacketLoop
from bncd.daemon.io.name_servers import NameServers
from bncd.daemon.io.recorder import Recording
from bncd.daemon.io.roster_file import RosterFile
from bncd.daemon.io.state_file import StateFile
from bncd.daemon.io.threads import in_thread
from bncd.daemon.io.tun import NEEDS_RIGHT
from bncd.daemon.io.uplinks import Uplinks
from bncd.daemon.own_schemes import OwnSchemes
from bncd.daemon.settings.setup import Setup
from bncd.daemon.status.snapshot import Snapshot, TunnelSnapshot
from bncd.daemon.status.turns import status_in_turns
from bncd.daemon.status.watcher import Watcher
from bncd.protocol.config import IpAddress, IpNetwork, NextHop, Route
from bncd.protocol.node import Node
from bncd.protocol.status import Notice, TunnelStatus
from bncd.reliable.questions import Questions

REVIEW_SECONDS = 1.0
DRAIN_CHECK_SECONDS = 0.02
LONGEST_FAREWELL = 0.5

log = logging.getLogger("bncd")


class Shell:
    """Runs inside `async with`. Entering raises StartError if something cannot be opened.

    An exception in the packet loop cancels the body, and is raised from the `async with`.
    """

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self._own_schemes = OwnSchemes(setup)
        self._started = clock()
        self._state = StateFile(
            setup.state_dir, f"{setup.listen} {setup.config.name}", is_needed=setup.is_one_way
        )
        if invitation := setup.config.invitation:
            self._state.keep_statements_of(invitation.mesh)
        self._roster_file = RosterFile(self._state, setup.config)
        state = replace(self._state.state, members=self._roster_file.read())
        self.node = Node(setup.config, self._started, os.urandom, perf_counter, state=state)
        self.questions = Questions(self.node, os.urandom, self.wake, self._started)
        self.endpoints = EndpointTable(lambda tunnel: Port(tunnel, self.node, self._loop), self.questions)
        self.watcher = Watcher(self.node.tracer, self.node.mesh)
        self._socket_drops = DropCounter()
        self._recording = Recording(self.node.record_losses)
        self._failure: Exception | None = None
        self._changing = asyncio.Lock()  # of the interfaces

    async def __aenter__(self) -> Self:
        self._body = asyncio.current_task()
        with contextlib.ExitStack() as stack:
            stack.callback(self._state.close)
            stack.callback(asyncio.create_task(self._state.keep_saving()).cancel)
            self._sockets = self._open_sockets()
            stack.callback(self._sockets.close)
            self._mark(self.setup.fwmark)
            self.socket = self._sockets.main
            self.node.kernel_routes.ask(self._next_hop)
            self.node.ask_for_radios(lambda route: radio_of(route, self.setup.fwmark))
            outlets = Outlets(self._sockets.senders, self.endpoints.deliver, _log_notice, self._fail)
            self._loop: PacketLoop = PacketLoop(self.node, outlets)
            stack.callback(self._loop.close)
            recorder = await self._recording.prepare(*self.setup.recording)
            stack.callback(self.endpoints.close)
            name_servers = NameServers(self._sockets.connect, self._routes)
            if any(tunnel.tun and tunnel.route for tunnel in self.setup.tunnels.values()):
                await name_servers.look_ahead(self.setup.addresses.values())
            self.endpoints.switch(await self._prepare(self.setup))
            look_up = outside(name_servers.look_up, self._own_networks)
            self._locators = Locators(self.socket, look_up, self._locate)
            self._locators.follow(self.setup.addresses, self.setup.config.peers)
            stack.callback(self._locators.close)
            self._discoverer = Discoverer(self.node, self.socket, self._loop, self._socket_drops)
            stack.callback(self._discoverer.close)
            self._recording.switch(recorder)
            stack.callback(self._recording.switch, None)
            stack.callback(self._roster_file.save, self.node.mesh.roster)
            stack.callback(asyncio.create_task(self._roster_file.keep_saving(self.node.mesh.roster)).cancel)
            stack.callback(asyncio.create_task(self._review_regularly()).cancel)
            stack.callback(asyncio.create_task(self._mend_when_needed()).cancel)
            self._cleanup = stack.pop_all()

        self._sockets.start(self._loop)
        self._discoverer.follow(self.setup.discover)
        self._loop.wake()
        return self

    async def __aexit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        """After a crash the routes' guards stay, and a failed start leaves those that it found."""
        with self._cleanup:
            if self.setup.config.is_send_only and not self._failure:
                await self._leave()
        if self._body and self._failure:
            self._body.uncancel()
            raise self._failure
        interfaces = self.endpoints.interfaces
        is_asked_for = error is None or isinstance(error, asyncio.CancelledError)
        if is_asked_for or (isinstance(error, StartError) and not interfaces.found_guards):
            await interfaces.remove()

    async def _leave(self) -> None:
        """Stays for a round trip, or the peers' last packets would meet a closed port."""
        round_trips = [link.round_trip_seconds or 0.0 for link in self.node.status(clock()).links]
        self.node.leave(clock())
        self._loop.wake()
        await asyncio.sleep(min(DRAIN_CHECK_SECONDS + max(round_trips, default=0.0), LONGEST_FAREWELL))

    def wake(self) -> None:
        """Has the node polled soon."""
        self._loop.wake()

    def port(self, tunnel: str) -> Port:
        return self.endpoints.ports[tunnel]

    def attach(self, endpoint: Endpoint) -> None:
        """Add an endpoint that the settings do not describe. The shell closes it."""
        self.endpoints.attach(endpoint)
        self._loop.wake()

    async def reconfigure(self, setup: Setup) -> None:
        """Raises StartError, and changes nothing, if something new cannot be opened."""
        async with self._changing:
            await self._reconfigure(setup)

    async def _reconfigure(self, setup: Setup) -> None:
        self._own_schemes.check_reload(setup)
        recorder = await self._recording.prepare(*setup.recording)
        self._mark(setup.fwmark)
        try:
            resources = await self._prepare(setup)
        except StartError:
            self._mark(self.setup.fwmark)
            raise

        # Nothing is awaited here, so no packet meets a mixture of the two setups.
        release = self.endpoints.switch(resources)
        self._recording.switch(recorder)
        self.setup = setup
        self.node.reconfigure(setup.config, clock())
        self._sockets.reconfigure(setup.config.inbound_link.dscp)
        self._locators.follow(setup.addresses, setup.config.peers)
        self._discoverer.follow(setup.discover)
        self._loop.wake()

        await in_thread(release)

    async def drain(self, seconds: float) -> bool:
        """Take nothing new, and send what is queued. False if the time ran out first."""
        for endpoint in self.endpoints:
            endpoint.stop_accepting()
        deadline = clock() + seconds
        while True:
            await asyncio.sleep(DRAIN_CHECK_SECONDS)
            if self.node.drained or clock() >= deadline:
                return self.node.drained

    @property
    def uptime(self) -> float:
        return clock() - self._started

    async def snapshot(self, reloads: Mapping[str, int]) -> Snapshot:
        status = await status_in_turns(self.node)
        return Snapshot(
            status=status,
            tunnels=[self._tunnel_snapshot(tunnel) for tunnel in status.tunnels],
            listen=self.socket.address,
            uptime_seconds=self.uptime,
            socket_drops=self._socket_drops,
            stalls=self._loop.stalls,
            stale_packets=self._loop.stale_packets,
            reloads=reloads,
            causes=self.watcher.causes,
            transit=self.watcher.transit,
            questions_asked=self.questions.asked,
            questions_taken=self.questions.taken,
        )

    def _tunnel_snapshot(self, tunnel: TunnelStatus) -> TunnelSnapshot:
        port, verdict = self.endpoints.ports.get(tunnel.name), self.watcher.verdict(tunnel.name)
        if port is None:
            return TunnelSnapshot(tunnel, 0, DropCounter(), verdict)
        endpoints = [endpoint for endpoint in self.endpoints if endpoint.port is port]
        clients, held = (
            sum(each.clients for each in endpoints),
            sum(each.open_connections for each in endpoints),
        )
        return TunnelSnapshot(
            tunnel, clients, port.drops, verdict, port.evictions, port.problems, held, port.connections
        )

    def _open_sockets(self) -> Uplinks:
        setup = self.setup
        try:
            return Uplinks(
                setup.listen, self.node, setup.config.inbound_link.dscp, self._socket_drops, self._routes
            )
        except OSError as error:
            raise StartError(f"cannot listen for peers on {setup.listen}: {error.strerror}") from None

    def _routes(self) -> Collection[IpNetwork]:
        return self.endpoints.interfaces.plan.routes

    def _own_networks(self) -> list[IpNetwork]:
        return [network for local in self.endpoints.interfaces.locals.values() for network in local.networks]

    def _next_hop(self, destination: IpAddress) -> NextHop:
        tuns = [tunnel.tun for tunnel in self.setup.tunnels.values() if tunnel.tun]
        return next_hop(destination, self.socket, self.setup.fwmark, tuns)

    def _mark(self, fwmark: int) -> None:
        try:
            self._sockets.set_fwmark(fwmark)
        except OSError as error:
            raise StartError(f"cannot set the fwmark: {error.strerror}; {NEEDS_RIGHT}") from None

    async def _prepare(self, setup: Setup) -> Resources:
        port = self.socket.address.port
        return await self.endpoints.prepare(setup.tunnels, setup.config.routing, port, setup.fwmark)

    async def _mend_when_needed(self) -> None:
        try:
            while True:
                await self.endpoints.interfaces.wait_for_change()
                async with self._changing:
                    await self.endpoints.mend()
        except Exception as error:
            self._fail(error)

    def _fail(self, error: Exception) -> None:
        if self._body and not self._failure:
            self._failure = error
            self._body.cancel()

    def _locate(self, peer: str, route: Route | None) -> None:
        self.node.locate(peer, route, clock())
        self._loop.wake()

    @property
    def _sends_again(self) -> bool:
        """Files are all that this process sends, and it hears what of them is missing."""
        config = self.setup.config
        return config.is_send_only and all(link.feedback for link in config.peers.values())

    async def _review_regularly(self) -> None:
        stalls = 0
        try:
            while True:
                await asyncio.sleep(REVIEW_SECONDS)
                now = self._loop.catch_up()  # or a pause of this process would look like the peers' silence
                snapshot = await self.snapshot({})
                agreed = {way.peer: way.config for way in self.node.link_addresses(now)}
                self._locators.seek_silent(snapshot.status.links, self.setup.config.peers | agreed)
                for endpoint in self.endpoints:
                    endpoint.tidy(now)
                self._sockets.review(now)
                self._discoverer.review(now)
                await self.watcher.review(snapshot, self.setup, now)
                if self._loop.stalls > stalls and not self._sends_again:
                    stalls = self._loop.stalls
                    log.warning(
                        "the process was stopped for over a second, and what outlived the latency is lost; "
                        "give it memory and a core"
                    )
        except Exception as error:
            self._fail(error)


def _log_notice(notice: Notice) -> None:
    log.log(logging.WARNING if notice.level == "warning" else logging.INFO, notice.text)
