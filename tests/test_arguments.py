"""Whatever is passed to the public API gives the right result or a ValueError."""

import array
import inspect
import itertools
import math
from decimal import Decimal

import numpy as np
import pytest

import bncd
from bncd.daemon.io.recorder import HEADER

LINK = bncd.Channel(0.1, 0.1, 0.1, 0.8)
OUTCOMES = ([1] * 36 + [0] * 4) * 20
TUNING = {"tune": True, "measure": "neighbours", "utility": "pe1"}
SIZES = {"batch_size": 2, "block_size": 2, "block_packets": 4, "blocks": 3}
CALLS = {
    bncd.Channel: {"p": 0.1, "q": 0.1, "g": 0.1, "b": 0.8},
    bncd.Channel.parse: {"spec": "10%"},
    bncd.Channel.independent: {"loss": 0.1},
    bncd.Channel.from_burst: {"loss": 0.2, "burst": 2, "g": 0, "b": 1},
    bncd.MarkovChannel: {"transitions": [[0.5, 0.5], [0.5, 0.5]], "losses": [0, 1]},
    bncd.MarkovChannel.parse: {"spec": "markov 0%: 1"},
    bncd.LossTrace: {"outcomes": OUTCOMES},
    bncd.fit: {"outcomes": OUTCOMES},
    bncd.interleave: {"counts": [2, 1], **TUNING},
    bncd.efficiency: {"sequence": [0, 1, 0], "measure": "neighbours", "utility": "pe1"},
    bncd.expected_rank: {"rank": 2, "slots": [0, 2], "channel": LINK, "exact": False},
    bncd.plan_ar_ibi: {
        "ranks": [2, 1],
        "packets": 4,
        "channel": LINK,
        "sent": [0, 1],
        "iterations": 2,
        **TUNING,
    },
    bncd.plan_br_bi: {"ranks": [2, 1], "packets": 4},
    bncd.simulate: {
        "channels": [LINK, LINK],
        "scheme": ["br-bi", "forward"],
        "seed": 0,
        "exact": False,
        "baum_welch": True,
        "progress": lambda _: None,
        **SIZES,
        **TUNING,
    },
}
HUGE = 10**400
# No argument takes any of these, alone or in a list.
WRONG = [math.nan, math.inf, -math.inf, -1, -HUGE, 1j, "x", object(), {0: 1}, {0, 1}, [[[1]]], Decimal("NaN")]
WRONG += [np.array(math.nan), np.full((2, 2), 0.25)]


@pytest.mark.parametrize("function", CALLS, ids=lambda function: function.__qualname__)
def test_every_argument_refuses_what_is_wrong(function):
    good = CALLS[function]
    assert set(inspect.signature(function).parameters) - {"name"} == set(good)
    function(**good)
    for name, value in good.items():
        wrong = (
            WRONG + [HUGE] * (name != "seed") + [None] * (name not in ("sent", "block_packets", "progress"))
        )
        if isinstance(value, list):
            wrong += [[*value[1:], each] for each in (*WRONG, HUGE, None)] + [itertools.repeat(value[0]), 1]
        elif type(value) is int and name != "burst":
            wrong += [1.5, "2"]
        for each in wrong:
            with pytest.raises(ValueError):  # noqa: PT011
                function(**good | {name: each})


@pytest.mark.parametrize(
    "name",
    [
        *("out", "seeds", "first_seed", "jobs", "dask", "formats", "progress"),
        *(
            "engine",
            "channel",
            "hops",
            "batch_size",
            "top_ups",
            "rate",
            "delay",
            "load",
            "latency",
            "seconds",
        ),
    ],
)
def test_a_sweep_refuses_what_is_wrong(name, tmp_path):
    wrong = [math.nan, math.inf, -1, HUGE, 1j, object(), {0: 1}, [[1]], [HUGE], np.array(math.nan), b"x"]
    for each in wrong:
        with pytest.raises(ValueError):  # noqa: PT011
            bncd.sweep(**{"out": tmp_path / "out", "engine": "virtual"} | {name: each})
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("path", [None, 0, b"roof", "", "\0", "/", "~no such user/roof"], ids=repr)
def test_a_trace_is_read_only_from_a_file(path):
    with pytest.raises(ValueError):  # noqa: PT011
        bncd.LossTrace.read(path)


def test_a_sweep_needs_a_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match="cannot make the folder"):
        bncd.sweep(tmp_path / "file")


class Series:
    """Like a column of pandas, whose index does not count from 0."""

    def __init__(self, values):
        self._values = values

    def __array__(self, dtype=None, copy=None):
        return np.array(self._values, dtype)

    def __iter__(self):
        return iter(self._values)

    def __getitem__(self, label):
        raise KeyError(label)


@pytest.mark.parametrize(
    "form",
    [
        list,
        tuple,
        bytearray,
        Series,
        np.array,
        lambda values: memoryview(bytes(values)),
        lambda values: array.array("i", values),
        lambda values: list(map(bool, values)),
        lambda values: np.array(values, bool),
        lambda values: np.array(values, np.float32),
        lambda values: np.array(values, object),
        lambda values: np.repeat(values, 2)[::2],
    ],
)
def test_outcomes_may_be_any_sequence_of_zeros_and_ones(form):
    assert bncd.fit(form(OUTCOMES)) == bncd.fit(bytes(OUTCOMES))
    assert bncd.LossTrace(form(OUTCOMES)).outcomes == bytes(OUTCOMES)


@pytest.mark.parametrize("function", [bncd.fit, bncd.LossTrace])
@pytest.mark.parametrize(
    "outcomes",
    [
        b"1111011100" * 100,
        HEADER + b"1\n0\n" * 50,
        "1101",
        "\1\0",
        ["1", "0"],
        [1, 2, 0],
        [1, 0.5],
        [1, 256],
        np.array([1, 256]),
        [[1, 0], [1, 1]],
        np.ma.array([1, 0, 1], mask=[0, 1, 0]),
        np.array([1, 0], "timedelta64[s]"),
        range(HUGE),
        b"",
        [],
    ],
    ids=range(15),
)
def test_other_outcomes_are_refused(function, outcomes):
    with pytest.raises(ValueError, match="packet"):
        function(outcomes)


@pytest.mark.parametrize("form", [tuple, Series, lambda values: np.array(values, np.uint8)])
def test_the_scheduler_takes_any_list_of_whole_numbers(form):
    assert bncd.interleave(form([4, 2, 3])) == bncd.interleave([4, 2, 3])
    assert bncd.plan_ar_ibi(form([8, 5]), 32, LINK) == bncd.plan_ar_ibi([8, 5], 32, LINK)
    assert bncd.expected_rank(np.uint8(255), form([9, 0]), LINK) == bncd.expected_rank(255, [0, 9], LINK)


@pytest.mark.parametrize("scheme", ["ar-ibi", "br-bi", "ar-si", "forward"])
def test_the_simulator_takes_a_channel_at_any_extreme(scheme):
    for parameters in itertools.product((0, 1), repeat=4):
        channel = bncd.Channel(*parameters)
        result = bncd.simulate([channel], scheme, batch_size=4, block_size=3, blocks=50, exact=True)
        assert result.throughput[0] == pytest.approx(1 - channel.loss, abs=0.02)
