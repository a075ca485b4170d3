"""A timerfd. uvloop's own timers round to a millisecond, which is longer than a slot."""

from __future__ import annotations

import os
from time import monotonic

from bncd.daemon import _native


class Timer:
    """Readable from its deadline until it is set again, so it never needs to be read."""

    def __init__(self) -> None:
        self.descriptor = _native.create_timer()

    def set(self, deadline: float) -> None:
        """`deadline` is a reading of time.monotonic, and may have passed."""
        # Rounded up, so that the clock has reached it on waking, and never zero, which would disarm.
        _native.set_timer(self.descriptor, max(int((deadline - monotonic()) * 1e9) + 1000, 1))

    def close(self) -> None:
        os.close(self.descriptor)
