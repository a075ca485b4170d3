"""The Gilbert-Elliott model of a link, and ways to learn it from the packets that were lost."""

from bncd.channel.estimator import LossEstimator
from bncd.channel.fitting import Fit, fit
from bncd.channel.model import Channel

__all__ = ["Channel", "Fit", "LossEstimator", "fit"]
