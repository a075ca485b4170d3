#!/usr/bin/env python3
"""Sends numbered datagrams at a steady pace, or checks and counts them where they arrive."""

import argparse
import contextlib
import json
import os
import signal
import socket
import sys
import time
import urllib.request
from collections.abc import Iterator
from pathlib import Path

# From a checkout, this runs even on a Python that has no bncd installed.
sys.path.append(str(Path(__file__).resolve().parent.parent.parent))

from bncd.lab.numbered import NUMBER_BYTES, SMALLEST, TAG_BYTES, Checker, datagram, number_of

LARGEST = 65_507
PATH_PATIENCE = 60.0  # seconds; then a chain that is broken on purpose gets its traffic too


class Sink:
    """Follows the latest source, so that one may be restarted."""

    def __init__(self) -> None:
        self._checker = Checker()
        self._tag = b""

    def take(self, received: bytes) -> None:
        if received[:TAG_BYTES] != self._tag and number_of(received) is not None:
            self._tag = received[:TAG_BYTES]
            self._checker.restart()
        self._checker.take(received)

    def tally(self) -> dict[str, int]:
        checker = self._checker
        return {
            "received": checker.received,
            "missing": checker.missing,
            "repeated": checker.duplicates,
            "damaged": checker.damaged,
        }


def datagrams(size: int) -> Iterator[bytes]:
    while True:
        tag = os.urandom(TAG_BYTES)
        for number in range(1 << 8 * NUMBER_BYTES):
            yield datagram(tag, number, size)


def await_path(node: str) -> None:
    """On a lossy link the first ARP can take seconds, and what is sent meanwhile would count as missing."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    deadline = time.monotonic() + PATH_PATIENCE
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError), direct.open(f"http://{node}/status", timeout=5) as answer:
            if any(tunnel["path"] and tunnel["path"]["reported"] for tunnel in json.load(answer)["tunnels"]):
                return
        time.sleep(0.2)


def send(udp: socket.socket, target: tuple[str, int], per_second: float, size: int) -> None:
    due = time.monotonic()
    for each in datagrams(size):
        udp.sendto(each, target)
        now = time.monotonic()
        due = max(due, now - 0.1) + 1 / per_second  # a stall is not made up for in one burst
        time.sleep(max(0.0, due - now))


def receive(udp: socket.socket, address: tuple[str, int], interval: float) -> None:
    udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
    udp.bind(address)
    udp.settimeout(0.1)
    sink = Sink()
    while True:
        report_at = time.monotonic() + interval
        while time.monotonic() < report_at:
            with contextlib.suppress(TimeoutError):
                sink.take(udp.recv(LARGEST))
        print(json.dumps(sink.tally()), flush=True)


def host_and_port(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    return socket.gethostbyname(host), int(port)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("role", choices=["source", "sink"])
    parser.add_argument("address", metavar="HOST:PORT", help="where the source sends, or the sink listens")
    parser.add_argument("--per-second", type=float, default=200, help="datagrams (default: 200)")
    parser.add_argument("--size", type=int, default=1200, help="bytes (default: 1200)")
    parser.add_argument("--interval", type=float, default=5, help="seconds between reports (default: 5)")
    parser.add_argument(
        "--await-path",
        metavar="HOST:PORT",
        help="a source node's metrics: begin once its destination answers",
    )
    options = parser.parse_args()
    if not (options.per_second > 0 and options.interval > 0 and SMALLEST <= options.size <= LARGEST):
        parser.error(f"the pace and interval must be positive, and the size {SMALLEST} to {LARGEST}")

    # A container's first process ignores any signal that it has no handler for.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    try:
        address = host_and_port(options.address)
        with socket.socket(type=socket.SOCK_DGRAM) as udp, contextlib.suppress(KeyboardInterrupt):
            if options.role == "source":
                if options.await_path:
                    await_path(options.await_path)
                send(udp, address, options.per_second, options.size)
            else:
                receive(udp, address, options.interval)
    except (OSError, ValueError) as error:
        sys.exit(f"traffic: {options.address}: {error}")


if __name__ == "__main__":
    main()
