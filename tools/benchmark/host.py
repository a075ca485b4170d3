"""Repeats a trial from which a virtual machine's host took CPU time."""

import os
import sys
from pathlib import Path
from time import monotonic

MOST_STOLEN, TRIES = 0.02, 3


def least_disturbed(run, trial):
    """The result of the first calm try, or else of the least disturbed one, whatever its figures are."""
    results = {}
    for _ in range(TRIES):
        started, stolen_before = monotonic(), stolen_seconds()
        result = run(trial)
        stolen = (stolen_seconds() - stolen_before) / (monotonic() - started)
        if stolen <= MOST_STOLEN:
            return result
        results[stolen] = result
    print(f"The host took {min(results):.0%} of the CPU from the next row's best try.", file=sys.stderr)
    return results[min(results)]


def stolen_seconds():
    """Of each core, since the machine started."""
    ticks = int(Path("/proc/stat").read_text().split()[8])
    return ticks / os.sysconf("SC_CLK_TCK") / os.cpu_count()
