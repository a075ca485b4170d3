"""The next or the previous node of one flow: what it has told of its side, and when to tell it of ours."""

from __future__ import annotations

import math
from collections.abc import Sequence

from bncd.protocol import wire
from bncd.protocol.link.link import Link
from bncd.protocol.trace import Hop
from bncd.protocol.wire import HopNews

Branch = tuple[Hop, ...]

RETELL_AFTER = (1.0, 2.0, 4.0)  # a change of state is told at once, and again after these pauses
# New figures are sent this often, if the link has carried so many packets for each flow that one more is
# cheap.
BUSY_SECONDS, BUSY_PACKETS = 2.0, 100
# In keepalives: between repeats of the same news, between requests for news, and for which news holds.
IDLE_KEEPALIVES, ASKING_KEEPALIVES, VALID_KEEPALIVES = 15, 2, 50
MAX_BRANCHES = 255


class Neighbour:
    def __init__(self, link: Link, kind: int, flow: bytes) -> None:
        """Frames to the neighbour have the type `kind`, and name this flow."""
        self.link = link
        self._kind, self._flow = kind, flow
        self._heard: dict[int, tuple[Branch, float]] = {}  # by branch, with when it came
        self._valid_seconds = 0
        self._is_asking = False
        self._told: object = None
        self._told_at = -math.inf
        self._pauses: Sequence[float] = ()
        self._serial = 0
        self._packets = 0  # of the link, by then

    def hear(self, news: HopNews, now: float) -> None:
        self._heard = {branch: each for branch, each in self._heard.items() if branch < news.branches}
        self._heard[news.branch] = news.hops, now
        self._valid_seconds = news.valid_seconds
        self._is_asking |= news.asks

    def is_heard(self, now: float) -> bool:
        return any(now - heard_at < self._valid_seconds for _, heard_at in self._heard.values())

    def branches(self, now: float) -> list[Branch]:
        """Returns the neighbour's side of the path: one branch with no hops, if it has told nothing."""
        heard = [self._aged(hops, now - heard_at) for _, (hops, heard_at) in sorted(self._heard.items())]
        return heard or [()]

    def tell(self, branches: Sequence[Branch], crossed: int, flows: int, now: float) -> None:
        """Sends our side of the path, if it has changed or is due again.

        `crossed` is the count of hops for the frame, and `flows` the number of flows that share the link.
        """
        link, branches, asks = self.link, branches[:MAX_BRANCHES], not self.is_heard(now)
        keepalive, waited = link.liveness.keepalive, now - self._told_at
        packets = link.packets_out + link.liveness.packets
        outline = [[(hop.state, hop.near, hop.far, hop.trouble) for hop in hops] for hops in branches]
        is_news = outline != self._told or self._is_asking
        is_busy = waited >= BUSY_SECONDS and packets - self._packets >= BUSY_PACKETS * flows
        keepalives = ASKING_KEEPALIVES if asks else IDLE_KEEPALIVES
        if not (is_news or is_busy or waited >= min([keepalives * keepalive, *self._pauses])):
            return

        self._pauses = RETELL_AFTER if outline != self._told else self._pauses[1:]
        self._serial = (self._serial + 1) % 256
        self._told, self._told_at, self._packets, self._is_asking = outline, now, packets, False
        room = link.estimate.frame_bytes - len(wire.pack_routed(self._kind, self._flow, crossed))
        valid_seconds = math.ceil(VALID_KEEPALIVES * keepalive)
        for branch, hops in enumerate(branches):
            news = HopNews(self._serial, asks, branch, len(branches), valid_seconds, hops)
            frame = wire.pack_routed(self._kind, self._flow, crossed, news.pack(room))
            link.repeat((self._kind, self._flow, branch), frame, now, is_urgent=is_news)

    def _aged(self, hops: Branch, age: float) -> Branch:
        if age >= self._valid_seconds:
            return tuple(hop.out_of_reach() for hop in hops)
        return tuple(hop if hop.silence is None else hop._replace(silence=hop.silence + age) for hop in hops)
