"""Measures a link with a few bursts of back-to-back packets, which its far end times.

The gap between two full packets is the link's time for one, with any retries of a radio. Tiny packets follow
each other at once on a cable. On a radio each must still win the channel and be acknowledged.
"""

from __future__ import annotations

import math
from statistics import fmean, median_low
from typing import NamedTuple

from bncd.protocol.context import Context
from bncd.protocol.link.link import Link
from bncd.protocol.link.rate import LEAST_RATE
from bncd.protocol.timers import Action
from bncd.protocol.wire import train
from bncd.protocol.wire.train import Timing

BURSTS, FEWEST_PACKETS, MOST_PACKETS = 4, 5, 12  # the most that a short queue holds
TINY_PACKETS = 16
# A burst should last this long, beyond the ticks of the far end. A slow link gets smaller packets.
SHORTEST_SPAN, LONGEST_SPAN = 0.006, 0.06
RESOLUTION = 1e-4  # seconds; a burst that seems shorter came all at once
FIRST_BYTES, GROWTH = 300, 12  # of a burst; the slowest link carries the first in a quarter of a second
SETTLED = 0.7  # a burst counts unless it shows that its packets should have been this much larger
# Seconds of the link's time: for a train that only checks a figure, for the first, and on a lossy link.
LONGEST_CHECK, LONGEST_TRAIN, LONGEST_LOSSY_TRAIN = 0.06, 0.15, 0.8
AGREEMENT = 0.15  # a check ends with its first burst, if that is this near to the figure
NOTABLE_LOSS, LOSSY_PACKETS = 0.05, 96  # it takes so many to tell a loss of 10% from one of 45% in bursts
OUTLIER = 1.4  # a burst that is this far from the median met another sender, or a busy host
PAUSES = 0.01, 0.18  # between bursts, at random, so that members which start together take turns
ANSWER_TIMEOUT = 1.5
NEARBY = 0.004  # one way; over a longer link, jitter would pass for the gaps of a radio


class Reading(NamedTuple):
    packet_bytes: int
    packet_seconds: float  # with all that others sent meanwhile
    error: float  # of those seconds, since a busy node reads only once a tick
    loss: float
    overheads: list[float]  # the seconds that each tiny packet took beyond its bytes, by burst


class Train:
    def __init__(
        self, context: Context, link: Link, rate: float | None, tiny_bursts: int, on_done: Action, now: float
    ) -> None:
        """`rate` is the last that was found. Without one the train starts small, and is thorough."""
        self.reading: Reading | None = None  # once it is done, unless nothing arrived
        self.seconds = 0.0  # that it has taken of the link
        self._link, self._rng, self._on_done = link, context.rng, on_done
        self._known_rate, self._rate = rate, rate or FIRST_BYTES / LONGEST_SPAN
        self._most_bytes = math.inf if rate else FIRST_BYTES
        self._tiny_bursts = tiny_bursts
        self._serial = context.rng.getrandbits(8)
        self._count = self._size = self._sent = self._lost = self._timed_size = 0
        self._tick, self._is_tiny, self._is_awaited = 0.0, False, False
        self._byte_times: list[float] = []
        self._overheads: list[float] = []
        self._question, self._timeout = context.timers.new(self._ask), context.timers.new(self._finish)
        self._pause(now)

    def stop(self) -> None:
        self._link.outbox.withdraw(train.TRAIN)
        self._question.stop()
        self._timeout.stop()

    def on_timing(self, timing: Timing, now: float) -> None:
        if timing.serial != self._serial or not self._is_awaited:
            return
        self._is_awaited, self._tick = False, timing.tick
        self._timeout.stop()
        if not self._count:
            self._send(now)
            return
        self._sent += self._count
        self._lost += max(self._count - timing.arrived, 0)
        if timing.gaps and self._is_tiny:
            self._overheads.append(timing.span / timing.gaps - self._size * min(self._byte_times))
        elif timing.gaps:
            self._learn(max(timing.span, RESOLUTION) / timing.gaps / self._size)
        self.seconds += self._count * self._size / self._rate
        self._tiny_bursts -= self._is_tiny
        self._is_tiny = self._has_rate and self._tiny_bursts > 0 and self._link.estimate.delay < NEARBY
        if (self._has_rate and not self._is_tiny) or self._sent >= 2 * LOSSY_PACKETS:
            self._finish(now)
        else:
            self._pause(now)

    @property
    def _has_rate(self) -> bool:
        times = self._byte_times
        if not times:
            return False
        if self._known_rate:
            agrees = abs(times[0] * self._known_rate - 1) < AGREEMENT and not self._lost
            return agrees or len(times) >= BURSTS or self.seconds > LONGEST_CHECK
        if self._lost > NOTABLE_LOSS * self._sent and self._sent < LOSSY_PACKETS:
            return self.seconds > LONGEST_LOSSY_TRAIN
        return len(times) >= BURSTS or self.seconds > LONGEST_TRAIN

    def _learn(self, byte_time: float) -> None:
        self._rate = min(
            max(1 / byte_time, LEAST_RATE), self._link.config.cap(self._link.config.mtu) or math.inf
        )
        self._most_bytes = GROWTH * self._count * self._size
        if self._size >= SETTLED * self._plan()[1]:
            self._byte_times.append(1 / self._rate)
            self._timed_size = self._size

    def _plan(self) -> tuple[int, int]:
        """Returns the next burst's number of packets, and their size in IP bytes."""
        overhead, rate = self._link.packet_overhead, self._rate
        least, full = overhead + train.LEAST_FRAME, overhead + self._link.estimate.frame_bytes
        if self._is_tiny:
            return TINY_PACKETS, least
        count = MOST_PACKETS if self._lost else 1 + round(rate * (SHORTEST_SPAN + 2 * self._tick) / full)
        most_bytes = min(rate * LONGEST_SPAN, self._most_bytes)
        count = min(max(count, FEWEST_PACKETS), MOST_PACKETS, max(int(most_bytes / least), 2))
        return count, min(max(int(most_bytes / count), least), full)

    def _pause(self, now: float) -> None:
        """Waits, and then asks about an empty burst: a real one into a fade would hold up the whole radio."""
        self._serial, self._count = (self._serial + 1) % 256, 0
        self._question.set(now + self._rng.uniform(*PAUSES))

    def _send(self, now: float) -> None:
        link, self._serial = self._link, (self._serial + 1) % 256
        self._count, self._size = self._plan()
        size = self._size - link.packet_overhead
        link.send_burst([train.pack_padding(self._serial, place, size) for place in range(self._count)], now)
        # The question must not overtake the burst on a link that reorders.
        self._question.set(now + self._count * self._size / self._rate + link.estimate.delay)

    def _ask(self, now: float) -> None:
        self._is_awaited = True
        self._link.outbox.put(train.TRAIN, train.pack_question(self._serial), now)
        self._timeout.set(now + ANSWER_TIMEOUT + 4 * self._link.estimate.round_seconds)

    def _finish(self, now: float) -> None:
        self.stop()
        if self._byte_times:
            size, byte_time = self._timed_size, _usual(self._byte_times)
            error = self._tick / MOST_PACKETS
            self.reading = Reading(size, size * byte_time, error, self._lost / self._sent, self._overheads)
        self._on_done(now)


def _usual(times: list[float]) -> float:
    """The mean, with outliers drawn in. The median alone would miss a weak radio's long runs of retries."""
    middle = median_low(times)
    return fmean(min(max(each, middle / OUTLIER), middle * OUTLIER) for each in times)


class Stopwatch:
    """Times the bursts that come over one link."""

    def __init__(self, context: Context, link: Link) -> None:
        self._link, self._ticker = link, context.ticker
        self._serial = -1
        self._arrivals: dict[int, float] = {}  # by place in the burst

    def on_frame(self, body: bytes, waited: float, now: float) -> None:
        """Raises MalformedError."""
        serial, place = train.unpack_place(body)
        if serial != self._serial:
            self._serial, self._arrivals = serial, {}
        if place != train.QUESTION:
            self._arrivals[place] = now - waited
            return
        # A burst follows the answer about an empty one.
        timeout = 0.0 if self._arrivals else ANSWER_TIMEOUT + self._link.estimate.round_seconds
        self._ticker.time_arrivals(self, now + timeout, now)
        places, moments = self._arrivals.keys() or [0], self._arrivals.values() or [now]
        gaps, span = max(places) - min(places), max(moments) - min(moments)
        timing = Timing(serial, len(self._arrivals), gaps, span, self._ticker.tick)
        self._link.outbox.put(train.TIMING, timing.pack(), now)
