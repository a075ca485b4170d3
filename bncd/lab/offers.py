"""When an application sends. Each pattern yields the seconds since its start, and a datagram's size."""

from __future__ import annotations

import math
from collections.abc import Iterator
from random import Random

Offer = Iterator[tuple[float, int]]

# A camera's usual settings, with a key frame each second that is as large as eight others.
FRAMES_PER_SECOND = 30
FRAMES_PER_KEY = 30
KEY_FRAME_WEIGHT = 8
FRAME_VARIATION = 0.3
VIDEO_DATAGRAM_BYTES = 1200

# G.711 over RTP.
VOICE_GAP, VOICE_DATAGRAM_BYTES = 0.02, 172
MEAN_TALK_SECONDS, MEAN_PAUSE_SECONDS = 1.0, 1.5


def even(per_second: float, size: int, seconds: float) -> Offer:
    gap = 1 / per_second
    for index in range(max(round(per_second * seconds), 1)):
        yield index * gap, size


def video(bytes_per_second: float, seconds: float, rng: Random) -> Offer:
    """Each frame leaves at once, cut into datagrams of one size."""
    mean_weight = (KEY_FRAME_WEIGHT + FRAMES_PER_KEY - 1) / FRAMES_PER_KEY
    usual_bytes = bytes_per_second / FRAMES_PER_SECOND / mean_weight
    for frame in range(round(seconds * FRAMES_PER_SECOND)):
        weight = 1 if frame % FRAMES_PER_KEY else KEY_FRAME_WEIGHT
        frame_bytes = usual_bytes * weight * rng.uniform(1 - FRAME_VARIATION, 1 + FRAME_VARIATION)
        pieces = math.ceil(frame_bytes / VIDEO_DATAGRAM_BYTES)
        for _ in range(pieces):
            yield frame / FRAMES_PER_SECOND, round(frame_bytes / pieces)


def voice(seconds: float, rng: Random, *, pauses: bool = True) -> Offer:
    """One side of a call. With `pauses`, nothing is sent between spurts of talk."""
    talking = True
    for index in range(round(seconds / VOICE_GAP)):
        if talking:
            yield index * VOICE_GAP, VOICE_DATAGRAM_BYTES
        if pauses and rng.random() < VOICE_GAP / (MEAN_TALK_SECONDS if talking else MEAN_PAUSE_SECONDS):
            talking = not talking
