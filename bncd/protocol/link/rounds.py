"""Sums a link's reports up into rounds, which is the grain at which its rate is controlled."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Collection
from itertools import takewhile
from typing import NamedTuple

from bncd.coding.serial import unwrap

SHORTEST_ROUND = 0.05  # Wi-Fi and LTE hand packets over in gathers of up to about half of this
JITTER_GAIN = 1 / 16  # RTP's
RECENT_ROUNDS = 3  # more are too slow to follow a mobile link, and fewer too noisy under netem
FEWEST_PACKETS = 4  # fewer cannot tell a queue from one late packet


class Sample(NamedTuple):
    """The packet that a report names. The totals run up to it."""

    sent_at: float
    sent_packets: int
    sent_bytes: int
    arrived_us: int  # by the peer's clock; it wraps, as does the next
    arrived_bytes: int
    queue: float


class Round(NamedTuple):
    """What was measured over one round. Rates are IP bytes a second."""

    began: float  # when its first packet left
    seconds: float
    packets: int
    sent: float
    served: float  # how fast the link got through the packets, whatever it then lost
    arriving: float  # the share of them that arrived
    queue: float  # the least of any packet
    jitter: float  # how much the queue differed from one report to the next

    @property
    def bytes(self) -> float:
        return self.sent * self.seconds

    @property
    def queued(self) -> float:
        """How many of the sender's packets the queue held, by Little's law."""
        return self.queue * self.packets / self.seconds


class RoundMeter:
    def __init__(self) -> None:
        self._last_queue = self._jitter = 0.0
        self.restart()

    def restart(self) -> None:
        """Drops the round that is under way."""
        self.has_measured = False
        self._start: Sample | None = None
        self._least_queue = math.inf

    def add(self, end: Sample, round_trip: float) -> Round | None:
        start = self._start = self._start or end
        self._least_queue = min(self._least_queue, end.queue)
        self._jitter += JITTER_GAIN * (min(abs(end.queue - self._last_queue), SHORTEST_ROUND) - self._jitter)
        self._last_queue = end.queue
        seconds, packets = end.sent_at - start.sent_at, end.sent_packets - start.sent_packets
        peer_seconds = unwrap(end.arrived_us - start.arrived_us, 0) / 1e6
        # A queue that grows stretches a round at the peer, and must not delay its own discovery.
        if max(seconds, peer_seconds) < max(SHORTEST_ROUND, round_trip) or packets < FEWEST_PACKETS:
            return None
        queue, self._start, self._least_queue = self._least_queue, end, math.inf
        if seconds <= 0 or peer_seconds <= 0:
            return None
        self.has_measured = True
        size = end.sent_bytes - start.sent_bytes
        arriving = min(max(unwrap(end.arrived_bytes - start.arrived_bytes, 0) / size, 0.0), 1.0)
        return Round(
            start.sent_at,
            seconds,
            packets,
            size / seconds,
            size / peer_seconds,
            arriving,
            queue,
            self._jitter,
        )


class RecentRounds:
    """The last few rounds together, since one alone is too noisy to set a rate by."""

    def __init__(self) -> None:
        self._rounds: deque[Round] = deque(maxlen=RECENT_ROUNDS)

    def add(self, latest: Round) -> None:
        self._rounds.append(latest)

    @property
    def sent(self) -> float:
        return mean_rate(self._rounds)

    def served(self, least_queue: float = -math.inf) -> float:
        """Returns the rate served in the last round, and in those just before it that had this much queue."""
        rounds = self._queued(least_queue)
        return sum([each.bytes for each in rounds]) / sum([each.bytes / each.served for each in rounds])

    def delivered(self, least_queue: float) -> float:
        """Returns the best rate of arrival in the same rounds, since a burst of loss can take most of one."""
        return max([min(each.sent, each.served) * each.arriving for each in self._queued(least_queue)])

    def _queued(self, least_queue: float) -> list[Round]:
        latest, *earlier = reversed(self._rounds)
        return [latest, *takewhile(lambda each: each.queue > least_queue, earlier)]


def mean_rate(rounds: Collection[Round]) -> float:
    return sum([each.bytes for each in rounds]) / sum([each.seconds for each in rounds]) if rounds else 0.0


def arriving_share(rounds: Collection[Round]) -> float:
    return sum([each.packets * each.arriving for each in rounds]) / sum([each.packets for each in rounds])
