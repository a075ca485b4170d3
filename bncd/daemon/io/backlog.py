"""What has waited in the kernel while the process was not running, with the time at which it came."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

MAX_PACKETS = 50_000  # from one source: more than a socket's buffer holds, yet an end if a flood refills it


class Waiting(NamedTuple):
    """Packets that came at about the same time."""

    arrived: float
    packets: int
    hand_over: Callable[[float, float], None]  # given the time, and how long they have waited


class Backlog(NamedTuple):
    """How to read one source after a late wake-up."""

    # Given a time before which nothing came, and the present one. The oldest come first.
    read: Callable[[float, float], Iterator[Waiting]]
    latency: Callable[[], float]  # what has waited longer is of no use


def hand_over(backlogs: Iterable[Backlog], since: float, now: float) -> int:
    """Returns how many packets were too old.

    Several sources may feed one lane, whose times must not go backwards, so they are merged by time.
    """
    stale = 0
    merged = heapq.merge(*(_judged(each, since, now) for each in backlogs), key=lambda pair: pair[0].arrived)
    for waiting, is_stale in merged:
        if is_stale:
            stale += waiting.packets
        else:
            waiting.hand_over(now, now - waiting.arrived)
    return stale


def _judged(backlog: Backlog, since: float, now: float) -> Iterator[tuple[Waiting, bool]]:
    too_early = now - backlog.latency()
    return ((waiting, waiting.arrived < too_early) for waiting in backlog.read(since, now))
