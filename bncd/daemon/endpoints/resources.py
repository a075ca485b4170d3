"""What endpoints need of the system. All of it is opened before any endpoint changes, as this can fail."""

from __future__ import annotations

import contextlib
import socket
from collections.abc import Iterator, Mapping
from contextlib import AsyncExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from bncd.daemon.endpoints.files.folder import Folder
from bncd.daemon.endpoints.ip.interfaces import Interfaces
from bncd.daemon.endpoints.ip.routing_plan import RoutingPlan
from bncd.daemon.errors import StartError
from bncd.daemon.io.sockets import Found, bind_beside, bind_shared, is_for_many, local_choices
from bncd.daemon.io.threads import in_thread
from bncd.daemon.settings.schema import TunnelSettings
from bncd.daemon.settings.values import Address
from bncd.protocol.config import Routing

Tunnels = Mapping[str, TunnelSettings]


@dataclass
class Resources:
    """What one set of tunnels uses. Two sets share whatever both need, whichever tunnels need it."""

    tunnels: Tunnels = field(default_factory=dict)
    routing: Routing = "map"
    sockets: dict[Address, socket.socket] = field(default_factory=dict)
    new_folders: dict[str, Folder] = field(default_factory=dict)  # by tunnel; its inbox takes it over

    async def prepare(
        self, tunnels: Tunnels, routing: Routing, interfaces: Interfaces, plan: RoutingPlan
    ) -> Resources:
        """The resources of other tunnels. Raises StartError, and then leaves these as they were."""
        new = Resources(tunnels, routing)
        async with AsyncExitStack() as undo:
            addresses = [
                each for tunnel in tunnels.values() for each in (tunnel.entrance, tunnel.origin) if each
            ]
            choices = {each: await _look_up(each) for each in addresses if each not in self.sockets}
            await self._open_folders(new, undo)
            devices = await interfaces.prepare(plan, undo)  # the sockets may need their addresses
            self._bind_sockets(new, addresses, choices, undo)
            undo.pop_all()
        await interfaces.commit(plan, devices)
        return new

    def close_sockets(self, successor: Resources) -> None:
        for address, sock in self.sockets.items():
            if address not in successor.sockets:
                sock.close()

    async def _open_folders(self, new: Resources, undo: AsyncExitStack) -> None:
        for name, tunnel in new.tunnels.items():
            before = self.tunnels.get(name)
            if tunnel.inbox and not (before and before.inbox == tunnel.inbox):
                new.new_folders[name] = await in_thread(partial(_open_folder, tunnel.inbox))
                undo.callback(new.new_folders[name].close)

    def _bind_sockets(
        self,
        new: Resources,
        addresses: list[Address],
        choices: Mapping[Address, list[Found]],
        undo: AsyncExitStack,
    ) -> None:
        leaving = [sock for address, sock in self.sockets.items() if address not in addresses]
        for address in addresses:
            if address in self.sockets:
                new.sockets[address] = self.sockets[address]
            else:
                with _listening_on(address):
                    new.sockets[address] = undo.enter_context(_bind(address, choices[address], leaving))


def _bind(address: Address, choices: list[Found], leaving: list[socket.socket]) -> socket.socket:
    is_shared = address.is_group or is_for_many(choices[0])
    return bind_shared(choices) if is_shared else bind_beside(choices, leaving)


async def _look_up(address: Address) -> list[Found]:
    with _listening_on(address):
        return await in_thread(partial(local_choices, address))


def _open_folder(path: Path) -> Folder:
    try:
        return Folder(path)
    except OSError as error:
        raise StartError(f"cannot receive files in {path}: {error.strerror}") from error


@contextlib.contextmanager
def _listening_on(address: Address) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StartError(f"cannot listen for the application on {address}: {error.strerror}") from None
