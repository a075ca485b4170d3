"""Models of a lossy link, and ways to learn one from the packets that were lost."""

from bncd.channel.estimator import LossEstimator
from bncd.channel.fitting import Fit, fit
from bncd.channel.markov import LossProcess, MarkovChannel
from bncd.channel.model import Channel

__all__ = ["Channel", "Fit", "LossEstimator", "LossProcess", "MarkovChannel", "fit"]
