"""A TUN interface: its descriptor, its entries in the kernel's tables, and its MTU."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import os
import socket
import struct
from collections.abc import Iterator
from typing import Any

from bncd.daemon.errors import StartError
from bncd.daemon.io.netlink import Entry, RouteEntry

DEVICE = "/dev/net/tun"

_TUNSETIFF, _TUNGETIFF, _SIOCGIFMTU, _SIOCSIFMTU = 0x400454CA, 0x800454D2, 0x8921, 0x8922
_IFF_TUN, _IFF_NO_PI = 0x0001, 0x1000
_IFREQ, _IFREQ_MTU = struct.Struct("16sH22x"), struct.Struct("16si20x")
_IFF_UP = 0x1
_RTMGRP_LINK = 0x1
_LINK_NEWS = struct.Struct("20xiI")  # the start of a netlink message about an interface: its index and flags
NEEDS_RIGHT = "it takes CAP_NET_ADMIN (root, Docker's --cap-add NET_ADMIN, or systemd's AmbientCapabilities)"
_NEEDS_DEVICE = f"it takes {DEVICE} (modprobe tun, Docker's --device, or systemd's DeviceAllow)"


class TunDevice:
    """What makes, adds or removes blocks, and needs a thread with no event loop, since pyroute2 has its own.

    Raises StartError.
    """

    def __init__(self, name: str, mtu: int) -> None:
        self.name = name
        self.own_mtu: int | None = None  # None while the MTU is the user's
        self._first_mtu = mtu
        self._added: set[Entry] = set()
        self._is_down = False
        with contextlib.ExitStack() as undo:
            self.descriptor = open_tun(name)
            undo.callback(os.close, self.descriptor)
            self._bring_up()
            self._news = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
            self._news.bind((0, _RTMGRP_LINK))
            undo.pop_all()

    @property
    def is_gone(self) -> bool:
        try:
            fcntl.ioctl(self.descriptor, _TUNGETIFF, bytes(_IFREQ.size))
        except OSError as error:
            return error.errno == errno.EBADFD
        return False

    def make_again(self) -> None:
        """Once it is gone. The descriptor keeps its number, but must be watched anew."""
        descriptor = open_tun(self.name)
        try:
            self._bring_up()
            os.dup2(descriptor, self.descriptor, inheritable=False)
        finally:
            os.close(descriptor)

    def has_come_back_up(self) -> bool:
        """Since the last call. Going down has cost it its routes and its IPv6 addresses."""
        was_down = self._is_down
        with contextlib.suppress(OSError):
            while True:
                index, flags = _LINK_NEWS.unpack(self._news.recv(_LINK_NEWS.size))
                if index == self._index:
                    self._is_down = not flags & _IFF_UP
                    was_down |= self._is_down
        return was_down and not self._is_down

    def add(self, entry: Entry) -> bool:
        """False if it was there already."""
        with self._netlink(f"give {entry} to") as netlink:
            is_added = entry.add(netlink, self._index)
        if is_added:
            self._added.add(entry)
        return is_added

    def remove(self, entry: Entry) -> None:
        """A route that was there before the node stays."""
        if entry in self._added or not isinstance(entry, RouteEntry):
            self._added.discard(entry)
            with self._netlink(f"take {entry} from") as netlink:
                entry.remove(netlink, self._index)

    def change_mtu(self, mtu: int) -> None:
        """If someone else has changed it meanwhile, or it cannot be changed, it is theirs from now on."""
        if self.own_mtu and mtu != self.own_mtu:
            self.own_mtu = mtu if _replace_mtu(self.name, self.own_mtu, mtu) else None

    def close(self) -> None:
        self._news.close()
        os.close(self.descriptor)

    def _bring_up(self) -> None:
        with self._netlink("bring up") as netlink:
            (link,) = netlink.link("get", ifname=self.name)
            self._index, self.own_mtu = link["index"], None
            if not link["flags"] & _IFF_UP:
                netlink.link("set", index=self._index, mtu=self._first_mtu, state="up")
                self.own_mtu = self._first_mtu

    @contextlib.contextmanager
    def _netlink(self, step: str) -> Iterator[Any]:
        from pyroute2 import IPRoute, NetlinkError  # type: ignore[import-untyped]  # slow to import

        try:
            with IPRoute() as netlink:
                yield netlink
        except (NetlinkError, OSError) as error:
            number = error.args[0]
            reasons = {
                errno.EPERM: NEEDS_RIGHT,
                errno.EACCES: "IPv6 is disabled on it",
                errno.EEXIST: "the host has that route already, through another interface",
            }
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
            errno.EPERM: NEEDS_RIGHT,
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
