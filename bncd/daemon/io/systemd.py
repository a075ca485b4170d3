"""The notifications of sd_notify(3): readiness, reloading, stopping and the watchdog."""

from __future__ import annotations

import asyncio
import contextlib
import os
import socket
import time

PINGS_PER_TIMEOUT = 3  # so that one late ping does not get the node killed


def notify(*states: str) -> None:
    """Does nothing unless systemd listens, and never fails."""
    path = os.environ.get("NOTIFY_SOCKET", "")
    if not path.startswith(("/", "@")):
        return
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
        sock.setblocking(False)
        sock.sendto("\n".join(states).encode(), "\0" + path[1:] if path[0] == "@" else path)


def notify_reloading() -> None:
    notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")


async def feed_watchdog() -> None:
    """Runs on the packet loop's thread, so the pings stop if that hangs."""
    timeout = os.environ.get("WATCHDOG_USEC", "")
    ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
    while ours and timeout.isdecimal() and int(timeout):
        notify("WATCHDOG=1")
        await asyncio.sleep(int(timeout) / 1e6 / PINGS_PER_TIMEOUT)
