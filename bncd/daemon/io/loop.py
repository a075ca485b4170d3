"""The packet loop: read what has come, poll the node once, send, deliver, and sleep until its deadline."""

from __future__ import annotations

import asyncio
import os
import select
from collections.abc import Callable
from time import monotonic

from bncd.daemon.io.timer import Timer
from bncd.daemon.io.udp import MAX_DATAGRAM_BYTES, READ_BOUND
from bncd.protocol.config import Route
from bncd.protocol.node import Node
from bncd.protocol.status import Output

__all__ = ["READ_BOUND", "Pump", "Reader"]

STALL_SECONDS = 1.0  # a wake-up this late means that the process was stopped
DISCARD_BOUND = 50_000  # more than a socket's buffer holds, yet an end if a flood refills it

Reader = Callable[[float], int]  # given the time, reads at most READ_BOUND packets and says how many


class Pump:
    """Drives a node. The sockets share an epoll of their own, which the event loop watches as one.

    That lets a tick find the ready ones in one call, and keeps them from uvloop, which stops
    watching a socket for good once it has an ICMP error.
    """

    def __init__(
        self,
        node: Node,
        send: Callable[[list[tuple[bytes, Route]]], None],
        dispatch: Callable[[Output, float], None],
        fail: Callable[[Exception], None],
    ) -> None:
        self.feeders: list[Callable[[float], None]] = []  # called before each poll
        self.stalls = 0
        self.stale_packets = 0
        self._node, self._send, self._dispatch, self._fail = node, send, dispatch, fail
        self._readers: dict[int, Reader] = {}
        self._sockets = select.epoll()
        self._timer = Timer()
        self._alarm = monotonic()
        self._ticking = False

        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._timer.descriptor, self._wake_up)
        self._loop.add_reader(self._sockets.fileno(), self._wake_up)

    def watch(self, descriptor: int, read: Reader) -> None:
        self._sockets.register(descriptor, select.EPOLLIN)
        self._readers[descriptor] = read

    def unwatch(self, descriptor: int) -> None:
        if self._readers.pop(descriptor, None):
            self._sockets.unregister(descriptor)

    def wake(self) -> None:
        """Poll the node soon. The first call starts the loop."""
        if self._sockets.closed:  # a thread's job may end after the node has
            return
        if not self._ticking:
            self._alarm = min(self._alarm, monotonic())
            self._timer.set(self._alarm)

    def close(self) -> None:
        self._loop.remove_reader(self._timer.descriptor)
        self._loop.remove_reader(self._sockets.fileno())
        self._timer.close()
        self._sockets.close()

    def _wake_up(self) -> None:
        try:
            self._serve(monotonic())
        except Exception as error:
            self._fail(error)

    def _serve(self, now: float) -> None:
        node, readers = self._node, self._readers
        if now - self._alarm > STALL_SECONDS:
            self._discard_stale()

        if self._ticking and len(readers) == 1:  # a busy relay: no need to ask which socket is ready
            (only,) = readers.values()
            only(now)
        else:
            for descriptor, _ in self._sockets.poll(0, READ_BOUND):
                if read := readers.get(descriptor):  # an earlier reader may have closed it
                    read(now)
        for feed in self.feeders:
            feed(now)

        output = node.poll(now)
        self._send([(packet, route) for run, route in output.packets for packet in run])
        if node.ticking != self._ticking:
            self._ticking = node.ticking
            if node.ticking:
                self._loop.remove_reader(self._sockets.fileno())
            else:
                self._loop.add_reader(self._sockets.fileno(), self._wake_up)

        # An early alarm costs a whole wake-up, so the timer follows the deadline both ways.
        alarm = node.deadline
        if alarm != self._alarm or alarm <= now:
            self._alarm = max(alarm, now)
            self._timer.set(alarm)
        if output.deliveries or output.notices:
            self._dispatch(output, now)

    def _discard_stale(self) -> None:
        """What waited while the process was stopped is too old to deliver, and would leave as a burst."""
        self.stalls += 1
        for descriptor in self._readers:
            for _ in range(DISCARD_BOUND):
                try:
                    os.read(descriptor, MAX_DATAGRAM_BYTES)
                except BlockingIOError:
                    break
                except OSError:  # an ICMP error, with packets behind it
                    continue
                self.stale_packets += 1
