"""Finds a link's rate. It takes rounds of reports, and gives a rate and a window.

Loss cannot tell a full queue from a bad link, but delay can. While no queue shows, the rate rises ever
faster. While one does, the link serves packets as fast as it can, so the rate follows that: a little over
it or under it, to bring the queue to a small target.

A drain cuts ever deeper, down to half of what the link has been delivering. No queue of this sender's making
outlasts that, so one that does has another cause, and the cuts are undone.

A link that keeps up with a sender shows only what was sent. So a sender with little to send takes no notice
of a queue that holds hardly any of its packets.

    FOLLOWING  --the queue is over its target, or has not been empty for long-->  DRAINING
    DRAINING   --it is down-->                    FOLLOWING
    DRAINING   --it stays, unmoving-->            FOLLOWING  the route has grown longer
    DRAINING   --it stays, and moves-->           COMPETING  it is another sender's, as in Copa
    COMPETING  --it is down-->                    FOLLOWING
    COMPETING  --after a while-->                 DRAINING   to see whether the other is still there
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import NamedTuple

from bncd.protocol.config import MAX_RATE
from bncd.protocol.link.policer import PolicerDetector
from bncd.protocol.link.rounds import FEWEST_PACKETS, SHORTEST_ROUND, RecentRounds, Round
from bncd.protocol.status import Limit

FIRST_RATE = 10e6 / 8  # with no cap; the first window keeps it from flooding a slower link
LEAST_RATE = 1000.0  # the lowest cap that can be set
FIRST_WINDOW, LEAST_WINDOW = 32, 4  # packets
WINDOW_GROWTH, SERVED_FADING = 1.5, 0.98  # over the most that the link has lately served, and at each round

NOISE = 0.005  # of delay, or a tick if that is longer, which is the hosts' doing; a queue is what lies above
# The queue's target is over the usual jitter, and at most twice the aim of Wi-Fi's own queue in Linux.
LEAST_TARGET, MOST_TARGET, TARGET_SHARE = 0.004, 0.035, 1 / 8  # the last is of a hop's time
DEVIATIONS, SWING_GAIN = 4, 1 / 16  # as in TCP's timeout, and in RTP's jitter
DRAIN_SECONDS = 0.6  # in which the queue is to reach its target; half of it costs 3% on a mobile link
# The queue is emptied this often, or the base delay would creep up. So would the rate into a short queue,
# which overflows and grows no more.
EMPTYING_SECONDS, EMPTYING_TRIPS = 1.5, 30
QUEUE_MEMORY = 10.0  # for which a link counts as limited by the last queue
EMPTY = 0.1  # of the target

# Each is a share of the rate, for one round. A steady link then overshoots by about one target.
FIRST_RISE, RISE_GROWTH, MOST_RISE = 0.02, 1.5, 0.5
SWING_RISE = 0.3  # of the link's own swing, where that is more than the first rise
LEAST_CUT, CUT_GROWTH, DEEPEST_CUT = 0.03, 1.25, 0.5
EVENING_PACKETS = 0.1  # more in each round, which evens out the shares of two senders
FORGETTING = 0.05  # each second, while the rate is under its start and is not in use

# Bulk yields, as in LEDBAT++. For a while after any queue it rises so gently that it hardly makes one itself.
# A queue of this many targets is then another's, and gets the deepest cut, which is not taken back.
WARY_SECONDS, FOREIGN_TARGETS = 2.0, 3
# A short queue is its own while the link still serves it this share of the most that it has.
ALONE, LONGEST_OWN_QUEUE = 0.9, MOST_TARGET
FIRST_BULK_RATE = 0.5e6 / 8

IN_USE = 0.5  # a sender that uses less than this share of the rate does not raise it
BUSY = 0.8  # one that uses more than this share is limited by the rate
OWN_PACKETS = 3  # that a sender with little to send must have in a queue, for it to be its own
STALLED = 0.2  # one round in which the link serves less is a stall, which is the window's business
OUTAGE_SECONDS = 1.0  # a round that overruns by this spans a silence, whose loss is no sign of a policer
SLOWING = 1.5  # a link that slows too much for a drain to work lengthens its queue more than this
TRACKING = 0.85  # a link that serves this much of what is sent is keeping up
COMPETING_SECONDS, COMPETING_CUT = 8.0, 0.7  # the cut is CUBIC's
# Packets a round trip, with which that cut takes the same share as Reno's halving does (RFC 9438, 4.3).
COMPETING_GAIN = 3 * (1 - COMPETING_CUT) / (1 + COMPETING_CUT)
CALM_SECONDS = 1.0  # of no queue, which is longer than TCP takes to refill one after its own cut


class Phase(Enum):
    FOLLOWING = auto()
    DRAINING = auto()
    COMPETING = auto()


class Conditions(NamedTuple):
    """What the controller is told besides the rounds."""

    mtu: int
    round_trip: float  # as it is now, with the queue
    least_round_trip: float
    in_flight: int  # bytes
    hop_seconds: float  # the least that any flow has for this link
    lateness: float  # of this host's own wake-ups
    loss: float  # that the link has by itself
    is_backlogged: bool  # more waits than is sent merely to use idle time
    is_bulk: bool  # it carries only bulk, such as files, and yields to others
    tick: float = 0.0  # this much of a queue is only a busy node's way of sending and reading in runs
    is_interactive: bool = False  # it carries sparse traffic, which cannot pass the link's own queue


@dataclass
class _Drain:
    first_rate: float  # that was served before the cuts
    link_rate: float  # that the link is believed to carry, which is more if it kept up with a light sender
    # The best rate of arrival under this queue. One that overflows seems to serve all that is sent, so only
    # this is sure to fit the link.
    delivered: float
    goal: float  # as a share of the target
    least_queue: float
    most_queue: float
    cut: float = 0.0
    floor_since: float = math.inf
    yields: bool = False  # bulk has met another's queue

    def floor(self, latest: Round) -> float:
        """The lowest rate. However little arrives, a lone packet in the queue cannot have made it."""
        lone_packet = min(latest.sent / latest.queued, self.link_rate) if latest.queued else 0.0
        return max(self.delivered, lone_packet) * (1 - DEEPEST_CUT)


class RateController:
    def __init__(self, cap: float | None, rebase: Callable[[float], None]) -> None:
        """`rebase` is called with the part of the queueing delay that has turned out to be a longer route."""
        self.phase = Phase.FOLLOWING
        self.policer = PolicerDetector()
        self.queue = 0.0
        self._cap = cap or math.inf
        self._rate = self._first_rate = cap or FIRST_RATE
        self._rebase = rebase
        self._recent = RecentRounds()
        self._capacity = 0.0  # as the link served packets under a queue
        self._swing = 0.0  # how far the link's own unevenness moves the queue in a round
        self._served_alone = 0.0  # the most that it has served this sender; it fades more slowly
        self.most_served = cap or 0.0  # a cap is believed until the link shows otherwise
        self._rise = MOST_RISE
        self._mtu = 0
        self._drain = _Drain(0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
        self._changed_at = self._competes_until = self._queued_at = -math.inf
        self._empty_at = math.inf
        self._competing_window = 0.0  # bytes
        self._is_stalled = self._queue_is_fresh = False
        self._is_pressing = False  # it sends enough to have had a part in the queue of the last round

    @property
    def rate(self) -> float:
        """What the link can be counted on to carry."""
        return min(self._capacity if self.phase is Phase.DRAINING else self._rate, self.policer.limit)

    @property
    def known_capacity(self) -> float:
        """The rate at which the link last made a queue. It is infinite if the link has since served more."""
        return self._capacity if self._capacity > TRACKING * self.most_served else math.inf

    @property
    def limit(self) -> Limit:
        if self._recent.sent < BUSY * self.rate:
            return "none"
        if self.policer.surviving is not None and self.policer.limit == self.rate:
            return "policer"
        if self._rate == self._cap:
            return "cap"
        return "queue" if self._queue_is_fresh else "none"

    @property
    def is_near_capacity(self) -> bool:
        """Whether a queue or a policer has lately held it down, even if the rate has since run ahead."""
        return self.policer.limit < self._cap or (self._queue_is_fresh and self._rate < self._cap)

    @property
    def is_saturated(self) -> bool:
        """Whether the link is full. This is steadier than `limit`, as the rate keeps probing upwards."""
        return self.limit != "none" or (self.is_near_capacity and self._recent.sent >= IN_USE * self.rate)

    @property
    def is_searching(self) -> bool:
        """Whether the rate is in use and may change, so that prompt reports matter."""
        return self._recent.sent >= IN_USE * self.rate and self._rate < self._cap

    def pace(self, now: float) -> float:
        return min(self._rate, self.policer.ceiling(now))

    def window(self, answer_seconds: float, mtu: int, first: int = FIRST_WINDOW) -> float:
        """The bytes that may be in flight. From `first` packets it grows with what the link serves."""
        seconds = answer_seconds + (self.queue if self.phase is Phase.COMPETING else 0.0)
        proven = max(WINDOW_GROWTH * self.most_served * seconds, first * mtu)
        return max(min(self.rate * seconds, proven), LEAST_WINDOW * mtu)

    def start_gently(self) -> None:
        """Lowers the first rate for bulk data, so that it does not disturb what else shares the link."""
        if self._cap == math.inf and not self._recent.sent:
            self._set(min(self._rate, FIRST_BULK_RATE))

    def start_from(self, measured: float) -> None:
        """Replaces a first rate that is only a guess. A short flow ends before it could find the link's."""
        if self._cap == math.inf and self._rate == self._first_rate and self.policer.limit == math.inf:
            self._set(measured)
            self._first_rate = self._rate

    def set_cap(self, cap: float | None) -> None:
        """Sets the cap. A link that ran at its former cap starts again from the new one."""
        was_capped, self._cap, self._first_rate = self._rate == self._cap, cap or math.inf, cap or FIRST_RATE
        self._set(cap if cap and was_capped else self._rate)

    def on_round(self, latest: Round, link: Conditions, now: float) -> bool:
        """Adjusts the rate after a round. Returns True if that has begun a cut."""
        if link.mtu != self._mtu:  # what was lost for its size says nothing of a rate
            self._mtu, self.policer = link.mtu, PolicerDetector()
        was_stalled = self._is_stalled
        self._is_stalled = latest.served < STALLED * min(latest.sent, self.rate)
        if self._is_stalled and not was_stalled:
            return False
        noise = max(NOISE / 2 if link.is_interactive else NOISE, link.tick)
        earlier_phase, earlier_queue, self.queue = self.phase, self.queue, max(0.0, latest.queue - noise)
        latest = latest._replace(queue=self.queue)
        self._recent.add(latest)
        self.most_served = max(self.most_served * SERVED_FADING, min(latest.served, latest.sent))
        fading = 1 - FORGETTING * min(latest.seconds, 1.0)
        self._served_alone = max(self._served_alone * fading, min(self._recent.served(), self._recent.sent))
        target = self._target(latest, link)
        if min(earlier_queue, latest.queue) > LEAST_TARGET and self._capacity:
            # A queue that overflows seems to serve whatever is sent, which is no swing of the link's.
            surprise = min(abs(latest.served - self._capacity), abs(latest.served - latest.sent))
            swing = min(surprise / self._capacity, 1.0) * SHORTEST_ROUND
            self._swing += SWING_GAIN * (swing - self._swing)
        if not latest.queue or self._empty_at > now:
            self._empty_at = now

        is_lasting = min(earlier_queue, latest.queue) > target + DEVIATIONS * latest.jitter
        self._is_pressing = self._is_busy(latest, link) or (is_lasting and latest.queued > OWN_PACKETS)
        if self.phase is Phase.FOLLOWING:
            self._follow(latest, earlier_queue, target, link, now)
        elif self.phase is Phase.COMPETING:
            self._compete(latest, target, link, now)
        if self.phase is Phase.DRAINING:
            self._go_on_draining(latest, target, link, now)
        self._queue_is_fresh = now - self._queued_at < QUEUE_MEMORY
        is_cap = self._rate == self._cap
        if latest.seconds < FEWEST_PACKETS * link.round_trip + OUTAGE_SECONDS:
            self.policer.on_round(latest, self._rate, now, is_cap=is_cap, is_backlogged=link.is_backlogged)
        return self.phase is Phase.DRAINING and earlier_phase is not Phase.DRAINING

    def _target(self, latest: Round, link: Conditions) -> float:
        """Returns the queueing delay to aim at. A link that serves unevenly needs more to stay busy."""
        swinging = min(
            DEVIATIONS * max(self._swing, latest.jitter) - NOISE, MOST_TARGET, TARGET_SHARE * link.hop_seconds
        )
        # Going by a rate that has been cut, the target would rise to meet a delay that is no queue.
        before_cuts = self._drain.link_rate if self.phase is Phase.DRAINING else 0.0
        packet_seconds = latest.bytes / latest.packets / max(latest.served, self.rate, before_cuts)
        target = max(LEAST_TARGET + packet_seconds, swinging, 2 * latest.jitter)
        return (target / 2 if link.is_bulk or link.is_interactive else target) + link.lateness

    def _served(self, target: float) -> float:
        """Returns the rate served. A short queue may be jitter, so rounds without one then count too."""
        queued = self._recent.served(LEAST_TARGET)
        return queued if self.queue > 2 * target else max(queued, self._recent.served())

    @property
    def _delivered(self) -> float:
        """The rate of arrival under the present queue. A shorter one was that of a faster link."""
        return self._recent.delivered(TRACKING * self.queue)

    def _is_busy(self, latest: Round, link: Conditions) -> bool:
        """Whether data fills the rate, or outruns the link. Reports alone can fill a low rate."""
        sent = min(latest.sent, self._recent.sent)  # a lone burst makes a round that is short and fast
        is_full = sent >= BUSY * self.rate or sent * BUSY > latest.served > STALLED * self.rate
        return is_full and link.hop_seconds < math.inf

    def _follow(
        self, latest: Round, earlier_queue: float, target: float, link: Conditions, now: float
    ) -> None:
        is_busy = self._is_busy(latest, link)
        if is_busy and now - self._empty_at > max(EMPTYING_SECONDS, EMPTYING_TRIPS * link.least_round_trip):
            self._empty_at = now
            self._begin_draining(EMPTY, target)
        elif latest.queue > target and self._is_pressing:
            self._begin_draining(1.0, target)
        elif latest.queue > max(target / 2, LEAST_TARGET) and latest.queued > 1:
            if is_busy and earlier_queue:
                self._capacity, self._rise, self._queued_at = self._served(target), self._first_rise(), now
                # A delay that does not grow may be no queue at all, and only a higher rate can tell.
                least_rate = self._rate * (1 + FIRST_RISE) if latest.queue <= earlier_queue else 0.0
                self._set(max(self._capacity * (1 + (target - latest.queue) / DRAIN_SECONDS), least_rate))
        elif min(latest.sent, self._recent.sent, latest.served) >= IN_USE * self._rate:
            self._raise(latest, link, now)
        elif self._rate < self._first_rate:  # what was learnt long ago fades
            self._set(self._rate * (1 + FORGETTING * min(latest.seconds, 1.0)))

    def _raise(self, latest: Round, link: Conditions, now: float) -> None:
        if link.is_bulk and now - self._queued_at < WARY_SECONDS:
            self._set(self._rate * (1 + LEAST_CUT))
            return
        if link.is_interactive and now - self._queued_at < WARY_SECONDS:  # it then overshoots by little
            self._set(self._rate * (1 + self._first_rise() / 2))
            return
        evening = EVENING_PACKETS * link.mtu / max(latest.seconds, link.round_trip)
        self._set(min(self._rate * (1 + self._rise) + evening, 2 * self.policer.limit))
        self._rise = min(self._rise * RISE_GROWTH, MOST_RISE)

    def _begin_draining(self, goal: float, target: float, cut: float = 0.0) -> None:
        rate = min(self._served(target), self._rate)
        has_kept_up = TRACKING * self._recent.sent < rate < IN_USE * self._rate
        link_rate = self._rate if has_kept_up else rate
        self.phase = Phase.DRAINING
        self._drain = _Drain(rate, link_rate, self._delivered, goal, self.queue, self.queue, cut)

    def _go_on_draining(self, latest: Round, target: float, link: Conditions, now: float) -> None:
        drain, served = self._drain, self._served(target)
        goal = target * drain.goal
        if latest.queue < goal and drain.cut:
            # A link that has kept up with the cuts has shown only what was sent, and not what it can serve.
            proven = max(self._capacity, drain.delivered)
            self._resume(Phase.FOLLOWING, self._rate if drain.yields else proven)
            return
        # Jitter and bursts of loss make some rounds seem slow, and each new beginning would halve the floor.
        has_grown = latest.queue > SLOWING * drain.least_queue + DEVIATIONS * latest.jitter
        is_slower = latest.served < TRACKING * latest.sent or self._delivered < drain.delivered / 2
        if self._is_pressing and has_grown and is_slower:
            self._begin_draining(drain.goal, target)  # anew, since the link has slowed
            drain = self._drain = replace(self._drain, first_rate=drain.first_rate, yields=drain.yields)
        drain.delivered = max(drain.delivered, self._delivered)
        is_falling = latest.queue < drain.least_queue
        drain.least_queue = min(drain.least_queue, latest.queue)
        drain.most_queue = max(drain.most_queue, latest.queue)
        has_outlasted = latest.began - drain.floor_since > link.least_round_trip + drain.most_queue
        if has_outlasted and not is_falling and self._give_up_draining(latest, link, now):
            return
        # What is measured is a round trip old. What is in flight shows if the queue has gone meanwhile.
        queue = min(latest.queue, link.in_flight / served - link.least_round_trip)
        deeper = 0.0 if is_falling else CUT_GROWTH * drain.cut
        drain.cut = min(max((queue - goal) / DRAIN_SECONDS, LEAST_CUT, deeper), DEEPEST_CUT)
        is_own = served >= ALONE * self._served_alone and queue < LONGEST_OWN_QUEUE
        if link.is_bulk and queue > FOREIGN_TARGETS * target and not is_own:
            drain.cut, drain.yields = DEEPEST_CUT, True
        floor = drain.floor(latest)
        self._capacity, self._queued_at = max(served, floor), now  # a sender that falls idle is served little
        self.most_served = min(self.most_served, self._capacity)
        rate = served * (1 - drain.cut)
        if drain.yields:
            rate = min(rate, self._rate)
        if rate <= floor:
            drain.floor_since = min(drain.floor_since, now)
        self._set(floor if drain.floor_since <= now else rate)

    def _give_up_draining(self, latest: Round, link: Conditions, now: float) -> bool:
        """Returns False where the queue is another's, and this sender should leave it the link."""
        drain = self._drain
        # Bulk would rather yield to jitter than miss another sender.
        noise = max(NOISE, link.tick, 0.0 if link.is_bulk else DEVIATIONS * latest.jitter)
        if drain.most_queue - drain.least_queue < LEAST_TARGET + noise:
            self._rebase(drain.least_queue + NOISE)
            self._resume(Phase.FOLLOWING, max(drain.first_rate, drain.link_rate))
        elif not link.is_bulk and latest.queue < link.hop_seconds:
            self._competing_window = drain.first_rate * (link.least_round_trip + drain.most_queue)
            self._competes_until = now + COMPETING_SECONDS
            self._resume(Phase.COMPETING, drain.first_rate)
        return self.phase is not Phase.DRAINING

    def _compete(self, latest: Round, target: float, link: Conditions, now: float) -> None:
        """As in TCP, a window grows a little in each round trip, and is cut when the queue overflows."""
        losses, usual_losses = (1 - latest.arriving) * latest.packets, link.loss * latest.packets
        has_overflowed = losses > usual_losses + DEVIATIONS * math.sqrt(usual_losses) + 0.5
        round_trip = max(link.least_round_trip + latest.queue, LEAST_TARGET)
        if has_overflowed and latest.began >= self._changed_at:
            self._competing_window = max(COMPETING_CUT * self._competing_window, LEAST_WINDOW * link.mtu)
            self._changed_at = now
        elif latest.sent >= IN_USE * self._rate:
            self._competing_window += COMPETING_GAIN * link.mtu * latest.seconds / round_trip
        self._set(self._competing_window / round_trip)

        if latest.queue > target:
            self._queued_at = now
        if now - self._queued_at > CALM_SECONDS:
            self._resume(Phase.FOLLOWING, self._rate)
        elif self._is_pressing and latest.queue > link.hop_seconds:  # data would expire, whoever's it is
            self._begin_draining(1.0, target)
        elif self._is_pressing and now >= self._competes_until:
            self._begin_draining(1.0, target, DEEPEST_CUT)

    def _first_rise(self) -> float:
        return max(FIRST_RISE, SWING_RISE * self._swing / SHORTEST_ROUND)

    def _resume(self, phase: Phase, rate: float) -> None:
        self.phase, self._rise, self._capacity = phase, self._first_rise(), rate
        self._set(rate)

    def _set(self, rate: float) -> None:
        self._rate = min(max(rate, LEAST_RATE), self._cap, MAX_RATE)
        self._capacity = min(self._capacity, self._cap)
