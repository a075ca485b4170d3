"""One run of `bncd send`: a node of its own, from the first query to the last verdict."""

from __future__ import annotations

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Protocol

from bncd.daemon.endpoints.files.outbox import Outbox, UnderWay
from bncd.daemon.endpoints.files.parcels import divide
from bncd.daemon.endpoints.files.results import Result
from bncd.daemon.endpoints.files.source import SourceFile
from bncd.daemon.io.clock import clock
from bncd.daemon.settings.setup import Setup
from bncd.daemon.shell import Shell
from bncd.protocol.config import MAX_DESTINATIONS
from bncd.transfer.recipient import Terms
from bncd.transfer.sender import Sender
from bncd.transfer.streams import UNNAMED, Streams

PROGRESS_SECONDS = 0.25
EVERYONE = "all"  # in `to`
MAP_SECONDS = 4.0  # for a map that names members whose records are missing

UNRESOLVED = "the name in --next does not resolve"


class SendError(Exception):
    """The whole run has failed. The text is one line for the user."""


class Observer(Protocol):
    """A recipient is a member's name, or is empty for the end of a tunnel that follows `next`."""

    def progress(self, transfers: UnderWay) -> None: ...

    def results(self, results: Sequence[Result]) -> None: ...

    def give_up(self, recipient: str, reason: str, *, is_failure: bool) -> None:
        """No more is sent to it. That is no failure if it was not named, and the rules close it to us."""


async def send_files(
    setup: Setup, files: Sequence[SourceFile], observer: Observer, *, timeout: float, replaces: bool
) -> None:
    ((name, tunnel),) = setup.config.tunnels.items()
    terms = Terms(tunnel.latency, all(link.feedback for link in setup.config.peers.values()), replaces)
    if terms.feedback and tunnel.to:  # the sender will say where the pieces go
        setup = replace(setup, config=replace(setup.config, tunnels={name: replace(tunnel, to=())}))
        named = tunnel.to
    else:
        named = (UNNAMED,)
    async with Shell(setup) as shell:
        await _Run(shell, terms, named, files, observer, timeout).finish()
        if not terms.feedback and not await shell.drain(timeout + 2 * tunnel.latency):
            raise SendError("the last of the data could not be sent")


class _Run:
    def __init__(
        self,
        shell: Shell,
        terms: Terms,
        named: tuple[str, ...],
        files: Sequence[SourceFile],
        observer: Observer,
        timeout: float,
    ) -> None:
        config = shell.setup.config
        ((self._tunnel, _),) = config.tunnels.items()
        self._shell, self._named, self._observer, self._timeout = shell, named, observer, timeout
        groups = divide(
            files, packs=terms.feedback
        )  # with no way back, one lost piece would cost a whole pack
        # Routes that each hop's kernel chooses make no tree.
        self._sender = Sender(terms, len(groups), clock(), MAX_DESTINATIONS if config.keeps_map else 1)
        self._streams = Streams(self._sender, shell.node, config)
        self._outbox = Outbox(
            shell.port(self._tunnel), self._sender, self._streams, groups, _hops_within_host(shell.setup)
        )
        self._admitted: set[str] = set()
        self._looked_at, self._running_seconds = clock(), 0.0
        self._mapped_at: float | None = None

    async def finish(self) -> None:
        """Raises SendError."""
        self._shell.attach(self._outbox)
        while True:
            now = clock()
            self._discount_pause(now)
            if results := self._outbox.take_results():
                self._observer.results(results)
            is_known = self._admit(now)
            for name in list(self._sender.recipients):
                self._review(name, now)
            if is_known and not self._sender.recipients:
                return
            self._observer.progress(self._outbox.under_way)
            with suppress(TimeoutError):
                await asyncio.wait_for(self._outbox.has_results.wait(), PROGRESS_SECONDS)

    def _discount_pause(self, now: float) -> None:
        """Whatever a turn takes beyond its wait, the process was stopped or the machine asleep."""
        ran = min(now - self._looked_at, PROGRESS_SECONDS)
        for recipient in self._sender.recipients.values():
            recipient.excuse(now - self._looked_at - ran, now)
        self._looked_at, self._running_seconds = now, self._running_seconds + ran

    def _admit(self, now: float) -> bool:
        """Takes on the recipients that are new. Returns whether it is known yet who they all are."""
        names, members = list(self._named), self._shell.node.mesh.members
        if EVERYONE in names:
            if not self._has_map(now):
                if self._running_seconds > self._timeout:
                    raise SendError(
                        f"no answer for {self._timeout:g} s: {self._explain_silence(EVERYONE, now)}"
                    )
                return False
            if EVERYONE not in members:
                names.remove(EVERYONE)
                endings = {name: record.tunnels.get(self._tunnel) for name, record in members.items()}
                names += sorted(name for name, ending in endings.items() if ending and ending.takes_files)
        for name in names:
            if name not in self._admitted:
                self._admitted.add(name)
                self._sender.admit(name, now)
                self._shell.port(self._tunnel).loop.wake()
        if not self._admitted:
            raise SendError(f"no member in reach runs with --receive-dir on the tunnel '{self._tunnel}'")
        return True

    def _has_map(self, now: float) -> bool:
        mesh = self._shell.node.mesh
        if not mesh.members:
            return bool(self._admitted)
        self._mapped_at = self._mapped_at or now
        return not mesh.topology.missing or bool(self._admitted) or now - self._mapped_at > MAP_SECONDS

    def _review(self, name: str, now: float) -> None:
        """Dismisses a recipient that has had everything, or is given up."""
        if self._sender.is_finished(name):
            self._sender.dismiss(name)
        elif reason := (refusal := self._streams.refusal(name, now)) or self._trouble(name, now):
            self._sender.dismiss(name)
            self._observer.give_up(name, reason, is_failure=name in self._named or not refusal)

    def _trouble(self, name: str, now: float) -> str | None:
        recipient, timeout = self._sender.recipients[name], self._timeout
        if recipient.silent_for(now) > timeout:
            return f"no answer for {timeout:g} s: {self._explain_silence(name, now)}"
        if recipient.stalled_for(now) > timeout + 2 * self._sender.terms.latency:
            return "the destination answers, but no data reaches it; try a longer --latency"
        if self._running_seconds > timeout and not self._shell.node.link_addresses(now):
            return UNRESOLVED
        return None

    def _explain_silence(self, name: str, now: float) -> str:
        node, config, recipient = (
            self._shell.node,
            self._shell.setup.config,
            self._sender.recipients.get(name),
        )
        link = max(
            node.status(now).links, key=lambda each: (each.up, each.address is not None)
        )  # the furthest
        if recipient and recipient.has_answered:
            return "the path or the destination went away; run the same command to resume"
        if link.address is None:
            return UNRESOLVED
        if not link.up:
            return f"{link.address} is silent; check that a node runs there, with the same key"
        if name == UNNAMED:
            needs = (
                "--receive-dir and the same tunnel key"
                if config.tunnels[self._tunnel].keys
                else "--receive-dir"
            )
            return f"{link.address} is up; check that tunnel '{self._tunnel}' ends at a node with {needs}"
        if config.routing == "kernel":
            return f"check that the routes lead to {name}, and that it runs with --receive-dir"
        if not node.mesh.members:
            return (
                f"the node at {link.address} is no member of a mesh; give it a --name, or use --next alone "
                "(if it has --routing kernel, give that here too)"
            )
        return node.mesh.explain(name, self._tunnel) or f"check that {name} runs with --receive-dir"


def _hops_within_host(setup: Setup) -> int:
    """A mesh is entered by this host's own member, and users count the hops from there."""
    addresses = [address.literal for address in setup.addresses.values()]
    return int(setup.config.is_map_client and all(address and address.is_loopback for address in addresses))
