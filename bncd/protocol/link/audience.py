"""The neighbours that hold the key of one flow's group frames, and the frames that they have yet to report.

Each is given the key over its link. The key is replaced whenever one of them goes, so only the flow's present
next hops can read its frames.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections import deque
from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from operator import attrgetter
from typing import NamedTuple

from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from bncd.protocol.config import KEY_BYTES
from bncd.protocol.context import Context
from bncd.protocol.link.broadcaster import Broadcaster
from bncd.protocol.link.hearing import REORDERING, Hearing
from bncd.protocol.link.link import Link
from bncd.protocol.session._native import seal_run
from bncd.protocol.timers import Action
from bncd.protocol.wire import train
from bncd.protocol.wire.group import GROUP_KEY, GroupKey, GroupReport
from bncd.protocol.wire.packets import INDEX_BYTES, prefix

KEY_SECONDS = 120.0  # as long as a link keeps its keys
MAX_FRAMES = 4096  # that are remembered, which is many times any window
# A trial burst lasts several ticks of a busy neighbour. Until the rate is known, it has the fewest frames.
BURST_SECONDS, FEWEST_FRAMES, MOST_FRAMES = 0.025, 5, 24
# Before a burst, for the key to arrive. It is drawn at random, to keep no step with an access point.
KEY_WAIT = 0.02, 0.06
REVIEWS_KEPT = 16
FEWEST_GAPS = 3  # that a neighbour must have timed


class _Frame(NamedTuple):
    sent_at: float
    number: int  # in the broadcaster's window
    batch: Hashable  # None for padding


class Audience:
    def __init__(self, context: Context, broadcaster: Broadcaster, on_report: Action) -> None:
        self.hearings: dict[Link, Hearing] = {}
        self._context, self._broadcaster, self._on_report = context, broadcaster, on_report
        self._counter = self._unsettled = context.first.packet  # the next frame's, and the oldest in flight
        self._frames: deque[_Frame] = deque(maxlen=MAX_FRAMES)
        self._index = self._secret = b""
        self._expires_at = -math.inf
        self._burst = self._burst_bytes = 0
        # The highest counter that any neighbour had reported, at each of the latest reviews.
        self._departures: deque[tuple[float, int]] = deque(maxlen=REVIEWS_KEPT)
        self._highest = self._counter - 1
        self._trying, self._asking = context.timers.new(self._send_trial), context.timers.new(self._ask_all)

    def admit(self, labels: Mapping[Link, bytes]) -> bool:
        """Takes the flow's label on each link that may read it. Returns whether any of them is new."""
        for link, hearing in list(self.hearings.items()):
            if labels.get(link) != hearing.label or not hearing.may_read:
                self._expel(link)
        newcomers = [
            Hearing(link, labels[link], self._counter) for link in labels if link not in self.hearings
        ]
        admitted = {hearing.link: hearing for hearing in newcomers if hearing.may_read}
        self.hearings |= admitted
        for link, hearing in admitted.items():
            link.group.watch(self._broadcaster, hearing.label, partial(self._take_report, hearing))
        return bool(admitted)

    def invite(self, now: float) -> None:
        """Gives the key to all that may lack it."""
        if not self._renew_key(now):
            for hearing in self.hearings.values():
                if hearing.may_lack_key(now):
                    self._tell_key(hearing, now)

    def send(self, frames: list[bytes], batches: Sequence[Hashable], now: float) -> None:
        numbers = self._broadcaster.enter_window(len(frames))
        self._frames += [_Frame(now, *each) for each in zip(numbers, batches, strict=True)]
        self._transmit(frames, now)

    def make_trial(self, now: float) -> None:
        """Finds out who hears group frames in time, and how much air each takes."""
        self.invite(now)
        self._trying.by(now + self._context.rng.uniform(*KEY_WAIT))

    def review(self, now: float) -> None:
        """Asks for the reports that are overdue. One that lags far behind the others is not awaited."""
        self._departures.append((now, self._highest))
        for hearing in self.hearings.values():
            self._give_up_overtaken(hearing)
            long_ago = now - 2 * hearing.answer_seconds
            hearing.give_up(max([counter for at, counter in self._departures if at < long_ago], default=-1))
            due = self._sent_before(now - 2 * (hearing.link.round_trip or 0.0) - hearing.answer_seconds)
            if hearing.is_prompt and hearing.settled < due:
                hearing.ask(now)

    def settle(self) -> list[Hashable]:
        """Returns the batch of each frame whose fate has become known at all neighbours that hear in time."""
        oldest, start = self._oldest, max(self._unsettled, self._oldest)
        awaited = [each.settled + 1 for each in self.hearings.values() if each.is_prompt]
        self._unsettled = max(min(awaited, default=self._counter), start)
        frames = [self._frames[counter - oldest] for counter in range(start, self._unsettled)]
        return [frame.batch for frame in frames if frame.batch is not None]

    def close(self) -> None:
        self.admit({})
        self._trying.stop()
        self._asking.stop()
        if self._frames:
            self._broadcaster.note_departed(self._frames[-1].number)

    @property
    def _oldest(self) -> int:
        """The counter of the first frame that is remembered."""
        return self._counter - len(self._frames)

    def _transmit(self, frames: list[bytes], now: float) -> None:
        self._renew_key(now)
        packets = seal_run(self._cipher.encrypt, prefix(self._index), self._counter, frames)
        self._counter += len(packets)
        self._context.send_group_frames(packets, self._broadcaster.medium.group_route)

    def _send_trial(self, now: float) -> None:
        """Sends a burst of padding. How far apart its frames arrive shows the air that each takes."""
        if not self.hearings:
            return
        size, byte_time = (
            min([link.estimate.frame_bytes for link in self.hearings]),
            self._broadcaster.byte_time,
        )
        self._burst, self._burst_bytes = self._burst + 1, size + self._broadcaster.overhead
        fitting = round(BURST_SECONDS / byte_time / self._burst_bytes) if byte_time else 0
        places = range(min(max(fitting, FEWEST_FRAMES), MOST_FRAMES))
        padding = [train.pack_padding(self._burst % 256, place, size) for place in places]
        # It stays out of the window, which other flows share, since nobody may hear it.
        self._frames += [_Frame(now, self._broadcaster.frames, None)] * len(padding)
        self._transmit(padding, now)
        self._context.radio.on_trial(now)
        self._asking.set(now + REORDERING * 1.1)

    def _ask_all(self, now: float) -> None:
        for hearing in self.hearings.values():
            hearing.ask(now)

    def _sent_before(self, moment: float) -> int:
        """The counter of the last frame that left before then."""
        return self._oldest + bisect_left(self._frames, moment, key=attrgetter("sent_at")) - 1

    def _give_up_overtaken(self, hearing: Hearing) -> None:
        if (
            overtaken := self._sent_before(hearing.link.sender.sent.read_sent_at - REORDERING)
        ) >= self._oldest:
            hearing.give_up(overtaken)
            self._broadcaster.note_departed(self._frames[overtaken - self._oldest].number)

    def _take_report(self, hearing: Hearing, report: GroupReport, now: float) -> None:
        oldest, first = self._oldest, report.highest - report.first_behind
        if not oldest <= first <= report.highest < self._counter:
            return
        self._give_up_overtaken(hearing)
        hearing.on_report(report, now)
        self._highest = max(self._highest, report.highest)
        self._broadcaster.on_report(self._frames[report.highest - oldest].number, now)
        if report.burst == self._burst % 256 and report.gaps >= FEWEST_GAPS and report.span_us:
            byte_time = report.span_us / 1e6 / report.gaps / self._burst_bytes
            self._broadcaster.note_timing((self, self._burst), hearing, byte_time)
        self._on_report(now)

    def _expel(self, link: Link) -> None:
        label = self.hearings.pop(link).label
        link.outbox.withdraw((GROUP_KEY, label))
        link.group.unwatch(self._broadcaster, label)
        self._expires_at = -math.inf

    def _renew_key(self, now: float) -> bool:
        """Replaces the key if it is old, or if a holder may no longer read. Returns whether it did."""
        for link in [link for link, hearing in self.hearings.items() if not hearing.may_read]:
            self._expel(link)
        if now < self._expires_at:
            return False
        self._index, self._secret = self._context.entropy(INDEX_BYTES), self._context.entropy(KEY_BYTES)
        self._cipher, self._expires_at = ChaCha20Poly1305(self._secret), now + KEY_SECONDS
        for hearing in self.hearings.values():
            self._tell_key(hearing, now)
        return True

    def _tell_key(self, hearing: Hearing, now: float) -> None:
        key = GroupKey(hearing.label, self._index, self._secret, self._counter)
        hearing.link.outbox.put((GROUP_KEY, hearing.label), key.pack(), now)
