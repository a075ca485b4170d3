"""Frames that go ahead of data and are sent only once, such as beacons."""

from __future__ import annotations

from collections import deque

from bncd.protocol.context import Context
from bncd.protocol.link.timers import Timer, Timers
from bncd.protocol.status import Drop

MAX_FRAMES = 128


class FrameQueue:
    def __init__(self, context: Context, timers: Timers) -> None:
        self._context, self._timers = context, timers
        self._frames: deque[bytes] = deque()

    def push(self, frame: bytes, room: int) -> None:
        if self._timers.is_held and frame in self._frames:
            return
        if len(frame) > room:
            self._context.drop(Drop.TOO_BIG)
        elif len(self._frames) >= MAX_FRAMES:
            self._context.drop(Drop.QUEUE_FULL)
        else:
            self._frames.append(frame)
            self._timers.set(Timer.FRAMES, 0.0)

    def take(self, room: int) -> bytes:
        """As many as fit one packet."""
        frames = self._frames.popleft()
        while self._frames and len(frames) + len(self._frames[0]) <= room:
            frames += self._frames.popleft()
        if not self._frames:
            self._timers.stop(Timer.FRAMES)
        return frames
