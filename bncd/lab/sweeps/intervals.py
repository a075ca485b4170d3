"""A figure's mean over seeds, and how far the true mean may lie from it.

Blocks of one run share their bursts, so their variance says too little. Runs share nothing.
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

from scipy.special import stdtrit  # type: ignore[import-untyped]

CONFIDENCE = 0.95


class Estimate(NamedTuple):
    mean: float | None = None
    low: float | None = None
    high: float | None = None


def estimate(samples: Sequence[float], most: float = math.inf) -> Estimate:
    """Student's interval, kept from 0 to `most`. One sample gives none."""
    if len(samples) < 2:
        return Estimate(*samples)
    mean = statistics.fmean(samples)
    quantile = float(stdtrit(len(samples) - 1, (1 + CONFIDENCE) / 2))  # scipy.stats loads far more slowly
    radius = quantile * statistics.stdev(samples) / math.sqrt(len(samples))
    return Estimate(mean, max(mean - radius, 0.0), min(mean + radius, most))
