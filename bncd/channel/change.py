"""Finds the point in a record of packets where the loss rate changed."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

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


def packets_since_change(outcomes: bytes | bytearray) -> int | None:
    """How many of the latest packets came after a change, or None if the rate looks steady."""
    chunks = len(outcomes) // CHUNK
    if chunks <= MIN_CHUNKS or 0 not in outcomes:
        return None
    newest_first = np.frombuffer(outcomes, np.uint8)[::-1][: chunks * CHUNK]
    losses = CHUNK - newest_first.reshape(chunks, CHUNK).sum(axis=1, dtype=np.float64)

    recent = np.arange(MIN_CHUNKS, chunks)
    running = losses.cumsum()
    recent_losses, all_losses = running[recent - 1], running[-1:]
    gains = (
        _log_likelihood(recent_losses, recent * CHUNK)
        + _log_likelihood(all_losses - recent_losses, (chunks - recent) * CHUNK)
        - _log_likelihood(all_losses, chunks * CHUNK)
    )
    gain, split = gains.max(), int(recent[gains.argmax()])
    if gain < RISE_EVIDENCE:
        return None
    after, before = losses[:split], losses[split:]
    needed = RISE_EVIDENCE if after.mean() > before.mean() else FALL_EVIDENCE
    if gain < needed * _burstiness(after, before):
        return None
    # The chunk next to the change may hold packets from both sides of it.
    return (split - 1) * CHUNK


def _log_likelihood(lost: Floats, packets: NDArray[np.int_] | int) -> Floats:
    received = packets - lost
    return lost * np.log(np.maximum(lost, 1) / packets) + received * np.log(np.maximum(received, 1) / packets)


def _burstiness(after: Floats, before: Floats) -> float:
    """How many times more the loss count varies, within each side, than independent loss would."""
    residuals = np.concatenate([side - side.mean() for side in (after, before)])
    variation = residuals @ residuals
    if variation == 0:
        return 1.0
    expected = sum(side.sum() * (1 - side.mean() / CHUNK) for side in (after, before))
    correlation = min(max(residuals[1:] @ residuals[:-1] / variation, 0), MAX_CORRELATION)
    return float(max(variation / expected * (1 + correlation) / (1 - correlation), 1))
