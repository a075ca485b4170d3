"""Opens a flow on its next link, sends its status there, and keeps the statuses that come back."""

from __future__ import annotations

import math
from typing import NamedTuple

from bncd.protocol import wire
from bncd.protocol.config import MAX_LATENCY
from bncd.protocol.link.link import Link
from bncd.protocol.wire import Backward, End, Path

# How long a node keeps a silent flow: at least twice the longest latency, so no late copy is delivered twice.
KEPT_SECONDS, KEPT_ON_DEMAND = 2 * MAX_LATENCY, 900.0
REOPENING_INTERVAL = 0.25  # at most this often, for a next node that has lost the flow or cannot say so
ANSWER_TIMEOUT = 3.0  # the next node answers each status by itself, even if nothing beyond it does
# A status that follows another this closely will soon be replaced too. So it may wait for a packet that
# leaves anyway: a busy flow's for a report, and any other's only briefly.
FREQUENT_SECONDS, PIGGYBACK_WAIT, BRIEF_WAIT = 0.45, 0.03, 0.002

_UNTOLD = Backward(Path(end=End.UNKNOWN_LABEL))


def kept_seconds(opening: wire.Open) -> float:
    return KEPT_ON_DEMAND if opening.is_on_demand else KEPT_SECONDS


class Ahead(NamedTuple):
    """What the next node last said of the way to one destination."""

    status: Backward = _UNTOLD  # with the latest records that any status had
    recorded_at: float = -math.inf


class Signalling:
    def __init__(self, link: Link, label: bytes, opening: wire.Open, now: float) -> None:
        self.ahead: dict[str, Ahead] = {}  # by destination
        self.heard_at = -math.inf
        self._link, self._label = link, label
        self._version = self._serial = 0
        self._awaited_since, self._announced_at = math.inf, -math.inf
        self.open(opening, now)

    def open(self, opening: wire.Open, now: float) -> None:
        self.ahead = {name: self.ahead.get(name, Ahead()) for name in opening.served}
        self.opening, self._version = opening, (self._version + 1) & wire.SERIAL_MASK
        self._send_opening(now)

    def refresh(self, now: float) -> None:
        """Opens the flow again if the next node may have lost it."""
        is_one_way = not self._link.estimate.has_feedback
        lasts = REOPENING_INTERVAL if is_one_way else kept_seconds(self.opening) * 3 / 4
        if now - max(self._opened_at, self.heard_at) >= lasts:
            self._reopen(now)

    def announce(self, status: wire.Forward, now: float) -> None:
        self.refresh(now)
        self._link.note_route(now)
        self._serial, self._awaited_since = (self._serial + 1) % 256, min(self._awaited_since, now)
        frame = status._replace(serial=self._serial).pack(self._label)
        within = BRIEF_WAIT if now - self._announced_at < FREQUENT_SECONDS else 0.0
        self._link.outbox.put((wire.FORWARD, self._label), frame, now, within)
        self._announced_at = now

    def on_status(self, status: Backward, now: float) -> bool:
        """Returns whether the status is news of the path."""
        if status.path.end is End.UNKNOWN_LABEL:
            if now - self._opened_at >= min(self._link.estimate.round_seconds, REOPENING_INTERVAL):
                self._reopen(now)
            return False
        self.heard_at, self._awaited_since = now, math.inf
        earlier = self.ahead.get(status.destination)
        if earlier is None:
            return False
        if status.records:
            latest = Ahead(status, now)
        else:
            latest = Ahead(status._replace(records=earlier.status.records), earlier.recorded_at)
        self.ahead[status.destination] = latest
        return latest.status != earlier.status

    def beyond(self, destination: str | None = None) -> Path | None:
        """The path from the next node to one destination, or to the best. None until it is told."""
        wanted = self.ahead.values() if destination is None else [self.ahead[destination]]
        paths = [status.path for status, _ in wanted if status is not _UNTOLD]
        return best_path(paths) if paths else None

    def is_unanswered(self, now: float) -> bool:
        return now - self._awaited_since > ANSWER_TIMEOUT + self._link.estimate.round_seconds

    def close(self) -> None:
        for kind in wire.OPEN, wire.FORWARD:
            self._link.outbox.withdraw((kind, self._label))

    def _reopen(self, now: float) -> None:
        """Sends the OPEN again, unless it is still on its way: a long one's pieces would never add up."""
        if (wire.OPEN, self._label) not in self._link.outbox:
            self._send_opening(now)

    def _send_opening(self, now: float) -> None:
        self._opened_at = now
        self._link.outbox.put((wire.OPEN, self._label), self.opening.pack(self._label, self._version), now)


def best_path(paths: list[Path]) -> Path:
    """The fastest of a tree's paths, so that a slow one holds up no other. Rows must fit and last for all."""
    if len(paths) == 1:
        return paths[0]
    best = max(paths, key=lambda path: (path.end is End.REACHED, path.capacity))
    return best._replace(
        hops=max([path.hops for path in paths]),
        delay=max([path.delay for path in paths if path.end is best.end]),
        keepalive=max([path.keepalive for path in paths]),
        frame_bytes=min([path.frame_bytes for path in paths]),
    )
