"""Paces a node's group frames on one segment. Their flows take turns, within one pace and one window."""

from __future__ import annotations

import math
from collections.abc import Hashable
from functools import partial
from statistics import median, median_low
from typing import Protocol

from bncd.protocol.config import Route
from bncd.protocol.context import Context
from bncd.protocol.link.interfaces import Scheduled
from bncd.protocol.link.pacer import Pacer
from bncd.protocol.link.scheduler import Scheduler
from bncd.protocol.timers import Action
from bncd.protocol.wire import PACKET_OVERHEAD

BURSTS_KEPT = 4  # the second fastest counts: other senders slow a burst, and a late reader speeds one up
LEAST_WINDOW = 8  # frames
MARGIN = 0.06  # seconds, for hosts that wake late; the windows of a few links together are as long
GAP_SECONDS = 0.5  # in which a long gap between reports is forgotten


class Medium(Protocol):
    """What group frames need of a host's interface."""

    @property
    def group_route(self) -> Route:
        """A packet that is sent there reaches every neighbour that listens."""

    def listen(self, is_wanted: bool) -> None:
        """Starts or stops handing the node its neighbours' group frames."""


class Broadcaster:
    def __init__(self, context: Context, medium: Medium, now: float) -> None:
        self.medium = medium
        self.overhead = medium.group_route.header_bytes + PACKET_OVERHEAD
        self.byte_time = 0.0  # the air that each IP byte of a full frame takes; 0 until it is measured
        self.frames = 0
        self.is_punctual = False
        self._wake: Action = partial(context.awake.__setitem__, self)
        self.scheduler = Scheduler[Scheduled](self._wake)
        self._context, self._pacer = context, Pacer(now)
        self._departed = 0  # frames that are known to have left the radio's queue
        self._reported_at, self._longest_gap, self._report_wait = now, 0.0, 0.0
        self._bursts: dict[Hashable, dict[Hashable, float]] = {}  # the byte time that each neighbour found

    def enter_window(self, count: int) -> range:
        """Returns the numbers of so many data frames, which leave now."""
        self.frames += count
        return range(self.frames - count + 1, self.frames + 1)

    def on_report(self, frames: int, now: float) -> None:
        """A neighbour has heard the frame of this number."""
        gap, self._reported_at = now - self._reported_at, now
        self._longest_gap = max(self._longest_gap * math.exp(-gap / GAP_SECONDS), min(gap, self._report_wait))
        self.note_departed(frames)

    def note_departed(self, frames: int) -> None:
        if frames > self._departed:
            self._departed = frames
            self._wake(0.0)

    def note_timing(self, burst: Hashable, neighbour: Hashable, byte_time: float) -> None:
        self._bursts.setdefault(burst, {})[neighbour] = byte_time
        if len(self._bursts) > BURSTS_KEPT:
            del self._bursts[next(iter(self._bursts))]
        self.byte_time = median_low([median(timings.values()) for timings in self._bursts.values()])

    def is_slower_than(self, byte_time: float) -> bool:
        """Whether several bursts agree on that. One alone may have met another sender."""
        return len(self._bursts) > 1 and self.byte_time > byte_time

    def configure(self, report_wait: float, full_bytes: int) -> None:
        self._report_wait = report_wait
        self._pacer.set_rate(1 / self.byte_time, None, full_bytes)

    def poll(self, now: float, tick: float) -> None:
        pacer = self._pacer
        ahead = tick if pacer.slot < tick else 0.0
        free_at = pacer.wake(now)
        while self._may_send and free_at - ahead <= now:
            _, run = self.scheduler.next_run(now - (free_at - ahead), now)
            free_at += run[-1]
        pacer.sleep(free_at, self._may_send)
        self.is_punctual = not ahead
        if self._may_send:
            self._context.awake[self] = free_at - ahead
        else:
            del self._context.awake[self]

    @property
    def _may_send(self) -> bool:
        """The window lasts from one report to the next, so that data waits here and not in the radio."""
        in_flight = self.frames - self._departed
        has_room = in_flight < LEAST_WINDOW or in_flight * self._pacer.slot < self._longest_gap + MARGIN
        return has_room and bool(self.scheduler.active)
