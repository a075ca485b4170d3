"""Channels and their losses, for tests."""

import numpy as np
from hypothesis import strategies as st

from bncd.channel import Channel, LossProcess

HARSH = Channel(0.1, 0.1, 0.1, 0.8)
# One of the paper's nine, with p + q > 1.
ALTERNATING = Channel(4 / 5, 4 / 9, 0.1, 0.8)

_chance = st.sampled_from([0.0, 1.0]) | st.floats(0, 1)
any_channel = st.builds(Channel, _chance, _chance, _chance, _chance)


def outcomes_of(channel, packets, seed=0):
    return LossProcess(channel, np.random.default_rng(seed)).draw(packets)


def parameters(channel):
    return channel.p, channel.q, channel.g, channel.b
