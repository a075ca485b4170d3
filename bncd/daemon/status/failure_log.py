"""Finds the causes of drops that last, and explains each once."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Container, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

from bncd.daemon.io.drops import DropCounter
from bncd.daemon.io.sockets import unmapped
from bncd.daemon.status import causes

LONGEST_GAP = 60.0  # between the drops of one cause; it outlasts two of the longest keepalives
LEAST_PAUSE = 5.0  # after which a cause has ended; the kernel gives up on ARP every three seconds
FORGET_AFTER = 300.0  # a cause that returns sooner is not explained again
MAX_CAUSES = 512

Place = Literal["sending", "endpoint", "packets"]

# The reviews in which a cause must show. Some node has to start first, so a failed send or two are routine.
_LASTING: dict[Place, int] = {"sending": 2, "endpoint": 1, "packets": 5}
_TEXTS = {"sending": causes.OF_SENDING, "endpoint": causes.OF_ENDPOINTS, "packets": causes.OF_PACKETS}
_SYMPTOMS = ("expired", "queue_full", "refused_flow")  # of a path's trouble, which is told with its cause
# A tunnel tells of the first in full, and the others are no faults.
UNLOGGED = ("rules", "congestion", "not_carried", "echo", "multicast_duplicate", "unwanted", "overheard")
# Each restart and each new route drops a few of these, so they must come without a pause to count.
_OF_CHANGES = ("too_big", "unknown_flow", "refused_flow", "behind")
# A working link drops a few of these: a top-up that came too late, or the first packets after a restart.
_ROUTINE, ROUTINE_SHARE = ("expired", "replay", "unproven", "unknown_session"), 0.05
_LOGGED_WITH_THEIR_SENDER = (
    "version",
    "unknown_key",
    "unknown_tunnel",
    "unproven",
    "no_forward_secrecy",
    "untrusted",
    "tunnel_authentication",
    "tunnel_unproven",
    "loop",
)
# These lines name the address or the interface.
_LOGGED_BY_THE_DAEMON = ("stranger", "own_packet", "no_interface", "wrong_source", "wrong_destination")

log = logging.getLogger("bncd")


class Cause(NamedTuple):
    place: Place
    subject: str  # an address, a tunnel, or nothing
    reason: str
    interface: str = ""
    member: str = ""  # that has the address

    def __str__(self) -> str:
        where = f"{self.member} ({self.subject})" if self.member else self.subject
        where += f" through {self.interface}" if self.interface else ""
        text = _TEXTS[self.place].get(self.reason, causes.UNEXPLAINED).format(where, reason=self.reason)
        return f"tunnel {self.subject}: {text}" if self.place == "endpoint" else text


@dataclass
class _Spell:
    last_at: float
    gap: float = 0.0
    reviews: int = 0
    is_explained: bool = False


class FailureLog:
    """Give it each kind of counter about once a second."""

    def __init__(self) -> None:
        self._spells: dict[Cause, _Spell] = {}
        self._dropped: Counter[str] = Counter()
        self._packets = 0

    def current(self, now: float) -> list[Cause]:
        """The causes that have lasted, and still show as often as they did."""
        return [
            cause
            for cause, spell in self._spells.items()
            if spell.reviews >= _LASTING[cause.place]
            and now - spell.last_at <= max(LEAST_PAUSE, 2 * spell.gap)
        ]

    def review_sending(
        self,
        drops: DropCounter,
        routine: Mapping[str, Container[str | None]],
        members: Mapping[str | None, str],
        now: float,
    ) -> None:
        """`routine` has, for a reason, the addresses towards which it is no cause for concern.

        `members` has the name of the member at each address.
        """
        for reason, towards, interface in drops.take_fresh():
            if towards and (address := str(unmapped(towards))) not in routine.get(reason, ()):
                self._note(Cause("sending", address, reason, interface, members.get(address, "")), now)

    def review_endpoint(self, tunnel: str, dropped: Mapping[str, int], now: float) -> None:
        """`dropped` counts since the last review."""
        for reason in dropped:
            self._note(Cause("endpoint", tunnel, reason), now)

    def review_packets(
        self, totals: Mapping[str, int], packets: int, now: float, *, has_trouble: bool = False
    ) -> None:
        """`packets` is the total that the links have sent and received. A path may be in trouble."""
        fresh, handled = Counter(totals) - self._dropped, packets - self._packets
        self._dropped, self._packets = Counter(totals), packets
        for reason, count in fresh.items():
            is_routine = reason in _ROUTINE and count <= ROUTINE_SHARE * handled
            if not is_routine and not (has_trouble and reason in _SYMPTOMS):
                self._note(Cause("packets", "", reason), now)
        for reason in _SYMPTOMS if has_trouble else ():
            if spell := self._spells.get(Cause("packets", "", reason)):
                spell.reviews = 0
        self._spells = {
            cause: each for cause, each in self._spells.items() if now - each.last_at < FORGET_AFTER
        }

    def _note(self, cause: Cause, now: float) -> None:
        if cause.reason in UNLOGGED or (cause not in self._spells and len(self._spells) >= MAX_CAUSES):
            return
        spell = self._spells.setdefault(cause, _Spell(now))
        gap, spell.last_at = now - spell.last_at, now
        longest = LEAST_PAUSE if cause.place == "packets" and cause.reason in _OF_CHANGES else LONGEST_GAP
        spell.gap, spell.reviews = (gap, spell.reviews + 1) if gap < longest else (0.0, 1)
        if spell.reviews >= _LASTING[cause.place] and not spell.is_explained:
            spell.is_explained = True
            if cause.reason not in _LOGGED_WITH_THEIR_SENDER + _LOGGED_BY_THE_DAEMON:
                log.warning("%s", cause)
