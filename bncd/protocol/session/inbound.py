"""The receiving half of a session: it opens packets, and keeps the record that loss is learnt from."""

from __future__ import annotations

import re
from collections import deque

from bncd.protocol.context import Context
from bncd.protocol.session import _native
from bncd.protocol.session.sealing import Cipher, ReceivingKeys
from bncd.protocol.status import Drop
from bncd.protocol.wire import COUNTER_START, NONCE_START

TOO_LATE = 3.0  # seconds; a packet that was held back for longer may outlive the memory of its flow
REORDERING_FADING = 0.95  # at each review, so that it is halved in about a second and a half

# A gap this long is an outage, which says nothing of the loss to plan for once the link is back.
# A link that loses 45% in bursts makes the shorter one about once in 2,000 gaps, and never with a silence.
_OUTAGE, _OUTAGE_AFTER_SILENCE = re.compile(b"\0{256,}"), re.compile(b"\0{24,}")
OUTAGE_SILENCE = 0.25

_REFUSALS = Drop.MALFORMED, Drop.AUTHENTICATION, Drop.REPLAY


class Session:
    def __init__(
        self,
        context: Context,
        prefix: bytes,
        key: bytes,
        decrypt: Cipher,
        first_counter: int,
        now: float,
        *,
        offers_secrecy: bool = False,
    ) -> None:
        self.prefix = prefix  # all of a packet before its counter, under the static key
        self.id = prefix[NONCE_START:]
        self.key = key
        self.keys = ReceivingKeys(self.id)
        self.offers_secrecy = offers_secrecy  # in the hello that proved it
        self.has_greeted = False  # a hello has shown that its sender's release is welcome
        self.highest = first_counter - 1
        self.highest_at = self.trusted_at = now
        self.reordering = 0.0  # how far behind the highest a packet has lately come
        self.outcomes = b""  # that the latest review judged, with any outage
        self._context = context
        self._latest_hello = -1
        self._decrypt = decrypt
        self._window = _native.ReplayWindow(first_counter)
        self._judged = self._awaited = first_counter  # counters below the first have their outcome
        self._silence_ended = -1  # the highest counter when the latest silence ended
        self._marks = deque([(now, first_counter)])  # when each counter was the next to come

    def open(self, packets: list[bytes], start: int, now: float) -> tuple[list[bytes], int, int, int]:
        """Open this session's packets from `start` on, as far as they are under one key.

        Returns those that pass, the index of the first of the rest, and their total and largest size.
        """
        prefix = packets[start][:COUNTER_START]
        is_static = prefix == self.prefix
        decrypt = self._decrypt if is_static else self.keys.cipher(prefix)
        if decrypt is None:
            self._context.drop(Drop.UNKNOWN_SESSION)
            return [], start + 1, 0, 0
        opened, end, size, largest, lateness, refused = _native.open_run(
            decrypt, prefix, self._window, packets, start
        )
        if opened and not is_static:
            self.keys.hear(prefix, now)
        highest = self._window.highest
        if highest > self.highest:
            if now - self.highest_at > OUTAGE_SILENCE:
                self._silence_ended = highest
            self.highest, self.highest_at = highest, now
        # A straggler from before the last review but one has been made up for. Waiting for more is no use.
        if lateness and lateness <= highest - self._judged:
            self.reordering = max(self.reordering, lateness + 1)
        if refused:
            for reason, count in zip(_REFUSALS, refused, strict=True):
                self._context.drop(reason, count)
        return opened, end, size, largest

    def note_greeting(self) -> None:
        self.has_greeted = True

    def take_hello(self, counter: int) -> bool:
        """Notes a hello's counter. Returns False if a later hello has overtaken it."""
        self._latest_hello = max(self._latest_hello, counter)
        return counter == self._latest_hello

    def review(self, now: float) -> bytes:
        """Returns a byte for each packet up to the last review: 1 if it came, and 0 if it was lost.

        Later packets are left for the next review, so that reordered ones have time to come.
        """
        outcomes = self.outcomes = self._window.outcomes(self._judged, self._awaited)
        outage = _OUTAGE_AFTER_SILENCE if self._judged <= self._silence_ended else _OUTAGE
        self._judged, self._awaited = self._awaited, self.highest + 1

        marks = self._marks
        marks.append((now, self._awaited))
        while marks[1][0] < now - TOO_LATE:
            marks.popleft()
        self._window.refuse_below(marks[0][1])
        if outcomes:
            self.reordering *= REORDERING_FADING
        return outage.sub(b"", outcomes) if 0 in outcomes else outcomes
