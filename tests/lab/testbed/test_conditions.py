from unittest.mock import Mock

import pytest

from bncd.channel import Channel
from bncd.lab.kernel import shaping
from bncd.lab.kernel.conditions import Conditions, divide_for_netem
from bncd.lab.wire import WireModel

HARSH = Channel(0.1, 0.1, 0.1, 0.8)


@pytest.mark.parametrize(
    ("text", "channel"),
    [
        ("p=0.1,q=0.1,g=0.1,b=0.8", HARSH),
        ("Harsh", HARSH),
        ("gemodel 10% 10% 80% 10%", HARSH),
        ("loss gemodel 10 10 80 10", HARSH),
        ("loss = 45 %, burst = 2.5", Channel.from_burst(0.45, 2.5)),
        ("0.3", Channel.independent(0.3)),
        ("loss 30", Channel.independent(0.3)),
        ("", Channel.independent(0)),
    ],
)
def test_a_channel_in_either_spelling(text, channel):
    conditions = Conditions.parse(f"{text} delay 5ms 1ms rate 1mbit limit 8 seed 0")
    assert conditions == Conditions(channel, ("5ms", "1ms"), "1mbit", 8, 0)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("loss=20%,burst=4 delay 5ms reorder 1%", "loss gemodel 6.25% 25% 100% 0% delay 5ms reorder 1%"),
        ("30% seed 7 rate 1mbit ecn limit 9", "loss 30% ecn"),
        ("loss state 1% 2% corrupt 1%", "loss state 1% 2% corrupt 1%"),
    ],
)
def test_netem_gets_its_own_words(text, words):
    assert divide_for_netem(text)[1] == words.split()


def test_a_change_names_what_it_removes():
    assert Conditions.parse("5%").netem == ["loss", "5%", "delay", "0ms"]


@pytest.mark.parametrize("rate", ["8mbit", "8000Kbit", "1mbps", "8000000", "7812.5kibit"])
def test_the_rate_and_the_queue_are_a_modelled_links_with_netem_and_without(rate):
    text = f"harsh delay 300ms rate {rate}"
    assert divide_for_netem(text)[0].tbf == Conditions.parse(text).tbf
    assert Conditions.parse(text).tbf == ["rate", "8000000bit", "burst", "4000", "limit", "151514"]
    assert Conditions.of(WireModel(HARSH, 1e6, 0.3), seed=1).tbf[-1] == str(101 * 1514)


@pytest.mark.parametrize("has_seed", [True, False])
def test_netem_gets_the_seed_where_it_takes_one(has_seed, monkeypatch):
    monkeypatch.setattr(shaping, "has_netem", lambda _: True)
    monkeypatch.setattr(shaping, "takes_seed", lambda _: has_seed)
    machine = Mock()
    shaping.LinkEnd(machine, "eth0").change(Conditions.parse("1% seed 1"), Conditions.parse("2% seed 2"))
    command = " ".join(machine.output.call_args.args)
    assert command.endswith("loss 2% delay 0ms" + has_seed * " seed 2")


@pytest.mark.parametrize("read", [Conditions.parse, divide_for_netem])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" ", "empty"),
        ("5% loss 6%", "twice"),
        ("trace:roof.txt", "bncd fit"),
        ("5% seed -1", "the seed is from 0"),
        ("5% rate fast", "not a link's rate"),
        ("30", "between 0 and 1"),
        ("wifi", "cannot share a Wi-Fi channel"),
    ],
)
def test_a_refusal_says_why(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
