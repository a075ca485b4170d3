"""Limits what a process that holds keys can give away: its memory, and root's rights."""

from __future__ import annotations

import contextlib
import ctypes
import logging
import os
import re
import resource
import socket
from collections.abc import Iterator
from enum import IntFlag
from pathlib import Path

from bncd.daemon.io.udp import BUFFER_BYTES
from bncd.daemon.settings.setup import Setup

# Linux's numbers.
_PR_SET_DUMPABLE, _PR_CAPBSET_READ, _PR_CAPBSET_DROP, _PR_SET_NO_NEW_PRIVS = 4, 23, 24, 38
_CAPABILITY_VERSION_3 = 0x20080522
_CAPABILITY_BITS = 64
_FIRST_UNPRIVILEGED_PORT = Path("/proc/sys/net/ipv4/ip_unprivileged_port_start")

_LIBC = ctypes.CDLL(None, use_errno=True)
_Header = ctypes.c_uint32 * 2  # the version, and the thread: 0 is the caller
_Sets = ctypes.c_uint32 * 6  # effective, permitted and inheritable: their low halves, then their high ones

log = logging.getLogger("bncd")


class Capability(IntFlag):
    DAC_OVERRIDE = 1 << 1
    DAC_READ_SEARCH = 1 << 2
    SETPCAP = 1 << 8
    NET_BIND_SERVICE = 1 << 10
    NET_ADMIN = 1 << 12
    NET_RAW = 1 << 13
    LEASE = 1 << 28


def forbid_core_dumps() -> None:
    """Call it before a key is read. It also keeps the user's other processes out of this one's memory."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    _prctl(_PR_SET_DUMPABLE, 0)  # the limit alone does not stop a core that is piped to a crash handler


def give_up_rights(setup: Setup, *, may_change: bool = False) -> None:
    """Keep those of root's capabilities that the setup needs, or with `may_change` that any setup can need.

    Call it before any thread starts, since each thread has capabilities of its own. A process that is not
    root's keeps what it has, which somebody granted on purpose.
    """
    try:
        _prctl(_PR_SET_NO_NEW_PRIVS, 1)
        if os.geteuid() == 0:
            _keep_only(_needed(setup, may_change))
    except OSError as error:
        log.warning("cannot give up the rights that bncd does not need: %s", error.strerror)


def _needed(setup: Setup, may_change: bool) -> Capability:
    tunnels, (recording_folder, _) = setup.tunnels.values(), setup.recording
    needed = Capability.DAC_READ_SEARCH  # the keys, and bncd's own modules, may lie in a user's home
    if may_change or recording_folder or setup.state_dir or any(tunnel.inbox for tunnel in tunnels):
        needed |= Capability.DAC_OVERRIDE
    if setup.hosts_file:  # root's own /etc/hosts needs neither
        needed |= Capability.DAC_OVERRIDE | Capability.LEASE
    if may_change or setup.fwmark or any(tunnel.tun for tunnel in tunnels) or _are_buffers_capped():
        needed |= Capability.NET_ADMIN
    if may_change or any(0 < port < _first_unprivileged_port() for port in _ports(setup)):
        needed |= Capability.NET_BIND_SERVICE
    splits = any(tunnel.tun and tunnel.tcp == "split" for tunnel in tunnels)
    if may_change or splits or any(link.interface for link in setup.config.peers.values()):
        needed |= _to_bind_to_an_interface()
    return needed


def _ports(setup: Setup) -> Iterator[int]:
    addresses = [setup.listen, setup.metrics]
    for tunnel in setup.tunnels.values():
        addresses += tunnel.entrance, tunnel.origin, tunnel.tcp_entrance
    return (address.port for address in addresses if address)


def _first_unprivileged_port() -> int:
    with contextlib.suppress(OSError):
        return int(_FIRST_UNPRIVILEGED_PORT.read_text())
    return 1024


def _are_buffers_capped() -> bool:
    """Whether a socket gets its full buffers only by force. The kernel reports twice what it has granted."""
    options = socket.SO_RCVBUF, socket.SO_SNDBUF
    with socket.socket(type=socket.SOCK_DGRAM) as probe:
        for option in options:
            probe.setsockopt(socket.SOL_SOCKET, option, BUFFER_BYTES)
        return any(probe.getsockopt(socket.SOL_SOCKET, option) // 2 < BUFFER_BYTES for option in options)


def _to_bind_to_an_interface() -> Capability:
    version = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
    return Capability.NET_RAW if version < (5, 7) else Capability(0)


def _keep_only(needed: Capability) -> None:
    header, sets = _Header(_CAPABILITY_VERSION_3, 0), _Sets()
    _check(_LIBC.capget(header, sets))
    held = sets[1] | sets[4] << 32
    if not held & Capability.DAC_READ_SEARCH:  # Docker's root has only the wider one
        needed |= Capability.DAC_OVERRIDE
    kept = held & int(needed)
    if kept == held:  # a sandbox that has done the job may forbid the calls
        return
    if held & Capability.SETPCAP:  # without it, no_new_privs alone keeps a program from regaining the rest
        for number in range(_CAPABILITY_BITS):
            if not kept >> number & 1 and _LIBC.prctl(_PR_CAPBSET_READ, ctypes.c_ulong(number)) == 1:
                _prctl(_PR_CAPBSET_DROP, number)
    _check(_LIBC.capset(header, _Sets(kept, kept)))


def _prctl(option: int, value: int) -> None:
    _check(_LIBC.prctl(option, *map(ctypes.c_ulong, (value, 0, 0, 0))))


def _check(result: int) -> None:
    if result < 0:
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number))
