"""Shares a link's time among its flows.

A higher priority goes first, but for a small floor that keeps the lower ones alive. Flows of one priority
take turns by deficit round robin (Shreedhar and Varghese).
"""

from __future__ import annotations

import math
from typing import Generic, TypeVar

from bncd.protocol.config import Priority
from bncd.protocol.link.interfaces import Run, Scheduled
from bncd.protocol.timers import Action

QUANTUM_SECONDS = 0.002  # a turn; or one packet, where that takes longer
BUSY_SHARE = 0.01  # a flow that uses less of the link takes nothing from the others' shares
FLOOR = 0.04  # of the link, for all that wait behind a higher priority
SETTLING_SECONDS = 0.3  # of the shares

Flow = TypeVar("Flow", bound=Scheduled)


class Scheduler(Generic[Flow]):
    def __init__(self, wake: Action) -> None:
        self.flows: dict[bytes, Flow] = {}  # by label
        self.active: dict[Flow, float] = {}  # in turn, each with the seconds that are left of its turn
        self._quantum = QUANTUM_SECONDS
        self._owed = 0.0  # seconds, to the lower priorities
        self._served: dict[Flow, float] = {}  # seconds, since the last review
        self._usage: dict[Flow, float] = {}  # the share of the link's time
        self._wake = wake

    @property
    def usage(self) -> float:
        """The share of the link's time that the flows use."""
        return sum(self._usage.values())

    @property
    def main_priority(self) -> Priority:
        """The priority that takes the most of the link, or else the most urgent."""
        used: dict[Priority, float] = {}
        for flow, usage in self._usage.items():
            used[flow.priority] = used.get(flow.priority, 0.0) + usage
        return max(sorted(used), key=used.__getitem__, default=Priority.HIGH)

    def add(self, flow: Flow) -> None:
        self.flows[flow.label] = flow
        self._served[flow] = self._usage[flow] = 0.0
        self._wake(0.0)

    def remove(self, flow: Flow) -> None:
        if self.flows.get(flow.label) is flow:
            del self.flows[flow.label]
        del self._served[flow], self._usage[flow]
        self.active.pop(flow, None)

    def activate(self, flow: Flow) -> None:
        """Notes that the flow has work. If it had none, it joins the round at the back."""
        self.active.setdefault(flow, self._quantum)
        self._wake(0.0)

    def next_run(self, seconds: float, now: float) -> tuple[Flow, Run]:
        """Gives a flow its turn, within this time. Some flow must be active."""
        active = self.active
        has_rivals = len(active) > 1
        flow, earning = self._next_among_rivals() if has_rivals else (next(iter(active)), 0.0)
        run = flow.next_run(min(seconds, active[flow]) if has_rivals else seconds, now)
        used = run[-1]
        self._served[flow] += used
        self._owed += earning * used
        if not flow.has_work:
            del active[flow]
        elif has_rivals:
            active[flow] -= used
            if active[flow] <= 0 or not used:
                active[flow] = max(active.pop(flow) + self._quantum, 0.0)
        return flow, run

    def review(self, elapsed: float) -> None:
        """Takes stock of the seconds since the last review."""
        gain = 1 - math.exp(-elapsed / SETTLING_SECONDS)
        for flow, seconds in self._served.items():
            self._usage[flow] += gain * (seconds / elapsed - self._usage[flow])
            self._served[flow] = 0.0

    def shares(self, slot: float, usable: float) -> dict[Flow, float]:
        """How much of the link each flow can count on: its equal part, or what the others leave."""
        self._quantum, shares = max(QUANTUM_SECONDS, slot), {}
        used, busy_flows = [0.0 for _ in Priority], [0 for _ in Priority]
        for flow, usage in self._usage.items():
            used[flow.priority] += usage
            busy_flows[flow.priority] += usage > BUSY_SHARE
        for flow, usage in self._usage.items():
            priority = flow.priority
            of_class = max(usable - sum(used[:priority]), FLOOR * usable) - min(
                sum(used[priority + 1 :]), FLOOR
            )
            rivals = busy_flows[priority] - (usage > BUSY_SHARE)
            share = max(of_class / (rivals + 1), of_class - (used[priority] - usage))
            shares[flow] = max(share, BUSY_SHARE * usable / (rivals + 1))
        return shares

    def _next_among_rivals(self) -> tuple[Flow, float]:
        """The flow whose turn it is, and what each second of that turn earns the lower priorities."""
        first = min(self.active, key=lambda flow: flow.urgency)
        lower = next((flow for flow in self.active if flow.urgency > first.urgency), None)
        if lower is None:
            return first, 0.0
        return (lower, -1.0) if self._owed > 0 else (first, FLOOR / (1 - FLOOR))
