import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bncd.field import Basis
from tests.field import twins


@given(st.sampled_from([1, 2, 7, 16, 31, 32, 33, 255]), st.integers(1, 8), st.randoms(use_true_random=False))
def test_rank_follows_the_twin(width, dimension, rng):
    spanning = [bytes(rng.choice([0, 0, 1, 91, 200]) for _ in range(min(width, 8))) for _ in range(dimension)]
    spanning = [(bytes(rng.randrange(width)) + row * 40)[:width].ljust(width, b"\0") for row in spanning]
    basis, rows = Basis(width), []
    for _ in range(dimension + 3):
        rows.append(twins.combine([rng.choice([0, 0, 1, 2, 177]) for _ in spanning], spanning))
        before = basis.rank
        raised = basis.add(rows[-1] + b"payload, which is not read")
        assert basis.rank == twins.rank(rows, width)
        assert raised == (basis.rank > before)


@pytest.mark.usefixtures("each_kernel")
@pytest.mark.parametrize("width", [1, 16, 33, 255])
def test_a_full_basis_takes_nothing_more(width):
    rng = random.Random(width)
    basis = Basis(width)
    assert sum(basis.add(rng.randbytes(width)) for _ in range(width + 5)) == basis.rank == width


@pytest.mark.parametrize("width", [-1, 0, 256])
def test_width_is_bounded(width):
    with pytest.raises(ValueError, match="width must be"):
        Basis(width)


def test_a_short_row_is_refused():
    with pytest.raises(ValueError, match="shorter"):
        Basis(4).add(b"abc")
