"""When to ask a peer for a report: when one is overdue, and to keep an idle link alive.

Unlike QUIC's, this timeout does not double. A probe is usually lost to the link and not to congestion, and
doubling raised the median delay of sparse traffic on four harsh hops from 50 to 210 ms.
"""

from __future__ import annotations

import math

from bncd.protocol.link.sent import SentPackets

BEACON_MARGIN = 0.15  # a flow's beacon comes about as often as a keepalive, and then serves as one
OVERDUE = 1.25  # times the usual wait for an answer
GRANULARITY = 0.005  # what two busy hosts add to that, and the least time between probes
BACKOFF = 1 / 12  # of the silence so far, so a dead link gets few probes and a burst of loss gets many
# Bounds how long a link that has come back goes unnoticed. A peer that has restarted reads only pings.
SLOWEST_WITH_DATA = 0.025
DATA_SECONDS = 1.0  # after the last data; from then on, half a keepalive is soon enough
PROBES_PER_PING = 4  # the others carry data, which a link with a small MTU would swallow
ONLY_PINGS_AFTER = 0.3  # seconds of silence, which is more than a burst of loss


class ProbeTimeout:
    def __init__(self, sent: SentPackets) -> None:
        self._sent = sent
        self._not_before = -math.inf
        self._probes = 0

    def due(self, answer_seconds: float, keepalive: float) -> float:
        sent = self._sent
        if sent.unanswered_since < math.inf:
            return max(sent.unanswered_since + OVERDUE * answer_seconds + GRANULARITY, self._not_before)
        self._probes = 0
        return sent.asked_at + keepalive + BEACON_MARGIN

    def expire(self, slot: float, data_sent_at: float, keepalive: float, now: float) -> bool:
        """Notes that a probe is sent now. Returns True if it may be repair data, and False for a ping."""
        silence = self._sent.silence(now)
        slowest = SLOWEST_WITH_DATA if now - data_sent_at < DATA_SECONDS else keepalive / 2
        self._not_before = now + max(min(BACKOFF * silence, slowest), GRANULARITY, 2 * slot)
        self._probes += 1
        return 0 < silence < ONLY_PINGS_AFTER and self._probes % PROBES_PER_PING > 0
