"""Estimates the link rate at which each role would fill one core of this machine."""

from __future__ import annotations

from dataclasses import dataclass

from bncd.channel import Channel
from bncd.lab.live.carriers import Bncd
from bncd.lab.live.trial import Trial, run_trial
from bncd.lab.wire import WireModel

ROLES = ("source", "relay", "destination")
# Each rate is tried only if the one before left room, since the three nodes and the emulator share the CPU.
RATES = [megabits * 1e6 / 8 for megabits in (2, 8, 32, 96)]
BUSIEST_WORTH_RAISING = 0.25
FILL = 0.65  # of what a link lets through
LINK_DELAY = 0.005
TOLERATED_LOSS = 0.02


@dataclass(frozen=True)
class Headroom:
    rate: float  # of the links, in bytes a second: the highest that was tried and carried
    cpu: dict[str, float]  # each role's share of one core at that rate

    def limit(self, role: str) -> float:
        """Cautious: a busier node does more for each wake-up, so its cost grows slower than its rate."""
        return self.rate / self.cpu[role]


def measure_headroom(channel: Channel, seconds: float) -> Headroom | None:
    """None if the chain carried none of the rates."""
    best = None
    for rate in RATES:
        link = WireModel(channel=channel, rate=rate, delay=LINK_DELAY)
        outcome = run_trial(Trial(Bncd(), link, hops=2, load=FILL * (1 - channel.loss), seconds=seconds))
        # Loss alone is no reason to stop: with CPU to spare it comes from the link, and slow links lose more.
        if outcome.loss <= TOLERATED_LOSS and not outcome.damaged:
            best = Headroom(rate, dict(zip(ROLES, outcome.cpu, strict=True)))
        if max(*outcome.cpu, outcome.emulator_cpu) > BUSIEST_WORTH_RAISING:
            break
    return best
