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
from bncd.daemon.endpoints.ip.interface import Interface, Links
from bncd.daemon.endpoints.ip.mtu import MTUS
from bncd.daemon.errors import StartError
from bncd.daemon.io.sockets import Found, bind_beside, bind_shared, is_for_many, local_choices
from bncd.daemon.io.threads import in_thread
from bncd.daemon.io.tun import TunDevice
from bncd.daemon.settings.schema import TunnelSettings
from bncd.daemon.settings.values import Address

Tunnels = Mapping[str, TunnelSettings]


@dataclass
class Resources:
    """What one set of tunnels uses. Two sets share whatever both need, whichever tunnels need it."""

    tunnels: Tunnels = field(default_factory=dict)
    links: Links = field(default_factory=Links)
    sockets: dict[Address, socket.socket] = field(default_factory=dict)
    interfaces: dict[str, Interface] = field(default_factory=dict)  # by name
    new_folders: dict[str, Folder] = field(default_factory=dict)  # by tunnel; its inbox takes it over

    async def prepare(self, tunnels: Tunnels, links: Links) -> Resources:
        """The resources of other tunnels. Raises StartError, and then leaves these as they were."""
        new = Resources(tunnels, links)
        async with AsyncExitStack() as undo:
            addresses = [
                each for tunnel in tunnels.values() for each in (tunnel.entrance, tunnel.origin) if each
            ]
            choices = {each: await _look_up(each) for each in addresses if each not in self.sockets}
            await self._open_folders(new, undo)
            await self._open_interfaces(new, undo)  # before the sockets, which may need their addresses
            self._bind_sockets(new, addresses, choices, undo)
            undo.pop_all()
        return new

    def close_sockets(self, successor: Resources) -> None:
        for address, sock in self.sockets.items():
            if address not in successor.sockets:
                sock.close()

    def release_interfaces(self, successor: Resources) -> None:
        """Remove the interfaces, addresses and routes that the successor does not use. Blocks."""
        for name, interface in self.interfaces.items():
            interface.release(successor.interfaces.get(name))

    async def _open_folders(self, new: Resources, undo: AsyncExitStack) -> None:
        for name, tunnel in new.tunnels.items():
            before = self.tunnels.get(name)
            if tunnel.inbox and not (before and before.inbox == tunnel.inbox):
                new.new_folders[name] = await in_thread(partial(_open_folder, tunnel.inbox))
                undo.callback(new.new_folders[name].close)

    async def _open_interfaces(self, new: Resources, undo: AsyncExitStack) -> None:
        for tunnel in new.tunnels.values():
            if tunnel.tun in self.interfaces:
                device = self.interfaces[tunnel.tun].device
            elif tunnel.tun:
                # Its endpoint lowers the MTU once it knows the path.
                device = await in_thread(partial(TunDevice, tunnel.tun, MTUS[-1]))
                undo.push_async_callback(in_thread, device.close)
            else:
                continue
            new.interfaces[device.name] = Interface(device, tunnel, new.links)
        # Only now is anything touched that is in use.
        for interface in new.interfaces.values():
            await interface.prepare(self.interfaces, undo)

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
