"""When to ask a peer for a report: when one is overdue, and to keep an idle link alive.

Unlike QUIC's, this timeout does not double. A probe is usually lost to the link and not to congestion, and
doubling raised the median delay of sparse traffic on four harsh hops from 50 to 210 ms.
"""

from __future__ import annotations

import math

from bncd.protocol.link.sent import SentPackets

KEEPALIVE = 1.0  # holds a NAT's mapping open, and shows a dead link before data needs it
OVERDUE = 1.25  # times the usual wait for an answer
GRANULARITY = 0.005  # what two busy hosts add to that, and the least time between probes
BACKOFF = 1 / 12  # of the silence so far, so a dead link gets few probes and a burst of loss gets many
SLOWEST_WITH_DATA, SLOWEST = 0.1, 0.5  # bounds on how long a link that has come back goes unnoticed
PROBES_PER_PING = 4  # the others carry data, which a link with a small MTU would swallow


class ProbeTimeout:
    def __init__(self, sent: SentPackets) -> None:
        self._sent = sent
        self._not_before = -math.inf
        self._probes = 0

    def due(self, answer_seconds: float, *, keeps_alive: bool) -> float:
        sent = self._sent
        if sent.unanswered_since < math.inf:
            return max(sent.unanswered_since + OVERDUE * answer_seconds + GRANULARITY, self._not_before)
        self._probes = 0
        return sent.asked_at + KEEPALIVE if keeps_alive else math.inf

    def expire(self, slot: float, data_sent_at: float, now: float) -> bool:
        """Note a probe. True if it may be data, which may also be just what the peer lacks."""
        silence = self._sent.silence(now)
        slowest = SLOWEST_WITH_DATA if now - data_sent_at < KEEPALIVE else SLOWEST
        self._not_before = now + max(min(BACKOFF * silence, slowest), GRANULARITY, 2 * slot)
        self._probes += 1
        return silence > 0 and self._probes % PROBES_PER_PING > 0
