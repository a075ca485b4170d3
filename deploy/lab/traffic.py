#!/usr/bin/env python3
"""Sends numbered, checksummed datagrams at a steady pace, or counts them where they arrive."""

import argparse
import contextlib
import itertools
import json
import os
import signal
import socket
import struct
import sys
import time
import zlib
from dataclasses import asdict, dataclass

CHECKSUM = struct.Struct("!I")
HEADER = struct.Struct("!8sQ")  # the sender's run, and the datagram's number in it
SMALLEST = CHECKSUM.size + HEADER.size
LARGEST = 65_507
MEMORY = 1 << 16  # how far back a late datagram is told from a repeated one


@dataclass
class Tally:
    received: int = 0
    missing: int = 0  # counted from the first to arrive, so a sink may start late
    repeated: int = 0
    damaged: int = 0


class Sink:
    def __init__(self) -> None:
        self.tally = Tally()
        self._run = b""
        self._first = self._newest = 0
        self._seen = 0  # bit n: the datagram n before the newest has arrived

    def take(self, datagram: bytes) -> None:
        checksum, body = datagram[: CHECKSUM.size], datagram[CHECKSUM.size :]
        if len(datagram) < SMALLEST or checksum != CHECKSUM.pack(zlib.crc32(body)):
            self.tally.damaged += 1
            return
        run, number = HEADER.unpack_from(body)
        if run != self._run:
            self._run, self._first, self._newest, self._seen = run, number, number - 1, 0
        if number > self._newest:
            step = number - self._newest
            self.tally.missing += step
            self._seen = (self._seen << min(step, MEMORY)) & ((1 << MEMORY) - 1)
            self._newest = number
        age = self._newest - number
        if age >= MEMORY or self._seen >> age & 1:
            self.tally.repeated += 1
            return
        self._seen |= 1 << age
        self.tally.received += 1
        if number >= self._first:
            self.tally.missing -= 1


def make_datagram(run: bytes, number: int, size: int) -> bytes:
    body = HEADER.pack(run, number) + os.urandom(size - SMALLEST)
    return CHECKSUM.pack(zlib.crc32(body)) + body


def send(udp: socket.socket, target: tuple[str, int], per_second: float, size: int) -> None:
    run = os.urandom(8)
    due = time.monotonic()
    for number in itertools.count():
        udp.sendto(make_datagram(run, number, size), target)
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
        print(json.dumps(asdict(sink.tally)), flush=True)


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
    options = parser.parse_args()
    if not (options.per_second > 0 and options.interval > 0 and SMALLEST <= options.size <= LARGEST):
        parser.error(f"the pace and interval must be positive, and the size {SMALLEST} to {LARGEST}")

    # A container's first process ignores any signal that it has no handler for.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    try:
        address = host_and_port(options.address)
        with socket.socket(type=socket.SOCK_DGRAM) as udp, contextlib.suppress(KeyboardInterrupt):
            if options.role == "source":
                send(udp, address, options.per_second, options.size)
            else:
                receive(udp, address, options.interval)
    except (OSError, ValueError) as error:
        sys.exit(f"traffic: {options.address}: {error}")


if __name__ == "__main__":
    main()
