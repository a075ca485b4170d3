"""Models of a lossy link, and ways to learn one from the packets that were lost."""

import importlib
from typing import TYPE_CHECKING

from bncd.channel.estimator import LossEstimator
from bncd.channel.fitting import Fit, fit
from bncd.channel.model import Channel

__all__ = ["Channel", "Fit", "LossEstimator", "LossProcess", "MarkovChannel", "fit"]

if TYPE_CHECKING:
    from bncd.channel.markov import LossProcess, MarkovChannel
else:

    def __getattr__(name: str) -> object:
        """These two need NumPy, which a node has no other use for, so they load on first use."""
        if name in ("LossProcess", "MarkovChannel"):
            return getattr(importlib.import_module("bncd.channel.markov"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
