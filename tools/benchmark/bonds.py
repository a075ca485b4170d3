"""Two links between two nodes, used together. bncd is told no rate, and RIST is tuned for each link."""

from bncd.lab.wire import WireModel
from tools.benchmark.chains import BNCD_LATENCY_MS, CHANNELS
from tools.benchmark.host import least_disturbed
from tools.benchmark.parallel import MBIT, BncdBond, Outage, ParallelTrial, RistBond, run_parallel

UNEQUAL = (WireModel(CHANNELS["mild"], 12 * MBIT, 0.010), WireModel(CHANNELS["harsh"], 6 * MBIT, 0.040))
ALIKE = (WireModel(CHANNELS["mild"], 10 * MBIT, 0.010), WireModel(CHANNELS["mild"], 10 * MBIT, 0.030))
BOND_MBIT, FAILOVER_MBIT = 11, 5
OUTAGE_SECONDS = 5.0

PROGRAMS = {
    "bncd": BncdBond(),
    "RIST, sharing": RistBond(BNCD_LATENCY_MS, duplicates=False),
    "RIST, duplicating": RistBond(BNCD_LATENCY_MS, duplicates=True),
}


def bond(pace):
    """More is offered than the better link carries alone."""
    trials = {"bncd, the better link alone": (BncdBond(), UNEQUAL[:1])}
    trials |= {name: (program, UNEQUAL) for name, program in PROGRAMS.items()}
    for name, (program, links) in trials.items():
        trial = ParallelTrial(program, links, BOND_MBIT, pace.warmup, pace.seconds, pace.seed)
        yield {"program": name} | least_disturbed(run_parallel, trial)


def failover(pace):
    """Each link dies in turn, in the middle of its half of the counted time."""
    half = max(pace.seconds / 2, 2 * OUTAGE_SECONDS)
    outages = tuple(
        Outage(link, pace.warmup + link * half + (half - OUTAGE_SECONDS) / 2, OUTAGE_SECONDS)
        for link in (0, 1)
    )
    for name, program in PROGRAMS.items():
        trial = ParallelTrial(program, ALIKE, FAILOVER_MBIT, pace.warmup, 2 * half, pace.seed, outages)
        yield {"program": name} | least_disturbed(run_parallel, trial)
