"""A figure's mean over seeds, and how far the true mean may lie from it.

Blocks of one run share their bursts, so their variance says too little. Runs share nothing.
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

CONFIDENCE = 0.95
STEPS = 100_000  # of the integral, which is then good to six digits


class Estimate(NamedTuple):
    mean: float | None = None
    low: float | None = None
    high: float | None = None


def estimate(samples: Sequence[float], most: float = math.inf) -> Estimate:
    """Student's interval, kept from 0 to `most`. One sample gives none."""
    if len(samples) < 2:
        return Estimate(*samples)
    mean = statistics.fmean(samples)
    radius = _student_quantile(len(samples) - 1) * statistics.stdev(samples) / math.sqrt(len(samples))
    return Estimate(mean, max(mean - radius, 0.0), min(mean + radius, most))


@cache
def _student_quantile(degrees: int) -> float:
    """Integrates the density, which is cos(a) ** (degrees - 1) where t = sqrt(degrees) * tan(a).

    SciPy has this function, but would add over 100 MB to every node's installation.
    """
    angles = np.linspace(0, math.pi / 2, STEPS + 1)
    mass = np.cumsum(np.cos((angles[:-1] + angles[1:]) / 2) ** (degrees - 1))
    return math.sqrt(degrees) * math.tan(np.interp(CONFIDENCE * mass[-1], mass, angles[1:]))
