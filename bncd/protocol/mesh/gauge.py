"""A link's figures for the map: its rate with the channel to itself, its loss, and the air that it takes.

On a radio, what a link carries says more of the other senders than of the link, and routes that followed it
would flap under load. So there the rate comes from trains, less the time that the others take meanwhile.
"""

from __future__ import annotations

import math
from collections import defaultdict, deque
from statistics import median_low

from bncd.protocol.config import Priority
from bncd.protocol.context import Context
from bncd.protocol.link.link import Link
from bncd.protocol.link.state import State
from bncd.protocol.mesh.airtime import Airtime
from bncd.protocol.mesh.routes import CLEAR_GAIN
from bncd.protocol.mesh.steadiness import IN_USE_SECONDS, Steadiness
from bncd.protocol.mesh.train import Reading, Stopwatch, Train
from bncd.protocol.mesh.train_schedule import SOON, Signs, TrainSchedule
from bncd.protocol.status import ASSUMED_RATE, LinkState, MappedLink
from bncd.protocol.timers import Action
from bncd.protocol.wire import train

ROUTED_MARGIN = 1.5  # seconds beyond a keepalive, for which a route's status shows that the link is wanted
SMOOTHING_SECONDS = 1.5
PRIORITY_SECONDS = 5.0  # for which a priority outlasts its data, so that spurts are no news

FRAME_SECONDS, LEAST_FRAME_SECONDS = 170e-6, 90e-6  # that Wi-Fi takes for each frame, and that no cable does
FIRST_OVERHEADS, OVERHEADS_KEPT = 3, 5  # readings, of which the median counts
LEAST_AIR, BUSY_AIR = 0.02, 0.3  # less than the first is not worth telling
# A link that sends this much of its pace is held back. Its channel should then be about full.
HELD_BACK, LEAST_FULL, MOST_FULL = 0.7, 0.6, 1.25
TRAIN_SHARE, LONGEST_REST = 0.02, 60.0  # of a link's time, at most; of a member's, on a channel in use


class Gauge:
    def __init__(
        self, context: Context, link: Link, ends: tuple[bytes, bytes], on_change: Action, now: float
    ) -> None:
        """`ends` are the node ids of this member and of its neighbour."""
        self.train: Train | None = None
        self._context, self._link, self._ends, self._on_change = context, link, ends, on_change
        self._steadiness = Steadiness(context, link, on_change, now)
        self._stopwatch, self._schedule = Stopwatch(context, link), TrainSchedule(now)
        # What trains and traffic have shown
        self._measured_with: object = None
        self._rate, self._loss = ASSUMED_RATE, 0.0
        self._host_radio, self._overheads = 0, deque[float](maxlen=OVERHEADS_KEPT)
        # What it carries
        self._sampled_at, self._bytes, self._packets = now, link.bytes_out, link.packets_out
        self._carried = self._packet_rate = 0.0  # a second, smoothed
        self._group_seconds, self._group_air = link.group.air_seconds, 0.0
        self._carried_at = dict.fromkeys(Priority, -math.inf)
        # What the map says
        self._usual_rate, self._channel_air, self._is_radio_back = ASSUMED_RATE, 0.0, False
        self._rivals: list[tuple[float, float]] = []  # each other sender's share of the air, and its rate
        self._rests_until = -math.inf
        link.watch_routes(on_change)
        link.note_air(not self._is_cable)

    def mapped(self, now: float) -> MappedLink:
        link, steadiness = self._link, self._steadiness
        carried = [each for each, moment in self._carried_at.items() if now - moment < PRIORITY_SECONDS]
        return MappedLink(
            state=LinkState.SILENT if steadiness.is_silent else LinkState.SOUND,
            rate=self._rate,
            loss=self._loss,
            delay=link.estimate.delay,
            is_measured=self._measured_with is not None,
            is_metered=link.config.metered,
            fading=steadiness.fading(now),
            radio=self._radio,
            air=self._air,
            priority=min(carried, default=Priority.NORMAL) if self._is_on_air else Priority.NORMAL,
            recent_loss_in=link.reporter.estimator.recent_loss,
        )

    def is_in_use(self, now: float) -> bool:
        return now - self._link.data_sent_at < IN_USE_SECONDS

    def is_routed(self, now: float) -> bool:
        """Whether a route takes the link, if only to stand by."""
        link = self._link
        return now - link.routed_at < link.config.keepalive + ROUTED_MARGIN or self.is_in_use(now)

    def close(self) -> None:
        self._steadiness.close()
        self._link.give_way([])
        if self.train:
            self.train.stop()

    def on_frame(self, kind: int, body: bytes, waited: float, now: float) -> None:
        """Raises MalformedError."""
        if kind == train.TRAIN:
            self._stopwatch.on_frame(body, waited, now)
        elif self.train:
            self.train.on_timing(train.Timing.unpack(body), now)

    def holds_back_trains(self, now: float) -> bool:
        """Whether the member's other links must wait: a train runs, or has lately taken air from traffic."""
        return self.train is not None or (self._channel_air > BUSY_AIR and now < self._rests_until)

    def wants_train(self, now: float, *, is_likely: bool) -> bool:
        """`is_likely` says that routes will probably take the link, even if none does yet."""
        link = self._link
        if link.config.metered or link.state is not State.ANSWERING or not link.is_heard:
            return False
        keepalive, is_in_use = link.config.keepalive, self.is_in_use(now)
        stands_by = self.is_routed(now) and not is_in_use
        if now < self._rests_until or not (is_in_use or stands_by or is_likely or self._schedule.has_fallen):
            return False
        if self._conditions != self._measured_with:
            return True
        if is_in_use and not self._is_on_air:  # its traffic tells
            return False
        return self._schedule.is_due(
            keepalive, now, is_in_use=is_in_use, stands_by=stands_by, is_beside_traffic=self._channel_air > 0
        )

    def start_train(self, now: float) -> None:
        is_known = self._conditions == self._measured_with
        rate = self._rate if is_known else None
        tiny_bursts = int(len(self._overheads) < OVERHEADS_KEPT) if is_known else FIRST_OVERHEADS
        self.train = Train(self._context, self._link, rate, tiny_bursts, self._end_train, now)

    def sample(self, airtime: Airtime, now: float) -> None:
        """Follows what traffic has shown since the last call. Call it about once a second."""
        link, elapsed = self._link, max(now - self._sampled_at, 1e-3)
        carried = (link.bytes_out - self._bytes) / elapsed
        packets = (link.packets_out - self._packets) / elapsed
        has_carried = link.data_sent_at > self._sampled_at
        self._sampled_at, self._bytes, self._packets = now, link.bytes_out, link.packets_out
        gain = 1 - math.exp(-elapsed / SMOOTHING_SECONDS)
        if has_carried:
            self._carried_at |= {link.scheduler.main_priority: now} if link.scheduler.flows else {}
            if link.state is State.ANSWERING:
                self._follow_traffic(carried, gain, now)
        is_busy = has_carried or now - link.reporter.data_at < elapsed  # trains and keepalives do not count
        self._carried += math.sqrt(gain) * (is_busy * carried - self._carried)
        self._packet_rate += math.sqrt(gain) * (is_busy * packets - self._packet_rate)
        group_air, self._group_seconds = (
            (link.group.air_seconds - self._group_seconds) / elapsed,
            link.group.air_seconds,
        )
        self._group_air += math.sqrt(gain) * (group_air - self._group_air)
        self._read_map(airtime, has_carried and carried > HELD_BACK * link.estimate.rate, now)
        shares = (
            [airtime.allowance(*self._ends, priority) for priority in Priority] if self._is_on_air else []
        )
        link.give_way([share * self._rate for share in shares])
        link.note_air(not self._is_cable)
        if self._measured_with is not None:
            link.note_mapped_rate(self._rate)
        if link.group.broadcaster:
            rate = self._usual_rate if self._measured_with is None else self._rate
            link.group.note_channel(rate, [airtime.left(*self._ends, priority) for priority in Priority])

    @property
    def _radio(self) -> int:
        is_like_one = bool(self._overheads) and median_low(self._overheads) > LEAST_FRAME_SECONDS
        return self._host_radio or int(is_like_one)

    @property
    def _is_on_air(self) -> bool:
        return bool(self._radio) or self._is_radio_back

    @property
    def _is_cable(self) -> bool:
        """Whether nothing speaks for a radio. One that passed for a cable would hold up its channel."""
        overheads = self._overheads
        return len(overheads) > 1 and max(overheads) <= LEAST_FRAME_SECONDS and not self._is_on_air

    @property
    def _worth(self) -> float:
        return self._rate * (1 - self._loss)

    @property
    def _conditions(self) -> object:
        """The address, cap and packet size. A measurement holds only while they stay the same."""
        link = self._link
        return link.route and link.route.remote, link.config.rate, link.estimate.frame_bytes

    @property
    def _air(self) -> float:
        full = self._link.estimate.frame_bytes + self._link.packet_overhead
        frame_seconds = min(FRAME_SECONDS, full / self._rate / 2)
        air = self._carried / self._rate + (self._packet_rate - self._carried / full) * frame_seconds
        air += self._group_air
        return min(air, 1.0) if self._is_on_air and air >= LEAST_AIR else 0.0

    def _follow_traffic(self, carried: float, gain: float, now: float) -> None:
        link = self._link
        self._loss += gain * (link.estimate.loss - self._loss)
        # The link's own rate is only a pace to try next, unless it holds the traffic back.
        if self._is_on_air or link.limit(now) == "none":
            self._rate += gain * max(carried - self._rate, 0.0)
        else:
            self._rate += gain * (link.estimate.rate - self._rate)
        if self._measured_with is not None:
            self._schedule.on_traffic(self._worth, now)

    def _read_map(self, airtime: Airtime, is_held_back: bool, now: float) -> None:
        back = airtime.topology.link(*self._ends[::-1])
        self._usual_rate, self._is_radio_back = airtime.topology.usual_rate, bool(back and back.radio)
        air, carried = defaultdict[bytes, float](float), defaultdict[bytes, float](float)
        for node, _, link in airtime.senders(*self._ends):
            air[node] += link.air
            carried[node] += link.air * link.rate
        self._channel_air = sum(air.values())
        here = self._ends[0]  # whose other packets wait behind a burst, and do not come between
        self._rivals = [(air[node], carried[node] / air[node]) for node in air if node != here and air[node]]
        if self._is_on_air:
            is_odd = is_held_back and not LEAST_FULL < self._channel_air < MOST_FULL
            odd_air = max(self._channel_air, LEAST_AIR) if is_odd else 0.0
            self._schedule.on_signs(Signs(odd_air, back.rate if back and back.is_measured else 0.0), now)

    def _end_train(self, now: float) -> None:
        assert self.train
        reading, rest = self.train.reading, min(self.train.seconds / TRAIN_SHARE, LONGEST_REST)
        self.train, self._rests_until = None, now + (rest if reading else rest + SOON)
        if reading:
            self._take(reading, now)
        self._on_change(now)

    def _take(self, reading: Reading, now: float) -> None:
        link, is_first = self._link, self._conditions != self._measured_with
        if is_first:
            self._measured_with, self._schedule = self._conditions, TrainSchedule(now)
            self._host_radio = self._context.radio_of(link.route) if link.route else 0
            self._overheads.clear()
        self._overheads += reading.overheads
        if not self.is_in_use(now):
            self._loss += (1.0 if is_first else 0.5) * (reading.loss - self._loss)
        # Senders that the map does not show yet make a radio seem slow, so the better of two trains counts.
        rate, is_second = self._rate_alone(reading, is_first), not self._schedule.is_confirmed
        may_be_radio = self._is_on_air or (is_first and bool(self._overheads))
        is_doubtful = may_be_radio and not is_second and (is_first or rate * CLEAR_GAIN < self._rate)
        self._rate = max(rate, self._rate) if is_second else rate
        self._schedule.on_train(self._worth, now, is_doubtful=is_doubtful)
        if not self._is_on_air:
            link.start_from(self._rate)

    def _rate_alone(self, reading: Reading, is_first: bool) -> float:
        """Takes the others' time off a reading. Stations take turns, so each adds a packet at most."""
        size, seconds = reading.packet_bytes, reading.packet_seconds
        others = sum(min(size / rate, air * seconds) for air, rate in self._rivals)
        if not is_first and abs(seconds - others - size / self._rate) <= others / 2 + reading.error:
            return self._rate
        likely_least = size / (self._schedule.best_worth or self._usual_rate)
        return size / max(seconds - others, min(seconds, likely_least))
