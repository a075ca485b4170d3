"""`bncd.Node`: the daemon's service inside a program, which is then the application of one tunnel."""

from __future__ import annotations

import contextlib
import unicodedata
from collections.abc import AsyncIterator
from types import TracebackType
from typing import Any, Self

from bncd.daemon.endpoints.program import Datagram, ProgramEndpoint
from bncd.daemon.errors import SettingsError
from bncd.daemon.service import Service
from bncd.daemon.settings.loading import load_embedded
from bncd.daemon.status.figures.node import report
from bncd.daemon.status.turns import gather

MAX_DATAGRAM_BYTES = 65_507  # UDP's, since the far end may be a socket


class Node:
    """Runs inside `async with`, on the running loop. The settings are those of `bncd run`."""

    def __init__(self, *, relay: bool = False, **settings: object) -> None:
        try:
            self._setup = load_embedded(settings, has_program=not relay)
        except SettingsError as error:
            raise ValueError(str(error)) from None
        self._tunnel = next((name for name, each in self._setup.tunnels.items() if each.has_program), None)
        self._service: Service | None = None
        self._endpoint: ProgramEndpoint | None = None

    async def __aenter__(self) -> Self:
        if self._service:
            raise RuntimeError("the node is running already")
        self._running = self._run()
        await self._running.__aenter__()
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        await self._running.__aexit__(kind, error, traceback)

    @property
    def address(self) -> str:
        """Where it listens for peers."""
        return str(self._running_service.shell.socket.address)

    async def send(self, data: bytes, to: str = "") -> None:
        """Along the tunnel, or to a member of the mesh. It waits while the path is full."""
        endpoint, config = self._program, self._setup.config
        if to and not (isinstance(to, str) and config.keeps_map):
            raise ValueError("to is the name of a member, and needs a node that keeps a mesh's map")
        if to and to == config.name:
            raise ValueError(f"'{to}' is this node itself")
        if not to and not config.tunnels[endpoint.port.tunnel].starts:
            raise ValueError("the tunnel does not start here: set next or to, name a member, or use reply()")
        await endpoint.send(_checked(data), unicodedata.normalize("NFC", to))

    def reply(self, datagram: Datagram, data: bytes) -> None:
        """It never waits, so that a client with a slow path holds up no other."""
        if not isinstance(datagram, Datagram) or datagram.is_reply:
            raise ValueError("reply() takes a datagram that was received, and is not itself a reply")
        self._program.reply(datagram.sender, _checked(data))

    async def receive(self) -> Datagram:
        if (datagram := await self._program.take()) is None:
            raise RuntimeError("the node has stopped")
        return datagram

    async def __aiter__(self) -> AsyncIterator[Datagram]:
        endpoint = self._program
        while datagram := await endpoint.take():
            yield datagram

    async def status(self) -> dict[str, Any]:
        """What `/status` answers."""
        return dict(await gather(report(await self._running_service.snapshot())))

    @contextlib.asynccontextmanager
    async def _run(self) -> AsyncIterator[None]:
        service = self._service = Service(self._setup)
        try:
            async with service.running() as shell:
                if self._tunnel:
                    self._endpoint = ProgramEndpoint(shell.port(self._tunnel))
                    shell.attach(self._endpoint)
                yield
                await service.drain()
        finally:
            self._service = None

    @property
    def _running_service(self) -> Service:
        if self._service is None:
            raise RuntimeError("the node is not running; use it inside 'async with'")
        return self._service

    @property
    def _program(self) -> ProgramEndpoint:
        if self._tunnel is None:
            raise RuntimeError("this node only relays, or its datagrams are for app_listen or app_target")
        if self._endpoint is None:
            raise RuntimeError("the node is not running; use it inside 'async with'")
        return self._endpoint


def _checked(data: object) -> bytes:
    if not isinstance(data, bytes | bytearray | memoryview):
        raise ValueError(f"a datagram is bytes, and not {type(data).__name__}")
    copy = bytes(data)
    if len(copy) > MAX_DATAGRAM_BYTES:
        raise ValueError(f"a datagram has at most {MAX_DATAGRAM_BYTES:,} bytes, and this has {len(copy):,}")
    return copy
