"""Frames that state how things stand, such as acknowledgements. Only the newest of a subject is sent.

It goes as often as the link's loss needs, so that it crosses many bad hops. Where it can, it rides in a
packet that leaves anyway, and only an urgent one gets further packets of its own.
"""

from __future__ import annotations

import math
from collections.abc import Hashable

from bncd.channel import Channel
from bncd.protocol.context import Context
from bncd.protocol.link.timers import Timer, Timers
from bncd.protocol.status import Drop

MAX_SUBJECTS = 1024  # two for each flow that a node may hold
RISK, MOST_COPIES = 0.1, 6  # that all copies are lost; a newer frame then serves as well
RIDES = 3  # more for each further copy, where they cost no packet
NEARLY_NEVER = 1e-9  # keeps a logarithm finite
SPACING = 0.03  # a little over the longest that a lossy link puts a report off


class RepeatedFrames:
    def __init__(self, context: Context, timers: Timers) -> None:
        self._context, self._timers = context, timers
        self._latest: dict[Hashable, bytes] = {}
        self._copies_left: dict[Hashable, int] = {}
        self._sent_at = -math.inf
        self._copies, self._least_spacing = 1, 0.0
        self._own_packets: dict[Hashable, int] = {}  # how many more of its copies may not wait for a ride

    def pace(self, copies: int, least_spacing: float) -> None:
        """`least_spacing` is how seldom a thin link can afford a packet for these frames."""
        self._copies, self._least_spacing = copies, least_spacing

    def put(self, subject: Hashable, frame: bytes, now: float, *, is_urgent: bool) -> None:
        if self._latest.get(subject) == frame:  # one of the previous hop's copies
            return
        self._latest.pop(subject, None)
        self._latest[subject], self._copies_left[subject] = frame, self._copies + RIDES * (self._copies - 1)
        self._own_packets[subject] = self._copies if is_urgent else 1
        if len(self._latest) > MAX_SUBJECTS:
            oldest = next(iter(self._latest))
            del self._latest[oldest]
            self._abandon(oldest, Drop.QUEUE_FULL)
        timers = self._timers
        has_ride = timers[Timer.REPORT] < now + SPACING
        due = max(now + SPACING if has_ride else now, self._sent_at + self._least_spacing)
        timers.set(Timer.REPEATS, min(due, timers[Timer.REPEATS]))

    def take(self, room: int, now: float) -> bytes:
        """A copy of each that fits. Those left out come first the next time."""
        waiting, frames, is_left_out = self._copies_left, b"", False
        if not waiting:
            return frames
        for subject in list(waiting):
            if len(frames) + len(self._latest[subject]) > room:
                is_left_out = True
                continue
            frames += self._latest[subject]
            if (left := waiting.pop(subject) - 1) > 0:
                waiting[subject] = left
            if (left := self._own_packets.pop(subject, 0) - 1) > 0:
                self._own_packets[subject] = left
        self._sent_at = now
        spacing = max(0.0 if is_left_out else SPACING, self._least_spacing)
        self._timers.set(Timer.REPEATS, now + spacing if self._own_packets else math.inf)
        return frames

    def take_alone(self, room: int, now: float) -> bytes:
        """For a packet of their own. One that no longer fits any, since the MTU has shrunk, is dropped."""
        for subject in [each for each in self._copies_left if len(self._latest[each]) > room]:
            self._abandon(subject, Drop.TOO_BIG)
        self._timers.stop(Timer.REPEATS)
        return self.take(room, now)

    def _abandon(self, subject: Hashable, reason: Drop) -> None:
        self._copies_left.pop(subject, None)
        if self._own_packets.pop(subject, 0):
            self._context.drop(reason)


def copies_needed(channel: Channel) -> int:
    return min(1 + math.ceil(repeats_needed(channel, RISK)), MOST_COPIES)


def repeats_needed(channel: Channel, risk: float) -> float:
    """How many packets must follow one, for the chance that a burst takes them all to fall to `risk`."""
    if channel.loss <= risk:
        return 0.0
    lost_again = min(max(1 - 1 / channel.burst, NEARLY_NEVER), 1 - NEARLY_NEVER)
    return math.log(risk / channel.loss, lost_again)
