from itertools import product

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bncd.schedule import MEASURES, UTILITIES, efficiency, interleave
from tests.schedule import reference
from tools.paper import published

EXAMPLE = [6, 5, 4, 3, 3, 2, 2, 2]
PRINTED = 0.00051
# With ln, two swaps gain exactly the same, and the paper's rounding took the other one.
TIED_SWAPS = {"all-pairs": (95.020, 95.028), "neighbours": (37.721, 37.711)}


def test_the_papers_worked_example():
    assert (
        "".join(str(batch + 1) for batch in interleave(EXAMPLE, tune=False)) == "123451627318425613728145321"
    )


@pytest.mark.parametrize(
    "row", published.table("dispersion"), ids=lambda row: "-".join(list(row.values())[:3])
)
def test_the_papers_dispersion_table(row):
    counts, options = published.counts_of(row), {"measure": row["measure"], "utility": row["utility"]}
    spread = interleave(counts, tune=False)
    tuned = efficiency(interleave(counts, **options), **options)
    accepted = (
        TIED_SWAPS[row["measure"]] if (counts, row["utility"]) == (EXAMPLE, "ln") else [row["algorithm_2"]]
    )

    assert efficiency(spread, **options) == pytest.approx(float(row["algorithm_1"]), abs=PRINTED)
    assert efficiency(sorted(spread), **options) == pytest.approx(float(row["worst"]), abs=PRINTED)
    assert tuned in [pytest.approx(float(value), abs=PRINTED) for value in accepted]
    assert tuned <= float(row["optimum"]) + PRINTED


@given(st.lists(st.integers(0, 25), max_size=12))
def test_algorithm_1_matches_the_paper(counts):
    assert interleave(counts, tune=False) == reference.algorithm_1(counts)


def test_slipping_is_exact_where_floats_are_not():
    counts = [23, 20, 19]
    assert (
        interleave(counts, tune=False)
        == reference.algorithm_1(counts)
        != reference.algorithm_1(counts, float)
    )


@pytest.mark.parametrize(("measure", "utility"), list(product(MEASURES, UTILITIES)))
@settings(max_examples=25)
@given(counts=st.lists(st.integers(0, 9), max_size=7))
def test_algorithm_2_resumes_to_the_same_result_as_restarting(counts, measure, utility):
    options = {"measure": measure, "utility": utility}
    tuned = interleave(counts, **options)
    assert tuned == reference.algorithm_2(reference.algorithm_1(counts), **options)
    assert efficiency(tuned, **options) == pytest.approx(reference.efficiency(tuned, **options))


def test_equal_counts_give_the_block_interleaver():
    assert interleave([5] * 4) == [0, 1, 2, 3] * 5


@pytest.mark.parametrize("counts", [[-1], [65536], [40000, 40000], [1] * 256])
def test_impossible_counts_are_refused(counts):
    with pytest.raises(ValueError, match="must be from"):
        interleave(counts)


def test_an_unknown_utility_is_refused():
    with pytest.raises(ValueError, match="pe1, pe2, ln, atan"):
        efficiency([0, 0], utility="log")
