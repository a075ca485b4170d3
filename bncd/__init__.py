"""Batched network coding across chains of lossy links.

The names in `__all__` are the public API. They load on first use, so that a node starts without them.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bncd.channel import Channel, Fit, MarkovChannel, fit
    from bncd.lab.replay import LossTrace
    from bncd.lab.simulator import Simulation, simulate
    from bncd.lab.sweeps.sweep import Sweep, sweep
    from bncd.schedule import Plan, efficiency, expected_rank, interleave, plan_ar_ibi, plan_br_bi

__all__ = [
    "Channel",
    "Fit",
    "LossTrace",
    "MarkovChannel",
    "Plan",
    "Simulation",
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

_HOMES = ("bncd.channel", "bncd.schedule", "bncd.lab.replay", "bncd.lab.simulator", "bncd.lab.sweeps.sweep")


def __getattr__(name: str) -> object:
    if name in __all__:
        for module in map(importlib.import_module, _HOMES):
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*globals(), *__all__])
