"""Finds the point in a record of packets where the loss rate changed."""

from typing import NamedTuple

from bncd.channel import _native

# Losses are counted in chunks of this many packets, which is longer than most bursts.
CHUNK = 32
# The fewest chunks since a change: a shorter stretch is a burst.
MIN_CHUNKS = 3
# Log-likelihood that a change must gain. A late answer to a rise loses data, while a late answer to a
# fall only wastes some packets.
RISE_EVIDENCE = 16.0
FALL_EVIDENCE = 18.0
# Keeps the allowance for bursts that outlast a chunk finite.
MAX_CORRELATION = 0.8


class Split(NamedTuple):
    """The likeliest place for a change. split.h explains the fields."""

    recent_chunks: int
    gain: float
    loss_before: float
    loss_after: float
    dispersion: float
    correlation: float

    @property
    def burstiness(self) -> float:
        """How many times more the loss count varies, within each side, than independent loss would."""
        correlation = min(max(self.correlation, 0), MAX_CORRELATION)
        return max(self.dispersion * (1 + correlation) / (1 - correlation), 1)


def packets_since_change(outcomes: bytes | bytearray) -> int | None:
    """How many of the latest packets came after a change, or None if the rate looks steady."""
    if len(outcomes) // CHUNK <= MIN_CHUNKS or 0 not in outcomes:
        return None
    split = Split(*_native.likeliest_split(outcomes, CHUNK, MIN_CHUNKS))
    needed = RISE_EVIDENCE if split.loss_after > split.loss_before else FALL_EVIDENCE
    if split.gain < needed * split.burstiness:
        return None
    # The chunk next to the change may hold packets from both sides of it.
    return (split.recent_chunks - 1) * CHUNK
