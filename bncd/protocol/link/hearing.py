"""What a sender knows of how one neighbour hears a flow's group frames.

A radio sends its frames in order. So a group frame that a later packet of the link has overtaken is lost, or
else an access point is holding it back. That test needs no clock, and no queue or stall can mislead it.
"""

from __future__ import annotations

import math
from collections import deque

from bncd.protocol import wire
from bncd.protocol.link.link import Link
from bncd.protocol.link.measurements import RADIO_MARGIN
from bncd.protocol.session.inbound import FORGET_AFTER
from bncd.protocol.wire.group import GroupReport

REORDERING = 0.01  # seconds, by which a packet may overtake a group frame that is still in time
VOTES = 3  # reports in a row, by which a neighbour turns out to hear in time, or too late
FEWEST_MISSED, UNLIKELY = 5, 1e-3  # frames in a row, and their chance, that show a neighbour to hear none
REACH_FRAMES = 200  # over which the share that arrives is averaged


class Hearing:
    def __init__(self, link: Link, label: bytes, counter: int) -> None:
        """`label` is the flow's on this link, and `counter` that of the next group frame."""
        self.link, self.label = link, label
        self.settled = counter - 1  # each frame up to this one has arrived, or is taken for lost
        self.is_prompt = False  # it hears them in time, so they can stand in for its link's own packets
        self._peer, self._highest = link.session.peer, self.settled
        self._reported_at = -math.inf  # it goes back to this when the neighbour falls silent
        self._votes = deque([False] * VOTES, maxlen=VOTES)
        self._sent = self._arrived = 0.0  # fading sums

    @property
    def may_read(self) -> bool:
        """Whether the link still leads to the process that was given the key, and still trusts it."""
        link = self.link
        return self._peer is not None and link.session.is_with(self._peer) and not link.is_behind

    @property
    def reach(self) -> float:
        """The share of the frames that arrive, outside its silences."""
        return self._arrived / self._sent if self._sent else 0.0

    @property
    def saving(self) -> float:
        """The air that each byte of a group frame saves on this link."""
        return self.reach / self.link.group.unicast_rate

    @property
    def answer_seconds(self) -> float:
        """How long a frame's report may take, once the frame has left the radio."""
        return self.link.path.report_wait + RADIO_MARGIN

    def may_lack_key(self, now: float) -> bool:
        """Whether the neighbour may have forgotten the key, as it does when idle or restarted."""
        return now - self._reported_at > FORGET_AFTER / 2

    def ask(self, now: float) -> None:
        """Has the link call for a report, which will tell the fate of all frames so far."""
        if "ping" not in self.link.outbox:
            self.link.outbox.put("ping", wire.ping(), now)

    def on_report(self, report: GroupReport, now: float) -> None:
        self._votes.append(report.highest - report.first_behind > self.settled)
        self.is_prompt = any(self._votes) if self.is_prompt else all(self._votes)
        frames = report.first_behind + 1 if self.may_lack_key(now) else report.highest - self._highest
        if frames > 0:
            kept = max(1 - frames / REACH_FRAMES, 0.0)
            self._sent = kept * self._sent + frames
            self._arrived = kept * self._arrived + min(report.arrived, frames)
        self._highest = max(self._highest, report.highest)
        self.settled, self._reported_at = max(self.settled, report.highest), now

    def give_up(self, counter: int) -> None:
        """Takes the frames up to this one for lost, unless they have been reported."""
        self.settled = max(self.settled, counter)
        missed = self.settled - self._highest
        if missed >= FEWEST_MISSED and (1 - self.reach) ** missed < UNLIKELY:
            self._reported_at, self.is_prompt = -math.inf, False
            self._votes.append(False)
