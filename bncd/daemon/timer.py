"""A timerfd. uvloop's own timers round to a millisecond, which is longer than a slot."""

from __future__ import annotations

import ctypes
import os
import struct
import time

_ABSOLUTE = 1  # TFD_TIMER_ABSTIME
_SCHEDULE = struct.Struct("llll")  # struct itimerspec: the interval, then the first expiry

# Python has os.timerfd_create only from 3.13. Neither call blocks, so PyDLL keeps the GIL.
_libc = ctypes.PyDLL(None, use_errno=True)


class Timer:
    """Readable from its deadline until it is set again, so it never needs to be read."""

    def __init__(self) -> None:
        self.descriptor: int = _libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC)
        if self.descriptor < 0:
            raise OSError(ctypes.get_errno(), f"cannot make a timer: {os.strerror(ctypes.get_errno())}")

    def set(self, deadline: float) -> None:
        """`deadline` is a reading of time.monotonic, and may have passed."""
        # Rounded up, so that the clock has reached it on waking, and never zero, which would disarm.
        nanoseconds = int(deadline * 1e9) + 1000 if deadline > 0 else 1
        schedule = _SCHEDULE.pack(0, 0, *divmod(nanoseconds, 1_000_000_000))
        _libc.timerfd_settime(self.descriptor, _ABSOLUTE, schedule, None)

    def close(self) -> None:
        os.close(self.descriptor)
