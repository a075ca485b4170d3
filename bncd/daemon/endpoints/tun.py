"""The endpoint behind --tun: each IP packet of a TUN interface is one message."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import os
import socket
import struct
from concurrent.futures import ThreadPoolExecutor
from ipaddress import IPv4Interface, IPv6Interface

from bncd.daemon.endpoints.endpoint import Endpoint, Kind, Port, StartError
from bncd.daemon.endpoints.ip import MTUS, fitting_mtu, lane_of
from bncd.daemon.io.loop import READ_BOUND

DEVICE = "/dev/net/tun"
MAX_PACKET_BYTES = 65_535  # in case the user raises the MTU

_TUNSETIFF, _SIOCGIFMTU, _SIOCSIFMTU = 0x400454CA, 0x8921, 0x8922
_IFF_TUN, _IFF_NO_PI = 0x0001, 0x1000
_IFREQ, _IFREQ_MTU = struct.Struct("16sH22x"), struct.Struct("16si20x")
_IFF_UP = 0x1
_IFA_F_NODAD = 0x02  # there is nobody to clash with, and the address works at once
_PREFIX = bytes([Kind.IP])
_NEEDS_RIGHT = "it takes CAP_NET_ADMIN (root, Docker's --cap-add NET_ADMIN, or systemd's AmbientCapabilities)"
_NEEDS_DEVICE = f"it takes {DEVICE} (modprobe tun, Docker's --device, or systemd's DeviceAllow)"

Address = IPv4Interface | IPv6Interface


class TunEndpoint(Endpoint):
    kind = Kind.IP

    def __init__(self, port: Port, name: str, addresses: tuple[Address, ...], starts: bool) -> None:
        super().__init__(port)
        self._name, self._starts = name, starts
        self._failure: StartError | None = None
        self._descriptor = open_tun(name)
        mtu = fitting_mtu(MTUS[0], port.easy_bytes())
        try:
            # pyroute2 runs an event loop of its own, which it cannot do on this thread.
            with ThreadPoolExecutor(1) as thread:
                brought_up = thread.submit(_configure, name, addresses, mtu).result()
        except BaseException:
            os.close(self._descriptor)
            raise
        self._mtu = mtu if brought_up else None  # None once the MTU is the user's
        self._reading = True
        port.watch(self._descriptor, self._read)

    def deliver(self, flow: int, message: bytes, now: float) -> None:
        try:
            os.write(self._descriptor, message[1:])
        except OSError as error:
            # The kernel refuses what is not IP, and everything while the interface is down.
            self.port.drops["malformed" if error.errno == errno.EINVAL else "no_route"] += 1

    def tidy(self, now: float) -> None:
        if self._failure is not None:
            raise self._failure
        if self._mtu and (fitting := fitting_mtu(self._mtu, self.port.easy_bytes())) != self._mtu:
            self._mtu = fitting if _replace_mtu(self._name, self._mtu, fitting) else None

    def stop_accepting(self) -> None:
        if self._reading:
            self._reading = False
            self.port.unwatch(self._descriptor)

    def close(self) -> None:
        self.stop_accepting()
        os.close(self._descriptor)

    def _read(self, now: float) -> int:
        flows = [] if self._starts else self.port.flows()
        for count in range(READ_BOUND):
            try:
                packet = os.read(self._descriptor, MAX_PACKET_BYTES)
            except BlockingIOError:
                return count
            except OSError:
                self._failure = StartError(f"the interface {self._name} was removed")
                self.stop_accepting()
                return count
            message, lane = _PREFIX + packet, lane_of(packet)
            if self._starts:
                self.port.submit(message, now, lane)
            elif not (flows and self.port.reply(flows[0], message, now, lane)):
                self.port.drops["no_client"] += 1
        return READ_BOUND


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


def _configure(name: str, addresses: tuple[Address, ...], mtu: int) -> bool:
    """True if it was down. Only what differs is changed, so one that root has prepared needs no rights."""
    from pyroute2 import IPRoute, NetlinkError  # type: ignore[import-untyped]  # slow to import

    step = "bring up"
    try:
        with IPRoute() as netlink:
            (link,) = netlink.link("get", ifname=name)
            index, was_down = link["index"], not link["flags"] & _IFF_UP
            if was_down:
                netlink.link("set", index=index, mtu=mtu, state="up")
            present = {(each.get("address"), each["prefixlen"]) for each in netlink.get_addr(index=index)}
            for address in addresses:
                host, length = str(address.ip), address.network.prefixlen
                if (host, length) not in present:
                    step = f"give {address} to"
                    netlink.addr("add", index=index, address=host, prefixlen=length, flags=_IFA_F_NODAD)
    except (NetlinkError, OSError) as error:
        number = error.args[0]
        reasons = {errno.EPERM: _NEEDS_RIGHT, errno.EACCES: "IPv6 is disabled on it"}
        reason = reasons.get(number, os.strerror(number))
        raise StartError(f"cannot {step} the interface {name}: {reason}") from error
    return was_down
