"""What both kinds of repair share: AR-IBI on the rank that the next hop lacks."""

from __future__ import annotations

from bncd.protocol.context import Context
from bncd.protocol.flow._native import Progress
from bncd.protocol.flow.redundancy import Policy
from bncd.schedule import plan_ar_ibi

Plan = tuple[list[Progress], bytes]  # batches, and for each packet the index of its batch among them

NO_PLAN: Plan = [], b""


def plan_adaptively(context: Context, batches: list[Progress], packets: int, policy: Policy) -> Plan:
    if not packets:
        return NO_PLAN
    started = context.stopwatch()
    if len(batches) == 1:
        order = bytes(packets)
    else:
        lacking, pending = [batch.lacking for batch in batches], [batch.pending for batch in batches]
        # A second iteration and fine-tuning each gain under 0.001 of throughput.
        plan = plan_ar_ibi(lacking, packets, policy.channel, sent=pending, iterations=1, tune=False)
        order = bytes(plan.sequence)
    context.planning.add(context.stopwatch() - started)
    return batches, order
