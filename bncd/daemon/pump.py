"""The packet loop: read what has come, poll the node once, send, deliver, and sleep until its deadline."""

from __future__ import annotations

import asyncio
import os
import select
from collections.abc import Callable
from time import monotonic

from bncd.daemon.timer import Timer
from bncd.daemon.udp import MAX_DATAGRAM_BYTES, READ_BOUND
from bncd.protocol.config import Route
from bncd.protocol.node import Node

__all__ = ["READ_BOUND", "Pump", "Reader"]

# A wake-up costs as much as several packets, mostly in cold caches. Under heavy traffic the loop
# therefore stops waking for each packet and each slot, and serves all that is due once a tick.
HEAVY_PACKETS_PER_TICK = 3.5  # read and sent together
REVIEW_SECONDS = 0.25  # long enough that one block's burst is not heavy traffic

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
        dispatch: Callable[[float], None],
        fail: Callable[[Exception], None],
    ) -> None:
        self.feeders: list[Callable[[float], None]] = []  # called before each poll
        self.stalls = 0
        self.stale_packets = 0
        self._node, self._send, self._dispatch, self._fail = node, send, dispatch, fail
        self._readers: dict[int, Reader] = {}
        self._sockets = select.epoll()
        self._timer = Timer()
        self._alarm = self._reviewed = monotonic()
        self._packets = 0  # since the last review
        self._tick = 0.0  # while the traffic is heavy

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
        if not self._tick:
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
        node, readers, packets = self._node, self._readers, self._packets
        if now - self._alarm > STALL_SECONDS:
            self._discard_stale()

        if self._tick and len(readers) == 1:  # a busy relay: no need to ask which socket is ready
            (only,) = readers.values()
            packets += only(now)
        else:
            for descriptor, _ in self._sockets.poll(0, READ_BOUND):
                if read := readers.get(descriptor):  # an earlier reader may have closed it
                    packets += read(now)
        for feed in self.feeders:
            feed(now)

        outgoing = node.poll(now, self._tick)
        self._packets = packets + len(outgoing)
        self._send(outgoing)
        if now - self._reviewed >= REVIEW_SECONDS:
            self._review(now)

        # An early alarm costs a whole wake-up, so the timer follows the deadline both ways.
        alarm = now + self._tick if self._tick else node.deadline
        if alarm != self._alarm or alarm <= now:
            self._alarm = max(alarm, now)
            self._timer.set(alarm)
        if node.deliveries or node.notices:
            self._dispatch(now)

    def _review(self, now: float) -> None:
        tick = self._node.leeway
        heavy = self._packets >= HEAVY_PACKETS_PER_TICK * (now - self._reviewed) / tick
        self._packets, self._reviewed = 0, now
        if heavy and not self._tick:
            self._loop.remove_reader(self._sockets.fileno())
        elif self._tick and not heavy:
            self._loop.add_reader(self._sockets.fileno(), self._wake_up)
        self._tick = tick if heavy else 0.0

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
