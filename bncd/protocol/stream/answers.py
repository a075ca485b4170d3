"""Sends a source's probes, and keeps what the destination's acknowledgements say of the whole stream."""

from __future__ import annotations

import math

from bncd.coding.serial import unwrap
from bncd.protocol import wire
from bncd.protocol.config import MAX_DESTINATIONS
from bncd.protocol.context import Context
from bncd.protocol.flow.tunnel import Tunnel
from bncd.protocol.limits import put_latest
from bncd.protocol.sealing.sealer import Sealer
from bncd.protocol.status import AnswerStatus, Drop
from bncd.protocol.stream.subflow import Subflow
from bncd.protocol.wire import End
from bncd.protocol.wire.rules import Refusal

EARLY = 0.9  # of its interval, after which a probe leaves, since its timer keeps to a beat
RETRY = 0.5  # seconds between probes while a path has only lately stopped answering
# With a choice of paths, each is probed this often under data, or once in so many rows' time if it is slow.
WATCHED_INTERVAL, WATCHED_ROWS = 0.2, 4
DOWN_KEEPALIVES, DOWN_MARGIN = 2, 2.5  # a path is down after these keepalives and seconds of silence
MAX_RECEIVERS = 2 * MAX_DESTINATIONS  # each destination of a feed, and its process from before a restart


class Answers:
    def __init__(self, context: Context, tunnel: Tunnel, sealer: Sealer | None, now: float) -> None:
        self.answered_at = -math.inf
        self.accounted: int | None = context.first.message  # as in `wire.SourceCounters`
        self.refusal: Refusal | None = None  # the latest that a destination's rules have made
        self._delay = 0.0
        self._receivers = 1
        self._unshared = [0, 0]  # counts that a feed's destinations have reported, short of one for each
        self._context, self._tunnel, self._sealer = context, tunnel, sealer
        self._serial = 0
        self._probed: dict[Subflow, tuple[float, object]] = {}  # when, and what it then said
        self._latest: dict[bytes, tuple[wire.Ack, float]] = {}  # by receiver, with its time
        self._made_at = now

    @property
    def has_answered(self) -> bool:
        return self.answered_at > -math.inf

    @property
    def can_confirm(self) -> bool:
        """Whether one acknowledgement speaks for the whole stream. In a feed to many, none does."""
        return self._receivers == 1

    def expect(self, receivers: int) -> None:
        self._receivers = receivers

    def is_up(self, subflows: list[Subflow], now: float) -> bool | None:
        """Whether every destination answers. None on a one-way path, where no answer can come."""
        since = now - _down_after(subflows)
        if self.answered_at > since:
            return self._answering(since) >= self._receivers
        is_one_way = all(each.path.end is End.ONE_WAY for each in subflows)
        return None if subflows and is_one_way else False

    def status(self, subflows: list[Subflow], now: float) -> AnswerStatus:
        silent_seconds = now - self.answered_at if self.answered_at > -math.inf else None
        share = min(self._answering(now - _down_after(subflows)) / self._receivers, 1.0)
        return AnswerStatus(self.is_up(subflows, now), silent_seconds, self._delay or None, share)

    def on_ack(
        self, ack: wire.Ack, sender: str, carrier: Subflow, subflows: list[Subflow], now: float
    ) -> bool:
        """Takes an acknowledgement that came by the carrier. Returns False if it is overtaken."""
        earlier, _ = self._latest.get(ack.receiver, (None, 0.0))
        if earlier and unwrap(ack.serial, earlier.serial, wire.SERIAL_BITS) <= earlier.serial:
            return False
        put_latest(self._latest, ack.receiver, (ack, now), MAX_RECEIVERS)
        self._count(ack, earlier)
        self._delay = ack.delay
        if ack.refusal and (refused := _gain(ack.refusal.messages, _refused(earlier))):
            self.refusal = ack.refusal
            self._context.drop(Drop.RULES, refused)
            self._tunnel.note_refusal(
                self._context, sender or "the destination", ack.refusal, now, is_sent=True
            )

        for subflow in subflows:
            if heard := ack.paths.get(subflow.opening.path):
                subflow.health.on_heard(heard, now, is_direct=subflow is carrier)
                self.answered_at = max(self.answered_at, subflow.health.answered_at)
        return True

    def review(self, subflows: list[Subflow], now: float) -> None:
        if self._sealer:
            ends = {each.path.end for each in subflows} - {End.BROKEN, End.PENDING}
            self._sealer.review(now, seems_one_way=ends == {End.ONE_WAY})
        if not self.can_confirm or all(each.path.end is End.ONE_WAY for each in subflows):
            self.accounted = None  # some destination may be counting without saying so

    def probe(
        self,
        subflows: list[Subflow],
        in_use: list[Subflow],
        policy: wire.PathPolicy,
        counters: wire.SourceCounters,
        now: float,
    ) -> None:
        """Sends the probes that are due, each in a status."""
        earlier, self._probed, sealer = self._probed, {}, self._sealer
        for place, subflow in enumerate(subflows):
            first_hop, is_spare = subflow.first_hop, subflow not in in_use
            news = policy, place, first_hop, sealer and sealer.news
            probed_at, said = self._probed[subflow] = earlier.get(subflow, (-math.inf, None))
            is_watched = (
                policy.is_watched and counters.end is None and not (is_spare and first_hop.is_metered)
            )
            interval = self._interval(subflow, is_watched, now)
            if news != said or now - probed_at >= interval * EARLY:
                self._probed[subflow] = now, news
                self._serial = (self._serial + 1) & wire.SERIAL_MASK
                subflow.health.on_probe(self._serial, min(interval, subflow.keepalive), now)
                probe = wire.Probe(self._serial, policy, place, first_hop.is_metered, counters).pack()
                content = sealer.seal_probe(probe, now) if sealer else probe
                status = wire.Forward(is_spare, content, keepalive=int(subflow.keepalive))
                subflow.branches.announce(status, now)

    def _answering(self, since: float) -> int:
        """Counts the destinations that have answered since then, if any answer has shown a path to work."""
        return sum([moment > since for _, moment in self._latest.values()]) if self.answered_at > since else 0

    def _count(self, ack: wire.Ack, earlier: wire.Ack | None) -> None:
        """Adds an acknowledgement's counts to the tunnel's. A feed to many counts the mean."""
        delivered = self._unshared[0] + _gain(ack.delivered, earlier.delivered if earlier else 0)
        lost = self._unshared[1] + _gain(ack.lost, earlier.lost if earlier else 0)
        counters = self._tunnel.counters
        counters.confirmed += delivered // self._receivers
        counters.given_up += lost // self._receivers
        self._unshared = [delivered % self._receivers, lost % self._receivers]
        if ack.next_number is not None and self._receivers == 1:
            self.accounted = ack.next_number

    def _interval(self, subflow: Subflow, is_watched: bool, now: float) -> float:
        link = subflow.first_hop.link.estimate
        if not link.is_answering:  # its own pings will find it again
            return link.keepalive
        if is_watched:
            return min(link.keepalive, max(WATCHED_INTERVAL, WATCHED_ROWS * subflow.row_seconds))
        return min(link.keepalive, RETRY) if self._is_overdue(subflow, now) else subflow.keepalive

    def _is_overdue(self, subflow: Subflow, now: float) -> bool:
        """Whether the path's last probes are unanswered, though it does not count as down yet."""
        health, keepalive = subflow.health, subflow.keepalive
        is_hopeful = now - max(health.answered_at, self._made_at) < _down_after([subflow])
        return (
            is_hopeful
            and now - health.answered_at > 2 * keepalive + RETRY
            and health.unanswered_since < math.inf
        )


def _refused(ack: wire.Ack | None) -> int:
    return ack.refusal.messages if ack and ack.refusal else 0


def _gain(count: int, earlier: int) -> int:
    return max(0, unwrap(count, earlier) - earlier)


def _down_after(subflows: list[Subflow]) -> float:
    """The silence after which no path counts as up. One that is known to be broken waits for no slow link."""
    keepalives = [
        each.first_hop.link.config.keepalive if each.path.end is End.BROKEN else each.keepalive
        for each in subflows
    ]
    return DOWN_KEEPALIVES * min(keepalives, default=0.0) + DOWN_MARGIN
