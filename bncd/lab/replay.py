"""Recordings of real links, to replay: the packets that one lost, or the rate that it had."""

from __future__ import annotations

import logging
import os
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

from bncd.arguments import instance
from bncd.channel.outcomes import as_outcomes
from bncd.lab.capacity import Capacity
from bncd.lab.files import file_name, open_file, read_lines
from bncd.lab.traces.reading import load_trace

MAHIMAHI_PACKET_BYTES, MAHIMAHI_TICK = 1500, 0.001
# An hour. The limit bounds the memory, and refuses times that count from 1970.
MAX_MAHIMAHI_TICKS = 3_600_000
MAX_MAHIMAHI_LINE = 1000


@dataclass(frozen=True)
class LossTrace:
    """A link that repeats a recording. It takes what `fit` takes, and keeps a byte for each packet."""

    outcomes: bytes = field(repr=False)
    name: str = "a trace"

    def __post_init__(self) -> None:
        instance("name", self.name, str)
        object.__setattr__(self, "outcomes", as_outcomes(self.outcomes))

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> LossTrace:
        """Reads what `bncd fit` reads, whose flags may follow as in `roof.csv,lost=0`. Raises ValueError."""
        name = file_name("path", path)
        trace = load_trace(name)
        for doubt in trace.doubts:
            logging.getLogger("bncd").warning("warning: %s: %s", name, doubt)
        return cls(bytes(trace.outcomes), name)

    @property
    def loss(self) -> float:
        """The share of packets lost."""
        return self.outcomes.count(0) / len(self.outcomes)

    @property
    def burst(self) -> float:
        """The mean length of a run of losses; 1 if nothing is lost."""
        runs = self.outcomes.count(b"\1\0") + self.outcomes.startswith(b"\0")
        return self.outcomes.count(0) / runs if runs else 1.0

    def __str__(self) -> str:
        return f"trace:{self.name}"


class Replay:
    """Plays a trace over and over. Links that began at the same place would all fail together."""

    def __init__(self, trace: LossTrace, start: float) -> None:
        """`start` is a share of the trace, from 0 to under 1."""
        self._outcomes = trace.outcomes
        self._position = int(start * len(trace.outcomes))

    def draw(self, packets: int) -> bytes:
        outcomes, position = self._outcomes, self._position
        head = outcomes[position : position + packets]
        laps, rest = divmod(packets - len(head), len(outcomes))
        self._position = (position + packets) % len(outcomes)
        return head + outcomes * laps + outcomes[:rest]


def read_mahimahi(path: Path) -> Capacity:
    """Each line is a millisecond by which one more packet can cross. The last is the trace's period."""
    with open_file(path) as file:
        try:
            packets = Counter(_mahimahi_ticks(file))
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
    if not (period := max(packets, default=0)):
        raise ValueError(f"{path}: a capacity trace needs a time above 0")
    packets[period] += packets.pop(0, 0)  # where the trace repeats, its start is its end
    changes = {0: 0} | dict.fromkeys(packets.keys() - {period}, 0)
    changes |= {tick - 1: count for tick, count in packets.items()}
    ticks = sorted(changes)
    return Capacity(
        moments=tuple(tick * MAHIMAHI_TICK for tick in ticks),
        rates=tuple(changes[tick] * MAHIMAHI_PACKET_BYTES / MAHIMAHI_TICK for tick in ticks),
        period=period * MAHIMAHI_TICK,
    )


def _mahimahi_ticks(file: BinaryIO) -> Iterator[int]:
    latest = 0
    for number, line in read_lines(file, MAX_MAHIMAHI_LINE):
        text = line.strip()
        if not text or text.startswith("#"):
            continue
        if not text.isdecimal():
            raise ValueError(
                f"line {number} is {text[:40]!r}; Mahimahi's format has a whole number of milliseconds a line"
            )
        if int(text) < latest:
            raise ValueError(f"line {number}: the time falls from {latest} to {text[:40]}")
        latest = int(text)
        if latest > MAX_MAHIMAHI_TICKS:
            raise ValueError(f"line {number}: times are milliseconds from the start, up to one hour")
        yield latest
