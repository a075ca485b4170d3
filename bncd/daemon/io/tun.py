"""A TUN interface: its descriptor, its switches and its MTU."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import os
import socket
import struct
from pathlib import Path

from bncd.daemon.errors import StartError
from bncd.daemon.io.netlink import open_netlink

DEVICE = "/dev/net/tun"

_TUNSETIFF, _TUNGETIFF, _SIOCGIFMTU, _SIOCSIFMTU = 0x400454CA, 0x800454D2, 0x8921, 0x8922
_IFF_TUN, _IFF_NO_PI = 0x0001, 0x1000
_IFREQ, _IFREQ_MTU = struct.Struct("16sH22x"), struct.Struct("16si20x")
NEEDS_RIGHT = "it takes CAP_NET_ADMIN (root, Docker's --cap-add NET_ADMIN, or systemd's AmbientCapabilities)"
_NEEDS_DEVICE = f"it takes {DEVICE} (modprobe tun, Docker's --device, or systemd's DeviceAllow)"

_SWITCHES = {
    ("ipv4", "send_redirects"): 0,
    ("ipv4", "accept_redirects"): 0,
    ("ipv4", "promote_secondaries"): 1,  # or a network's later addresses go with its first
    ("ipv6", "accept_redirects"): 0,
    ("ipv6", "router_solicitations"): 0,
}


class TunDevice:
    """Making it blocks, needs a thread with no event loop, and raises StartError."""

    def __init__(self, name: str, mtu: int) -> None:
        self.name = name
        self.own_mtu: int | None = None  # None while the MTU is the user's
        self._first_mtu = mtu
        with contextlib.ExitStack() as undo:
            self.descriptor = open_tun(name)
            undo.callback(os.close, self.descriptor)
            self._bring_up()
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

    def change_mtu(self, mtu: int) -> None:
        """If someone else has changed it meanwhile, or it cannot be changed, it is theirs from now on."""
        if self.own_mtu and mtu != self.own_mtu:
            self.own_mtu = mtu if _replace_mtu(self.name, self.own_mtu, mtu) else None

    def close(self) -> None:
        os.close(self.descriptor)

    def _bring_up(self) -> None:
        for (family, switch), value in _SWITCHES.items():
            with contextlib.suppress(OSError):  # a container or a service may not write there
                Path("/proc/sys/net", family, "conf", self.name, switch).write_text(str(value))
        try:
            with open_netlink() as netlink:
                self.own_mtu = self._first_mtu if netlink.bring_up(self.name, self._first_mtu) else None
        except OSError as error:
            reason = NEEDS_RIGHT if error.errno == errno.EPERM else error.strerror
            raise StartError(f"cannot bring up the interface {self.name}: {reason}") from error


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
