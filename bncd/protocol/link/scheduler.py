"""Shares a link's time among its flows, by deficit round robin (Shreedhar and Varghese)."""

from __future__ import annotations

from bncd.protocol.link.interfaces import LinkEstimate, Outbound, Run

QUANTUM_SECONDS = 0.002  # a turn; or one packet, where that takes longer
BUSY_SHARE = 0.01  # a flow that uses less of the link takes nothing from the others' shares
SMOOTHING = 0.3  # at each review, so that shares settle within a second


class Scheduler:
    def __init__(self, now: float) -> None:
        self.flows: dict[bytes, Outbound] = {}  # by epoch
        self.active: dict[Outbound, float] = {}  # in turn, each with the seconds that are left of its turn
        self._quantum = QUANTUM_SECONDS
        self._served: dict[Outbound, float] = {}  # seconds, since the last review
        self._usage: dict[Outbound, float] = {}  # the share of the link's time
        self._reviewed_at = now

    @property
    def usage(self) -> float:
        """The share of the link's time that the flows use."""
        return sum(self._usage.values())

    def add(self, flow: Outbound) -> None:
        self.flows[flow.epoch] = flow
        self._served[flow] = self._usage[flow] = 0.0

    def remove(self, flow: Outbound) -> None:
        if self.flows.get(flow.epoch) is flow:
            del self.flows[flow.epoch]
        del self._served[flow], self._usage[flow]
        self.active.pop(flow, None)

    def activate(self, flow: Outbound) -> None:
        """The flow has work. If it had none, it joins the round at the back."""
        self.active.setdefault(flow, self._quantum)

    def next_run(self, seconds: float, now: float) -> tuple[Outbound, Run]:
        """Give a flow its turn, within this time. Some flow must be active."""
        active = self.active
        flow, has_rivals = next(iter(active)), len(active) > 1
        run = flow.next_run(min(seconds, active[flow]) if has_rivals else seconds, now)
        used = run[-1]
        self._served[flow] += used
        if not flow.has_work:
            del active[flow]
        elif has_rivals:
            active[flow] -= used
            if active[flow] <= 0 or not used:
                active[flow] = max(active.pop(flow) + self._quantum, 0.0)
        return flow, run

    def review(self, now: float) -> None:
        elapsed, self._reviewed_at = max(now - self._reviewed_at, 1e-3), now
        for flow, seconds in self._served.items():
            self._usage[flow] += SMOOTHING * (seconds / elapsed - self._usage[flow])
            self._served[flow] = 0.0

    def publish(self, link: LinkEstimate, usable: float, now: float) -> None:
        """Tell each flow how much of the link it can count on: its equal part, or what the others leave."""
        self._quantum = max(QUANTUM_SECONDS, link.slot)
        usages = self._usage.values()
        used, busy_flows = sum(usages), sum([usage > BUSY_SHARE for usage in usages])
        for flow, usage in self._usage.items():
            rivals = busy_flows - (usage > BUSY_SHARE)
            flow.on_estimate(link, max(usable / (rivals + 1), usable - (used - usage)), now)
