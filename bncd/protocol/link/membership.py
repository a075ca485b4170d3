"""A link's part in the group frames of its segment."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from bncd.protocol.config import Priority
from bncd.protocol.link.broadcaster import Broadcaster
from bncd.protocol.status import ASSUMED_RATE
from bncd.protocol.wire.group import GroupReport

ReportWatcher = Callable[[GroupReport, float], None]


class Membership:
    def __init__(self) -> None:
        self.broadcaster: Broadcaster | None = None  # of its segment, unless group frames are turned off
        self.unicast_rate = ASSUMED_RATE  # of its own packets, with the channel to itself
        self.air_left: Sequence[float] = [1.0 for _ in Priority]  # the share that more urgent senders leave
        self.frames_in = self.frames_out = 0  # the second counts those that stood in for its own packets
        self.air_seconds = 0.0  # its equal part of what those took
        self.sent_at = -math.inf
        # By segment and the flow's label. If the link changes segments, a flow briefly has two groups.
        self._watchers: dict[tuple[Broadcaster | None, bytes], ReportWatcher] = {}

    def is_too_slow_for(self, neighbours: int) -> bool:
        """Whether a group frame has proven to take more air than a packet on each of so many such links."""
        return self.broadcaster is not None and self.broadcaster.is_slower_than(
            neighbours / self.unicast_rate
        )

    def join(self, broadcaster: Broadcaster | None) -> None:
        self.broadcaster = broadcaster

    def note_channel(self, unicast_rate: float, air_left: Sequence[float]) -> None:
        self.unicast_rate, self.air_left = unicast_rate, air_left

    def count_in(self, frames: int) -> None:
        self.frames_in += frames

    def count_out(self, frames: int, air_seconds: float, now: float) -> None:
        self.frames_out += frames
        self.air_seconds += air_seconds
        self.sent_at = now

    def watch(self, broadcaster: Broadcaster, label: bytes, watcher: ReportWatcher) -> None:
        self._watchers[broadcaster, label] = watcher

    def unwatch(self, broadcaster: Broadcaster, label: bytes) -> None:
        del self._watchers[broadcaster, label]

    def on_report(self, report: GroupReport, now: float) -> None:
        if watcher := self._watchers.get((self.broadcaster, report.label)):
            watcher(report, now)
