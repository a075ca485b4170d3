"""The metrics that every Prometheus client gives of its process."""

from __future__ import annotations

import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from bncd.daemon.status.metric_text import Family

# Places in /proc/self/stat, after the program's name.
_USER_TICKS, _SYSTEM_TICKS, _START_TICKS, _VIRTUAL_BYTES, _RESIDENT_PAGES = 11, 12, 19, 20, 21


def process_families() -> Iterator[Family]:
    """Leaves out what a sandbox hides."""
    with suppress(OSError):
        for name, text, number in _figures():
            family = Family.of_numbers(f"process_{name}", text)
            family.add([], number)
            yield family


def _figures() -> Iterator[tuple[str, str, float]]:
    stat, hertz = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split(), os.sysconf("SC_CLK_TCK")
    resident = int(stat[_RESIDENT_PAGES]) * resource.getpagesize()
    cpu_seconds = (int(stat[_USER_TICKS]) + int(stat[_SYSTEM_TICKS])) / hertz
    most_descriptors, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    yield "virtual_memory_bytes", "Virtual memory size in bytes.", int(stat[_VIRTUAL_BYTES])
    yield "resident_memory_bytes", "Resident memory size in bytes.", resident
    yield "cpu_seconds_total", "Total user and system CPU time spent in seconds.", cpu_seconds
    yield "max_fds", "Maximum number of open file descriptors.", most_descriptors
    yield "open_fds", "Number of open file descriptors.", len(list(Path("/proc/self/fd").iterdir()))
    booted_at = int(Path("/proc/stat").read_bytes().partition(b"\nbtime ")[2].split()[0])
    started_at = booted_at + int(stat[_START_TICKS]) / hertz
    yield "start_time_seconds", "Start time of the process since unix epoch in seconds.", started_at
