from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given

from bncd.channel import Channel
from tests.channel.links import HARSH, any_channel, outcomes_of, parameters
from tools.paper import published


@pytest.mark.parametrize("row", published.table("channels"), ids=lambda row: f"{row['loss']}-{row['burst']}")
def test_the_papers_nine_channels_convert_both_ways(row):
    printed = Channel(float(Fraction(row["p"])), float(Fraction(row["q"])), 0.1, 0.8)
    assert parameters(published.channel_of(row)) == pytest.approx(parameters(printed))
    assert printed.loss == pytest.approx(int(row["loss"].removesuffix("%")) / 100)
    assert printed.burst == pytest.approx(float(Fraction(row["burst"])))


def test_burst_length_needs_the_second_row_of_the_papers_matrix_swapped():
    p, q, g, b = parameters(HARSH)
    starts = np.array([q * g * (1 - g - p * (b - g)), p * b * (1 - b + q * (b - g))])

    def burst(second_row):
        lengths = np.linalg.solve(np.eye(2) - [[(1 - p) * g, p * b], second_row], [1, 1])
        return starts @ lengths / starts.sum()

    outcomes = outcomes_of(HARSH, 1_000_000)
    assert HARSH.burst == pytest.approx(burst([q * g, (1 - q) * b]))
    assert HARSH.burst == pytest.approx(outcomes.count(0) / outcomes.count(b"\1\0"), rel=0.01)
    assert HARSH.burst != pytest.approx(burst([(1 - q) * b, q * g]), rel=0.1)


@pytest.mark.parametrize(
    ("spec", "expected"),
    [
        ("10%", (0.1, 0.9, 0, 1)),
        ("0.1", (0.1, 0.9, 0, 1)),
        ("loss=0%", (0, 1, 0, 1)),
        ("loss=20%,burst=4", (0.0625, 0.25, 0, 1)),
        ("Loss = 45 %, burst=900/299, g=10%, b=0.8", (0.1, 0.1, 0.1, 0.8)),
        ("loss=50%,burst=1", (1, 1, 0, 1)),
        ("p=0.1,q=0.2,g=0.3,b=0.8", (0.1, 0.2, 0.3, 0.8)),
        ("gemodel 10% 20% 80% 30%", (0.1, 0.2, 0.3, 0.8)),
        ("loss gemodel 1 20", (0.01, 0.2, 0, 1)),
        ("gemodel 10%", (0.1, 0.9, 0, 1)),
    ],
)
def test_specs(spec, expected):
    assert parameters(Channel.parse(spec)) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "loss", "burst"), [("clean", 0, 1), ("mild", 0.1, 4), ("harsh", 0.45, 900 / 299)]
)
def test_a_preset_is_known_by_its_name(name, loss, burst):
    channel = Channel.parse(f" {name.title()} ")
    assert (channel.loss, channel.burst, channel.spec) == (pytest.approx(loss), pytest.approx(burst), name)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("", "is not a channel"),
        ("nan", "is not a channel"),
        ("10", "between 0 and 1"),
        ("p=0.1", "loss and burst, or p and q"),
        ("loss=10%,p=0.1,q=0.1", "loss and burst, or p and q"),
        ("p=0.1,p=0.2", "twice"),
        ("lose=10%", "no 'lose'"),
        ("loss=1/0", "not a number"),
        ("gemodel", "one to four"),
        ("loss=80%,burst=2", "no model.*at least 4$"),
        ("loss=45%,burst=9,g=0.1,b=0.8", "no model.*under 3.6"),
        ("loss=5%,burst=2,g=0.1", "no model.*above g"),
    ],
)
def test_a_bad_spec_says_why(spec, message):
    with pytest.raises(ValueError, match=message):
        Channel.parse(spec)


@given(any_channel)
def test_every_channel_has_a_loss_a_burst_and_two_spellings(channel):
    assert 0 <= channel.loss <= 1
    assert channel.burst >= 1 - 1e-6
    for spelling in (str(channel), channel.netem):
        assert parameters(Channel.parse(spelling)) == pytest.approx(parameters(channel), abs=1e-6)
