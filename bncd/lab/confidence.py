"""What a trace shows directly, and how far a fit to it can be trusted."""

import math

import numpy as np

from bncd.channel import Channel, LossProcess
from bncd.channel.fitting import converge
from bncd.channel.outcomes import Outcomes

Interval = tuple[float, float]

# The intervals hold the true value nine times in ten.
CONFIDENCE = 0.9
QUANTILES = ((1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2)
# Traces are drawn from the fit and fitted again. With this many, an interval's width is good to about 15%.
REPLICAS = 60
# Longer traces are drawn at this length, and their errors scaled down.
MAX_REPLICA_PACKETS = 200_000


def count_bursts(outcomes: Outcomes) -> int:
    return outcomes.count(b"\1\0") + outcomes.startswith(b"\0")


def observed(outcomes: Outcomes) -> dict[str, float]:
    """The share lost and the mean run of losses."""
    lost = outcomes.count(0)
    return {"loss": lost / len(outcomes), "burst": lost / count_bursts(outcomes) if lost else 1.0}


def estimates(outcomes: Outcomes, channel: Channel) -> dict[str, float]:
    return observed(outcomes) | {"p": channel.p, "q": channel.q, "g": channel.g, "b": channel.b}


def intervals(outcomes: Outcomes, channel: Channel) -> dict[str, Interval]:
    """A 90% interval for each estimate that the trace has determined, if the link is like the model."""
    if channel.is_independent:
        return {"loss": _wilson(outcomes.count(0), len(outcomes))}
    packets = min(len(outcomes), MAX_REPLICA_PACKETS)
    random = np.random.default_rng(0)
    replicas = []
    for _ in range(REPLICAS):
        replica = LossProcess(channel, random).draw(packets)
        replicas.append(estimates(replica, converge(replica, channel).channel))

    result = {}
    for name, value in estimates(outcomes, channel).items():
        values = np.array([replica[name] for replica in replicas])
        errors = (np.quantile(values, QUANTILES) - np.median(values)) * math.sqrt(packets / len(outcomes))
        low, high = np.clip(value + errors, *((1, math.inf) if name == "burst" else (0, 1)))
        result[name] = (float(low), float(high))
    return result


def _wilson(lost: int, packets: int) -> Interval:
    """Wilson's interval, which is sound even when nothing was lost."""
    from scipy.stats import binomtest  # type: ignore[import-untyped]  # slow to load, and seldom needed

    low, high = binomtest(lost, packets).proportion_ci(CONFIDENCE, method="wilson")
    return float(low), float(high)
