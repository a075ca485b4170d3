"""Sends and receives an experiment's traffic, and records each datagram's moment.

All nodes run on one kernel and read one clock, so the records give true one-way delays.
"""

from __future__ import annotations

import socket
import struct
import time
from contextlib import suppress
from pathlib import Path
from threading import Event

from bncd.lab.numbered import SMALLEST, TAG_BYTES, Checker, datagram
from bncd.lab.testbed.experiment import Traffic
from bncd.lab.testbed.folder import POLL_SECONDS

# The seconds since the start, and a sent datagram's size or a received one's number.
RECORD = struct.Struct("<dI")
RECEIVE_BUFFER_BYTES = 1 << 22
LARGEST = 1 << 16


def send(traffic: Traffic, start: float, record: Path, stop: Event) -> float:
    """Returns the most that it fell behind, in seconds."""
    tag, lag = traffic.index.to_bytes(TAG_BYTES), 0.0
    with socket.socket(type=socket.SOCK_DGRAM) as udp, record.open("wb") as file:
        for number, (offset, size) in enumerate(traffic.offer()):
            due = start + traffic.start + offset
            if stop.wait(max(due - time.monotonic(), 0)):
                break
            now = time.monotonic()
            udp.sendto(datagram(tag, number, size), traffic.entrance)
            file.write(RECORD.pack(now - start, max(size, SMALLEST)))
            lag = max(lag, now - due)
    return lag


class Sink:
    """It listens from the moment that it is made, so nothing arrives before it."""

    def __init__(self, traffic: Traffic) -> None:
        self._udp = socket.socket(type=socket.SOCK_DGRAM)
        self._udp.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, RECEIVE_BUFFER_BYTES)
        self._udp.settimeout(POLL_SECONDS)
        self._udp.bind(traffic.sink)

    def receive(self, start: float, record: Path, stop: Event) -> dict[str, int]:
        """Records what is intact and new, and returns the counts of what was not."""
        checker = Checker()
        with self._udp, record.open("wb") as file:
            while not stop.is_set():
                with suppress(TimeoutError):
                    received = self._udp.recv(LARGEST)
                    now = time.monotonic()
                    if (number := checker.take(received)) is not None:
                        file.write(RECORD.pack(now - start, number))
        return {"repeated": checker.duplicates, "damaged": checker.damaged}
