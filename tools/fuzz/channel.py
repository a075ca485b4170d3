"""Baum-Welch must be safe on any numbers, and an estimate must stay a probability on any outcomes."""

import contextlib
from array import array

from bncd.channel import Channel, LossEstimator, _native


def some_probability(data):
    return data.PickValueInList([0.0, 1.0, 0.5, 1e-12, data.ConsumeProbability()])


def some_channel(data):
    return Channel(*(some_probability(data) for _ in "pqgb"))


def some_parameters(data):
    """Not always probabilities: infinities and NaN too."""
    return tuple(some_probability(data) if data.ConsumeBool() else data.ConsumeFloat() for _ in "pqgb")


def passes(data):
    start, steps = some_parameters(data), data.ConsumeIntInRange(-1, 4)
    with contextlib.suppress(ValueError):
        _native.baum_welch(data.ConsumeBytes(data.remaining_bytes()), start, steps)


def walk(data):
    states = data.ConsumeIntInRange(-1, 4)
    count = 2 * states**2 + data.PickValueInList([0, 0, 0, 1])
    thresholds, draws = (array("d", data.ConsumeFloatList(length)) for length in (count, 20))
    shifted_draws = memoryview(draws).cast("B")[data.PickValueInList([0, 0, 1]) :]
    with contextlib.suppress(ValueError):
        _native.walk(thresholds, states, data.ConsumeIntInRange(-1, 4), shifted_draws)


def split(data):
    chunk, least_chunks = data.ConsumeIntInRange(-1, 40), data.ConsumeIntInRange(-1, 4)
    with contextlib.suppress(ValueError):
        _native.likeliest_split(data.ConsumeBytes(data.remaining_bytes()), chunk, least_chunks)


def estimator(data):
    estimate = LossEstimator(some_channel(data))
    for _ in range(data.ConsumeIntInRange(1, 12)):
        pattern = bytes(byte & 1 for byte in data.ConsumeBytes(data.ConsumeIntInRange(1, 20))) or b"\x01"
        estimate.observe(pattern * data.PickValueInList([1, 1, 10, 500]))
        estimate.refine()
        assert 0 <= estimate.loss <= 1
        assert 0 <= estimate.channel.loss <= 1


def spec(data):
    words = [
        "p=",
        "q=",
        "g=",
        "b=",
        "loss=",
        "burst=",
        "gemodel ",
        ",",
        " ",
        "%",
        ".",
        "0",
        "1",
        "45",
        "e9",
        "-",
    ]
    text = "".join(data.PickValueInList(words) for _ in range(data.ConsumeIntInRange(0, 16)))
    with contextlib.suppress(ValueError):
        assert 0 <= Channel.parse(text + data.ConsumeUnicode(2)).loss <= 1


def run(data):
    data.PickValueInList([passes, walk, split, estimator, spec])(data)
