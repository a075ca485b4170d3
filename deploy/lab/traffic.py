#!/usr/bin/env python3
"""Sends numbered datagrams at a steady pace, or checks, counts and times them where they arrive."""

import argparse
import contextlib
import json
import math
import os
import signal
import socket
import struct
import sys
import time
import urllib.request
import zlib
from collections.abc import Iterator
from pathlib import Path

# From a checkout, this runs even on a Python that has no bncd installed.
sys.path.append(str(Path(__file__).resolve().parent.parent.parent))

from bncd.lab.numbered import NUMBER_BYTES, SMALLEST, TAG_BYTES, Checker, datagram, number_of

LARGEST = 65_507
PATH_PATIENCE = 60.0  # seconds; then a chain that is broken on purpose gets its traffic too

# After the numbered part: the source's wall clock and pace, and a checksum of the two.
STAMP, CHECKSUM = struct.Struct(">df"), struct.Struct(">I")
STAMP_BYTES = STAMP.size + CHECKSUM.size
USUAL_SILENCE = 1.0  # seconds; a repair or a busy machine can hold datagrams up for this long


def stamped(tag: bytes, number: int, size: int, sent_at: float, per_second: float) -> bytes:
    """A datagram that has no room for a stamp goes without."""
    if size < SMALLEST + STAMP_BYTES:
        return datagram(tag, number, size)
    stamp = STAMP.pack(sent_at, per_second)
    return datagram(tag, number, size - STAMP_BYTES) + stamp + CHECKSUM.pack(zlib.crc32(stamp))


def read_stamp(received: bytes) -> tuple[float, float] | None:
    stamp, checksum = received[-STAMP_BYTES : -CHECKSUM.size], received[-CHECKSUM.size :]
    is_stamped = len(received) >= SMALLEST + STAMP_BYTES and checksum == CHECKSUM.pack(zlib.crc32(stamp))
    return STAMP.unpack(stamp) if is_stamped else None


class Sink:
    """Follows the latest source, so that one may be restarted."""

    def __init__(self) -> None:
        self._checker = Checker()
        self._tag = b""
        self._per_second: float | None = None
        self._last_arrival = time.monotonic()
        self._delays: list[float] = []  # since the last report

    def take(self, received: bytes) -> None:
        stamp = read_stamp(received)
        numbered = received[:-STAMP_BYTES] if stamp else received
        if numbered[:TAG_BYTES] != self._tag and number_of(numbered) is not None:
            self._tag = numbered[:TAG_BYTES]
            self._checker.restart()
        if self._checker.take(numbered) is None:
            return
        self._last_arrival = time.monotonic()
        if stamp:
            sent_at, self._per_second = stamp
            self._delays.append(time.time() - sent_at)

    def tally(self) -> dict[str, int]:
        checker = self._checker
        return {
            "received": checker.received,
            "missing": checker.missing,
            "repeated": checker.duplicates,
            "damaged": checker.damaged,
        }

    def report(self) -> dict[str, float | None]:
        """The counts since the start, and the delays since the last report."""
        silence = time.monotonic() - self._last_arrival
        delays, self._delays = sorted(self._delays), []
        report = self.tally() | {"missing": self._missing(silence), "silent_seconds": round(silence, 1)}
        for name, share in ("delay_p50_seconds", 0.5), ("delay_p99_seconds", 0.99):
            report[name] = round(delays[int(share * len(delays))], 4) if delays else None
        return report

    def _missing(self, silence: float) -> int | None:
        """No gap shows while nothing arrives, so the source's pace stands in. None is not known."""
        if self._checker.received and silence <= USUAL_SILENCE:
            return self._checker.missing
        if self._per_second is None:
            return None
        return self._checker.missing + math.floor((silence - USUAL_SILENCE) * self._per_second)


def datagrams(size: int, per_second: float) -> Iterator[bytes]:
    while True:
        tag = os.urandom(TAG_BYTES)
        for number in range(1 << 8 * NUMBER_BYTES):
            yield stamped(tag, number, size, time.time(), per_second)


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
    for each in datagrams(size, per_second):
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
        print(json.dumps(sink.report()), flush=True)


def host_and_port(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    return socket.gethostbyname(host), int(port)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("role", choices=["source", "sink"])
    parser.add_argument("address", metavar="HOST:PORT", help="where the source sends, or the sink listens")
    parser.add_argument(
        "--per-second", type=float, default=200, help="datagrams; 0 sends none (default: 200)"
    )
    parser.add_argument("--size", type=int, default=1200, help="bytes (default: 1200)")
    parser.add_argument("--interval", type=float, default=5, help="seconds between reports (default: 5)")
    parser.add_argument(
        "--await-path",
        metavar="HOST:PORT",
        help="a source node's metrics: begin once its destination answers",
    )
    options = parser.parse_args()
    if not (options.per_second >= 0 and options.interval > 0 and SMALLEST <= options.size <= LARGEST):
        parser.error(
            f"the pace must be 0 or more, the interval positive, and the size {SMALLEST} to {LARGEST}"
        )

    if options.role == "source" and not options.per_second:
        return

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
