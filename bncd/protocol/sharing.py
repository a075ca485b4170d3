"""Shares a link's time fairly among the flows that use it."""

from __future__ import annotations

from collections.abc import Collection
from operator import attrgetter
from typing import TYPE_CHECKING

from bncd.protocol.tunnel import epoch_of

if TYPE_CHECKING:
    from bncd.protocol.outflow import Outflow

HEAD_START = 0.02  # seconds of the link that a flow may save up while it is quiet
BUSY_SHARE = 0.01
SMOOTHING = 0.3

_time_served = attrgetter("served")
_has_work = attrgetter("has_work")


class Sharing:
    def __init__(self, now: float) -> None:
        self.flows: dict[bytes, Outflow] = {}  # by epoch
        # Each flow's share of the time, and its `served` at the last review.
        self._use: dict[Outflow, tuple[float, float]] = {}
        self._reviewed_at = now

    def add(self, outflow: Outflow) -> None:
        outflow.served = max(map(_time_served, self.flows.values()), default=0.0)
        self.flows[epoch_of(outflow.flow)] = outflow
        self._use[outflow] = 0.0, outflow.served

    def remove(self, outflow: Outflow) -> None:
        if self.flows.get(epoch_of(outflow.flow)) is outflow:
            del self.flows[epoch_of(outflow.flow)]
        self._use.pop(outflow, None)

    def has_work(self) -> bool:
        return any(map(_has_work, self.flows.values()))

    def in_turn(self) -> Collection[Outflow]:
        """Whichever has had the least goes first."""
        flows = self.flows.values()
        return flows if len(flows) == 1 else sorted(flows, key=_time_served)

    def review(self, usable: float, now: float) -> None:
        """Tell each flow how much of the link it can count on: its equal part, or what the others leave."""
        elapsed, self._reviewed_at = max(now - self._reviewed_at, 1e-3), now
        # The busy flow that has had the least marks the present; quiet flows may lag it only a little.
        busy = [outflow.served for outflow in self._use if outflow.has_work]
        present = min(busy) if busy else max(map(_time_served, self._use), default=0.0)
        for outflow, (share, served) in self._use.items():
            share += SMOOTHING * ((outflow.served - served) / elapsed - share)
            outflow.served = max(outflow.served, present - HEAD_START)
            self._use[outflow] = share, outflow.served

        shares = [share for share, _ in self._use.values()]
        used, busy_flows = sum(shares), sum(share > BUSY_SHARE for share in shares)
        for outflow, (share, _) in self._use.items():
            rivals = busy_flows - (share > BUSY_SHARE)
            outflow.outlook.link_share = min(usable, max(usable / (rivals + 1), usable - (used - share)))
            outflow.refresh(now)
