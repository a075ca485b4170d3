"""The paper's scheduler: expected rank, allocation and interleaving."""

from bncd.schedule.interleaving import MEASURES, UTILITIES, efficiency, interleave
from bncd.schedule.plans import Plan, allocate, plan_ar_ibi, plan_br_bi, plan_in_one_pass
from bncd.schedule.rank import arrival_tails, expected_rank, rank_moments, worthwhile_packets

__all__ = [
    "MEASURES",
    "UTILITIES",
    "Plan",
    "allocate",
    "arrival_tails",
    "efficiency",
    "expected_rank",
    "interleave",
    "plan_ar_ibi",
    "plan_br_bi",
    "plan_in_one_pass",
    "rank_moments",
    "worthwhile_packets",
]
