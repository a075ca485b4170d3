"""A TUN interface: its descriptor, its addresses and its MTU."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import os
import socket
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from bncd.daemon.errors import StartError
from bncd.daemon.settings.values import Interface

DEVICE = "/dev/net/tun"

_TUNSETIFF, _SIOCGIFMTU, _SIOCSIFMTU = 0x400454CA, 0x8921, 0x8922
_IFF_TUN, _IFF_NO_PI = 0x0001, 0x1000
_IFREQ, _IFREQ_MTU = struct.Struct("16sH22x"), struct.Struct("16si20x")
_IFF_UP = 0x1
_IFA_F_NODAD = 0x02  # there is nobody to clash with, and the address works at once
_NEEDS_RIGHT = "it takes CAP_NET_ADMIN (root, Docker's --cap-add NET_ADMIN, or systemd's AmbientCapabilities)"
_NEEDS_DEVICE = f"it takes {DEVICE} (modprobe tun, Docker's --device, or systemd's DeviceAllow)"


class TunDevice:
    """All but `change_mtu` blocks, and must run on a thread with no event loop, since pyroute2 has its own.

    Only what differs is changed, so an interface that root has prepared needs no rights. Raises StartError.
    """

    def __init__(self, name: str, mtu: int) -> None:
        self.name = name
        self.descriptor = open_tun(name)
        self.own_mtu: int | None = None  # None while the MTU is the user's
        try:
            with self._netlink("bring up") as netlink:
                (link,) = netlink.link("get", ifname=name)
                self._index = link["index"]
                if not link["flags"] & _IFF_UP:
                    netlink.link("set", index=self._index, mtu=mtu, state="up")
                    self.own_mtu = mtu
        except BaseException:
            self.close()
            raise

    def add_addresses(self, addresses: Sequence[Interface]) -> bool:
        """True if any was added. An IPv6 address that is there with another prefix length cannot be."""
        added = False
        for address in addresses:
            host, length = str(address.ip), address.network.prefixlen
            with self._netlink(f"give {address} to") as netlink:
                lengths = self._prefix_lengths(netlink, host)
                if length not in lengths and not (lengths and address.version == 6):
                    netlink.addr("add", index=self._index, address=host, prefixlen=length, flags=_IFA_F_NODAD)
                    added = True
        return added

    def remove_addresses(self, addresses: Sequence[Interface]) -> None:
        # Or Linux removes a subnet's later addresses with its first, and with the last address all routes.
        with contextlib.suppress(OSError):
            Path(f"/proc/sys/net/ipv4/conf/{self.name}/promote_secondaries").write_text("1")
        for address in addresses:
            host, length = str(address.ip), address.network.prefixlen
            with self._netlink(f"take {address} from") as netlink:
                if length in self._prefix_lengths(netlink, host):
                    netlink.addr("del", index=self._index, address=host, prefixlen=length)

    def change_mtu(self, mtu: int) -> None:
        """If someone else has changed it meanwhile, or it cannot be changed, it is theirs from now on."""
        if self.own_mtu and mtu != self.own_mtu:
            self.own_mtu = mtu if _replace_mtu(self.name, self.own_mtu, mtu) else None

    def close(self) -> None:
        os.close(self.descriptor)

    def _prefix_lengths(self, netlink: Any, host: str) -> list[int]:
        present = netlink.get_addr(index=self._index)
        return [each["prefixlen"] for each in present if each.get("address") == host]

    @contextlib.contextmanager
    def _netlink(self, step: str) -> Iterator[Any]:
        from pyroute2 import IPRoute, NetlinkError  # type: ignore[import-untyped]  # slow to import

        try:
            with IPRoute() as netlink:
                yield netlink
        except (NetlinkError, OSError) as error:
            number = error.args[0]
            reasons = {errno.EPERM: _NEEDS_RIGHT, errno.EACCES: "IPv6 is disabled on it"}
            reason = reasons.get(number, os.strerror(number))
            raise StartError(f"cannot {step} the interface {self.name}: {reason}") from error


def open_tun(name: str) -> int:
    """Create the interface, or take over a persistent one. A created one goes with the descriptor."""
    try:
        descriptor = os.open(DEVICE, os.O_RDWR | os.O_NONBLOCK)
    except OSError as error:
        raise StartError(f"cannot create the interface {name}: {error.strerror}; {_NEEDS_DEVICE}") from error
    try:
        fcntl.ioctl(descriptor, _TUNSETIFF, _IFREQ.pack(name.encode(), _IFF_TUN | _IFF_NO_PI))
    except OSError as error:
        os.close(descriptor)
        reasons = {
            errno.EPERM: _NEEDS_RIGHT,
            errno.EBUSY: "another program has it open",
            errno.EINVAL: "the name is not allowed, or belongs to an interface of another kind",
        }
        reason = reasons.get(error.errno or 0, error.strerror)
        raise StartError(f"cannot create the interface {name}: {reason}") from error
    return descriptor


def _replace_mtu(name: str, old: int, new: int) -> bool:
    """False if someone else has changed it meanwhile, or it cannot be changed."""
    request = _IFREQ_MTU.pack(name.encode(), new)
    with contextlib.suppress(OSError), socket.socket(type=socket.SOCK_DGRAM) as handle:
        _, present = _IFREQ_MTU.unpack(fcntl.ioctl(handle, _SIOCGIFMTU, request))
        if present == old:
            fcntl.ioctl(handle, _SIOCSIFMTU, request)
            return True
    return False
