"""The node's clock. Unlike `time.monotonic` it runs on through a suspend, as the peers' clocks do."""

from __future__ import annotations

import time
from collections.abc import Callable
from functools import partial

clock: Callable[[], float] = partial(time.clock_gettime, time.CLOCK_BOOTTIME)
