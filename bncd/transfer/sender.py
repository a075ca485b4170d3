"""The sending end: which parcel to offer next, and which bytes to send to whom. It reads no file.

Each recipient is asked apart what it lacks, and each piece goes once to all who lack it. The one that is
furthest on chooses the pieces, so it never waits for another's repair. The others take what reaches them,
and choose in their turn when it needs nothing.

To share the pieces, recipients must be at the same parcel. So the others wait for one that is a little
late, but only while its *patience* lasts. It is then passed over, and gets those parcels afterwards.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from bncd.protocol.config import MAX_DESTINATIONS
from bncd.reliable.spans import Span, SpanSet
from bncd.transfer.audience import Audience
from bncd.transfer.messages import FileId, Report
from bncd.transfer.recipient import Recipient, Terms

MAX_OPEN_FILES = 16  # small files share their round trips
MAX_TRAILING_FILES = 32  # of a recipient that is offered what another has asked for
MIN_LOOK_AHEAD_BYTES, MAX_LOOK_AHEAD_BYTES = 16 << 10, 1 << 20  # left to send when the next file is offered
UNCONFIRMED_LATENCIES = 4  # twice what a piece and its report can take
MIN_PIECE_BYTES, MAX_PIECE_BYTES = 512, 16_384  # at the largest, headers cost 0.3%
PIECES_PER_LATENCY = 16  # a piece must cross well within the latency, however slow the path
# A slow branch of a tree leaves out whole blocks, and loses each piece that reaches into one. So a piece for
# several takes less time than a block does, down to a size whose headers cost about 1%.
SHARED_PIECE_SECONDS, LEAST_SHARED_PIECE_BYTES = 0.01, 4096
PATIENCE_LATENCIES = 0.5  # the longest that a recipient holds up the others at a time
PATIENCE_GAIN = 0.25  # for each second in which it keeps up


@dataclass(eq=False)
class _Place:
    """Where a recipient stands among the parcels."""

    name: str
    recipient: Recipient
    patience: float  # seconds
    offered: SpanSet = field(default_factory=SpanSet)  # the numbers of the parcels
    is_in_reach: bool = True
    is_passed_over: bool = False  # by the latest offer of a parcel that it lacks

    @property
    def is_full(self) -> bool:
        return len(self.recipient.open) >= MAX_TRAILING_FILES

    @property
    def keeps_up(self) -> bool:
        return not (self.is_full or self.is_passed_over)

    def lacks(self, parcel: int) -> bool:
        return not self.offered.overlaps(Span(parcel, parcel + 1))


class Sender:
    """Sends numbered parcels, each a file or a pack, to a set of recipients. Call `review` often."""

    def __init__(self, terms: Terms, parcels: int, now: float, most_at_once: int = MAX_DESTINATIONS) -> None:
        self.terms = terms
        self.recipients: dict[str, Recipient] = {}  # until they are dismissed
        self.audience = Audience(most_at_once)
        self.piece_bytes = MIN_PIECE_BYTES
        self._parcels = parcels
        self._places: dict[str, _Place] = {}  # the furthest first
        self._most_patience = PATIENCE_LATENCIES * terms.latency
        self._capacity = math.inf
        self._reviewed_at = now

    # Recipients

    def admit(self, name: str, now: float) -> None:
        recipient = self.recipients[name] = Recipient(self.terms, now)
        self._places[name] = _Place(name, recipient, self._most_patience)
        self.audience.expect(name)

    def dismiss(self, name: str) -> None:
        del self.recipients[name], self._places[name]

    def is_finished(self, name: str) -> bool:
        place = self._places[name]
        return place.offered.prefix == self._parcels and place.recipient.is_idle

    def set_capacity(self, capacity: float) -> None:
        """The bytes a second that the way of the pieces carries."""
        self._capacity = capacity
        in_time = self._bytes_a_latency / PIECES_PER_LATENCY
        if len(self.audience.members) > 1:
            in_time = min(in_time, max(capacity * SHARED_PIECE_SECONDS, LEAST_SHARED_PIECE_BYTES))
        self.piece_bytes = int(min(max(in_time, MIN_PIECE_BYTES), MAX_PIECE_BYTES))

    def set_way(self, name: str, capacity: float | None) -> None:
        """The same for one recipient's queries. None says that no way leads there now."""
        self._places[name].is_in_reach = capacity is not None
        self.recipients[name].set_capacity(min(capacity or math.inf, self._capacity / len(self.recipients)))

    def receive(self, name: str, report: Report, now: float) -> None:
        if name in self.recipients and self.recipients[name].receive(report, now):
            # Pieces at this one's pace may all be too much for another's link, which is no stall.
            for recipient in self.recipients.values():
                recipient.forgive_stall()

    def review(self, now: float) -> None:
        """Ranks the recipients, and spends the patience of those who are late."""
        elapsed, self._reviewed_at = now - self._reviewed_at, now
        ranked = sorted(self._places.values(), key=lambda place: -place.recipient.progress)
        self._places = {place.name: place for place in ranked}
        late = self._late(now)
        for place in ranked:
            if place in late:
                place.patience = max(place.patience - elapsed, 0.0)
            elif place.keeps_up and place.recipient.silent_for(now) < self._most_patience:
                place.patience = min(place.patience + PATIENCE_GAIN * elapsed, self._most_patience)

    # Parcels

    def next_parcel(self, now: float) -> int | None:
        """The parcel that should be offered now, if any."""
        wanted = dict.fromkeys(place.offered.prefix for place in self._wanting_parcels(now))
        return next(
            (parcel for parcel in wanted if not _must_wait_for(self._too_full_for(parcel), now)), None
        )

    def offer(self, parcel: int, file: FileId | None, listing: bytes | None, now: float) -> list[str]:
        """Returns those who take it. With no `file`, none of the parcel could be read."""
        takers = []
        for place in [each for each in self._places.values() if each.lacks(parcel)]:
            place.is_passed_over = place.is_full or not place.recipient.is_answering(now)
            if not place.is_passed_over:
                place.offered.add(Span(parcel, parcel + 1))
                takers.append(place.name)
                if file:
                    place.recipient.add(file, listing, now)
        return takers

    def hashed(self, file: FileId, digest: bytes) -> None:
        for recipient in self.recipients.values():
            recipient.hashed(file, digest)

    def abandon(self, file: FileId) -> list[str]:
        """Returns those who had it open."""
        names = [name for name, recipient in self.recipients.items() if file in recipient.open]
        for name in names:
            self.recipients[name].abandon(file)
        return names

    # Pieces

    def next_span(self, now: float) -> tuple[FileId, Span] | None:
        """What to send now, if anything, to the audience as it then is. Call `sent` once it has gone."""
        for name, file, span in self._wanted_spans(now):
            if _must_wait_for(self._undecided_on(file), now):
                return None
            answering = self._answering(now)
            others = [other for other, each in answering.items() if other != name and each.lacks(file, span)]
            awaiting = [other for other, each in answering.items() if each.unconfirmed]
            if self.audience.gather([name, *others], awaiting, now):
                return file, span
        return None

    def sent(self, file: FileId, span: Span, leaves_at: float) -> None:
        for name in self.audience.members:
            if recipient := self.recipients.get(name):
                recipient.sent(file, span, leaves_at)

    @property
    def _bytes_a_latency(self) -> float:
        return self._capacity * self.terms.latency

    def _wanting_parcels(self, now: float) -> Iterator[_Place]:
        """Those for whom so little is left to send that their next parcel should be offered."""
        look_ahead = min(max(self._bytes_a_latency, MIN_LOOK_AHEAD_BYTES), MAX_LOOK_AHEAD_BYTES)
        for place in self._places.values():
            recipient = place.recipient
            has_room = len(recipient.open) < MAX_OPEN_FILES and recipient.bytes_ahead < look_ahead
            if has_room and place.offered.prefix < self._parcels and recipient.is_answering(now):
                yield place

    def _wanted_spans(self, now: float) -> Iterator[tuple[str, FileId, Span]]:
        # A query may wait behind all that is in flight, and on a slow path would seem lost.
        most_unconfirmed = max(UNCONFIRMED_LATENCIES * self._bytes_a_latency, 8 * MIN_PIECE_BYTES)
        for name, recipient in self._answering(now).items():
            if wanted := recipient.next_span(self.piece_bytes, most_unconfirmed):
                yield name, *wanted

    def _answering(self, now: float) -> dict[str, Recipient]:
        """The furthest first."""
        return {
            name: self.recipients[name] for name in self._places if self.recipients[name].is_answering(now)
        }

    def _too_full_for(self, parcel: int) -> list[_Place]:
        return [place for place in self._places.values() if place.is_full and place.lacks(parcel)]

    def _undecided_on(self, file: FileId) -> list[_Place]:
        return [place for place in self._places.values() if place.recipient.is_undecided(file)]

    def _late(self, now: float) -> set[_Place]:
        """Those who are not ready for the next piece, or for the next parcel of one that has run dry."""
        wanted = next(self._wanted_spans(now), None)
        late = set(self._undecided_on(wanted[1]) if wanted else ())
        for parcel in {
            each.offered.prefix for each in self._wanting_parcels(now) if not each.recipient.bytes_ahead
        }:
            late.update(self._too_full_for(parcel))
        return late


def _must_wait_for(places: list[_Place], now: float) -> bool:
    return any(each.patience > 0 and each.is_in_reach and each.recipient.is_answering(now) for each in places)
