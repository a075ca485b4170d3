import itertools
import sys

import numpy as np
import pytest

from bncd import Channel, plan_ar_ibi
from bncd.schedule.schemes import AR_IBI, AR_ONLY, IBI_ONLY, Scheme, SchemeError, scheme_name

LINK = Channel(0.1, 0.1, 0.1, 0.8)


def planned(function):
    return list(Scheme("mine", function).plan([4, 2], 3, LINK, [0, 0]))


@pytest.mark.parametrize("form", [list, tuple, bytes, iter, np.array])
def test_a_plan_may_be_any_list_of_whole_numbers(form):
    assert planned(lambda *_: form([1, 0, 1])) == [1, 0, 1]


def test_a_scheme_may_return_a_plan_and_change_its_arguments():
    def plan(ranks, packets, channel, sent):
        return plan_ar_ibi([0, ranks.pop()], packets, channel)

    assert planned(plan) == [1, 1, 1]


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda *_: None, "it returned NoneType"),
        (lambda *_: 3, "it returned int"),
        (lambda *_: {0: 2, 1: 1}, "it returned dict"),
        (lambda *_: [2, 1], "its plan has 2 slots"),
        (lambda *_: itertools.repeat(0), "its plan has over 65535 slots"),
        (lambda *_: [0, 1, 2], "slot 2 must be from 0 to 1, not 2"),
        (lambda *_: [0, -1, 0], "slot 1 must be from 0 to 1, not -1"),
        (lambda *_: np.zeros(3), "slot 0 must be a whole number"),
        (lambda ranks, packets: [], "TypeError: .* takes 2 positional arguments"),
        (lambda ranks, *_: ranks[9], r"IndexError: .*test_schemes.py, line \d+"),
        (lambda *_: sys.exit("one\ntwo"), "SystemExit: one two"),
    ],
)
def test_what_is_no_plan_is_refused_with_the_reason(function, reason):
    with pytest.raises(SchemeError, match=rf"scheme mine .* ranks \[4, 2\] and 3 packets: .*{reason}"):
        planned(function)


def test_each_half_of_ar_ibi_lacks_only_the_other():
    block = [8, 5, 3], 24, LINK, [0, 0, 0]
    assert list(AR_ONLY.plan(*block)) == sorted(AR_IBI.plan(*block)) != list(AR_IBI.plan(*block))
    assert list(IBI_ONLY.plan(*block)) == [0, 1, 2] * 8
    assert list(IBI_ONLY.plan([8, 5, 3], 6, LINK, [8, 7, 6])) == [2, 1, 2, 0, 1, 2]


def test_only_the_built_in_names_may_be_spelt_freely():
    assert (scheme_name("AR_IBI"), scheme_name("lab.My_plans:Best")) == ("ar-ibi", "lab.My_plans:Best")
    for name in "mine", "mine:", ":plan", ".mine:plan", "mine.py:plan", "../mine:plan", "mine:plan()":
        with pytest.raises(SchemeError, match="module"):
            scheme_name(name)
