"""Stands in a link on loopback, and notes when each data packet arrives."""

import socket
import struct
import threading
from contextlib import ExitStack
from itertools import pairwise

from bncd.daemon.io.udp import BUFFER_BYTES
from bncd.lab.machine import LOOPBACK, POLL_SECONDS

SO_TIMESTAMPNS, TIMESPEC = 35, struct.Struct("ll")
LEAST_DATA_BYTES = 1000


class Tap(ExitStack):
    """What a node sends to `self.port` goes on to the given one. The times are the kernel's."""

    def __init__(self, port):
        super().__init__()
        self._far, self._near = (LOOPBACK, port), None
        self._arrivals = []
        self._socket = self.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        self._socket.bind((LOOPBACK, 0))
        self._socket.settimeout(POLL_SECONDS)
        self._socket.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, BUFFER_BYTES)
        self.port = self._socket.getsockname()[1]
        self._closing = threading.Event()
        thread = threading.Thread(target=self._pass_on)
        thread.start()
        self.callback(thread.join)
        self.callback(self._closing.set)

    def take_gaps(self):
        """The seconds between the packets that have come since the last call, the shortest first."""
        arrivals, self._arrivals = self._arrivals, []
        return sorted((later - earlier) / 1e9 for earlier, later in pairwise(arrivals))

    def _pass_on(self):
        while not self._closing.is_set():
            try:
                packet, stamps, _, sender = self._socket.recvmsg(2048, 64)
            except TimeoutError:
                continue
            if sender != self._far:
                self._near = sender
                if stamps and len(packet) > LEAST_DATA_BYTES:
                    seconds, nanoseconds = TIMESPEC.unpack(stamps[0][2])
                    self._arrivals.append(seconds * 10**9 + nanoseconds)
            self._socket.sendto(packet, self._near if sender == self._far else self._far)
