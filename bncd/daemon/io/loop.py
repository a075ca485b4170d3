"""The packet loop: read what has come, poll the node once, send, deliver, and sleep until its deadline.

A wake-up finds the caches cold, so its cost follows the amount of code that it runs. Keep `_serve` short.
"""

from __future__ import annotations

import asyncio
import math
import os
import select
from collections.abc import Callable, Mapping
from typing import NamedTuple

from bncd.daemon.io import _native
from bncd.daemon.io.backlog import Backlog, hand_over
from bncd.daemon.io.clock import clock
from bncd.protocol.config import Route
from bncd.protocol.node import Node
from bncd.protocol.status import Delivery, Notice

FEW_SOURCES = 3  # reading an empty socket costs about as much as asking epoll, so this many are all read
MAX_READY_SOURCES = 128  # in one wake-up; epoll gives the others their turn in the next
LATE_SECONDS = 0.03  # past a few ticks and time slices; from here on it pays to ask when each packet came
STALL_SECONDS = 1.0  # a wake-up this late means that the process was stopped

Reader = Callable[[float], bool]  # given the time, reads a bounded amount and says whether more may wait
Feeder = Callable[[float], None]
Sender = Callable[[list[bytes], Route, bool], None]


class Outlets(NamedTuple):
    """Where the node's output goes."""

    senders: Mapping[Route, Sender]
    deliver: Callable[[Delivery, float], None]
    notify: Callable[[Notice], None]
    fail: Callable[[Exception], None]


class _Source(NamedTuple):
    read: Reader
    read_errors: Callable[[], object] | None
    backlog: Backlog | None


class PacketLoop:
    """Drives a node. The sockets share an epoll of their own, which the event loop watches as one.

    That lets a tick ignore them all at once, and keeps them from uvloop, which stops watching a socket for
    good once it has an ICMP error. The timer is a timerfd, since uvloop's own round to a millisecond.
    """

    def __init__(self, node: Node, outlets: Outlets) -> None:
        self.stalls = 0
        self.stale_packets = 0
        self._node = node
        self._senders, self._deliver, self._notify, self._fail = outlets
        self._sources: dict[int, _Source] = {}
        self._few_readers: list[Reader] = []  # all of them, or none if there are many
        self._feeders: list[Feeder] = []
        self._epoll = select.epoll()
        self._timer = _native.create_timer()
        self._alarm = math.inf
        self._read_at = clock()
        self._ticking = False

        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._timer, self._serve)
        self._loop.add_reader(self._epoll.fileno(), self._serve)

    def watch(
        self,
        descriptor: int,
        read: Reader,
        read_errors: Callable[[], object] | None = None,
        backlog: Backlog | None = None,
    ) -> None:
        """`read` may be called when nothing waits. `read_errors` empties a socket's queue of errors."""
        self._epoll.register(descriptor, select.EPOLLIN)
        self._sources[descriptor] = _Source(read, read_errors, backlog)
        self._list_readers()

    def unwatch(self, descriptor: int) -> None:
        if self._sources.pop(descriptor, None):
            self._epoll.unregister(descriptor)
            self._list_readers()

    def add_feeder(self, feed: Feeder) -> None:
        """Have it called before each poll."""
        self._feeders.append(feed)

    def remove_feeder(self, feed: Feeder) -> None:
        self._feeders.remove(feed)

    def wake(self) -> None:
        """Poll the node soon. The first call starts the loop."""
        if not self._ticking and not self._epoll.closed:  # a thread's job may end after the node has
            self._alarm = min(self._alarm, clock())
            _native.set_timer(self._timer, self._alarm)

    def catch_up(self) -> float:
        """If the loop is overdue, hand over what has waited, with its true age. Returns the time."""
        now = clock()
        if now - self._alarm > LATE_SECONDS:
            self.stalls += now - self._alarm > STALL_SECONDS
            ready = self._epoll.poll(0, len(self._sources) + 1)  # of thousands of clients, few have any
            backlogs = [backlog for descriptor, _ in ready if (backlog := self._sources[descriptor].backlog)]
            self.stale_packets += hand_over(backlogs, self._read_at, now)
            self._read_at = self._alarm = now  # the timer has rung, and stays readable
        return clock()

    def close(self) -> None:
        self._loop.remove_reader(self._timer)
        self._loop.remove_reader(self._epoll.fileno())
        os.close(self._timer)
        self._epoll.close()

    def _serve(self) -> None:
        try:
            node, now = self._node, clock()
            if now - self._alarm > LATE_SECONDS:
                now = self.catch_up()
            self._read_at = now

            behind = False
            if self._ticking and self._few_readers:
                for read in self._few_readers:
                    behind |= read(now)
            else:
                behind = self._read_ready(now)
            for feed in self._feeders:
                feed(now)

            bursts, deliveries, notices = node.poll(now)
            if bursts and node.paces_exactly:
                node.note_departure(now, clock())
            for packets, route, together in bursts:
                self._senders[route](packets, route, together)
            if node.ticking != self._ticking:
                self._set_ticking(node.ticking)

            # An early alarm costs a whole wake-up, so the timer follows the deadline both ways. One that has
            # rung brings the loop straight back, after the event loop has served HTTP and signals.
            alarm = now if behind or node.deadline < now else node.deadline
            if alarm != self._alarm and (alarm > now or self._alarm > now):
                _native.set_timer(self._timer, alarm)
            self._alarm = alarm

            for delivery in deliveries:
                self._deliver(delivery, now)
            for notice in notices:
                self._notify(notice)
        except Exception as error:
            self._fail(error)

    def _read_ready(self, now: float) -> bool:
        ready = self._epoll.poll(0, MAX_READY_SOURCES)
        behind = len(ready) == MAX_READY_SOURCES
        for descriptor, events in ready:
            read, read_errors, _ = self._sources[descriptor]
            if events & select.EPOLLERR and read_errors:
                read_errors()
            behind |= read(now)
        return behind

    def _list_readers(self) -> None:
        few = len(self._sources) <= FEW_SOURCES
        self._few_readers = [source.read for source in self._sources.values()] if few else []

    def _set_ticking(self, ticking: bool) -> None:
        """Under heavy traffic, packets wait for the node's deadline and wake nothing."""
        self._ticking = ticking
        if ticking:
            self._loop.remove_reader(self._epoll.fileno())
        else:
            self._loop.add_reader(self._epoll.fileno(), self._serve)
