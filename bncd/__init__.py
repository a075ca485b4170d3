"""Batched network coding across chains of lossy links.

The names in `__all__` are the public API. They load on first use, so that a node starts without them.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bncd.channel import Channel, Fit, MarkovChannel, fit
    from bncd.daemon.embedding import Node
    from bncd.daemon.endpoints.program import Datagram
    from bncd.daemon.errors import StartError
    from bncd.lab.replay import LossTrace
    from bncd.lab.simulator import Simulation, simulate
    from bncd.lab.sweeps.sweep import Sweep, sweep
    from bncd.schedule import Plan, efficiency, expected_rank, interleave, plan_ar_ibi, plan_br_bi

__all__ = [
    "Channel",
    "Datagram",
    "Fit",
    "LossTrace",
    "MarkovChannel",
    "Node",
    "Plan",
    "Simulation",
    "StartError",
    "Sweep",
    "efficiency",
    "expected_rank",
    "fit",
    "interleave",
    "plan_ar_ibi",
    "plan_br_bi",
    "simulate",
    "sweep",
]

_HOMES = {
    "bncd.channel": ("Channel", "Fit", "MarkovChannel", "fit"),
    "bncd.daemon.embedding": ("Node",),
    "bncd.daemon.endpoints.program": ("Datagram",),
    "bncd.daemon.errors": ("StartError",),
    "bncd.lab.replay": ("LossTrace",),
    "bncd.lab.simulator": ("Simulation", "simulate"),
    "bncd.lab.sweeps.sweep": ("Sweep", "sweep"),
    "bncd.schedule": ("Plan", "efficiency", "expected_rank", "interleave", "plan_ar_ibi", "plan_br_bi"),
}


def __getattr__(name: str) -> object:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(module), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*globals(), *__all__])
