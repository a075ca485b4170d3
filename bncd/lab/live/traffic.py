"""The application at both ends of a chain: it sends numbered datagrams and checks every byte that arrives."""

from __future__ import annotations

import math
import random
import time
from array import array

from bncd.lab.live.emulator import Emulator, port_of, send

DATAGRAM_BYTES = 1200
NUMBER_BYTES = 4
PATTERNS = 65521  # a prime, so that no counter's wrap can swap two datagrams unnoticed


class Traffic:
    def __init__(self, emulator: Emulator, seed: int) -> None:
        self._emulator = emulator
        self._noise = random.Random(seed).randbytes(PATTERNS + DATAGRAM_BYTES)
        self._socket = emulator.open_socket(self._check)
        self.port = port_of(self._socket)
        self.sent_at = array("d")
        self.delays: dict[int, float] = {}  # of each datagram that has arrived intact, by number
        self.damaged = 0
        self.duplicates = 0
        self._planned = 0

    @property
    def all_arrived(self) -> bool:
        return len(self.delays) == self._planned

    def start(self, port: int, bytes_per_second: float, seconds: float) -> None:
        """Sends to `port` at an even pace, for as long as the emulator runs."""
        gap = DATAGRAM_BYTES / bytes_per_second
        self._planned = math.ceil(seconds / gap)
        start = time.monotonic()

        def send_next() -> None:
            number = len(self.sent_at)
            self.sent_at.append(time.monotonic())
            send(self._socket, self._datagram(number), port)
            if number + 1 < self._planned:
                self._emulator.call_at(start + (number + 1) * gap, send_next)

        self._emulator.call_at(start, send_next)

    def _datagram(self, number: int) -> bytes:
        start = number % PATTERNS
        return number.to_bytes(NUMBER_BYTES) + self._noise[start : start + DATAGRAM_BYTES - NUMBER_BYTES]

    def _check(self, datagram: bytes, _sender: int) -> None:
        number = int.from_bytes(datagram[:NUMBER_BYTES])
        if number >= len(self.sent_at) or datagram != self._datagram(number):
            self.damaged += 1
        elif number in self.delays:
            self.duplicates += 1
        else:
            self.delays[number] = time.monotonic() - self.sent_at[number]
