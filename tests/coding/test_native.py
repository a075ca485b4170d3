import pytest
from hypothesis import given
from hypothesis import strategies as st

from bncd.coding._native import cut_rows, unpack_rows
from tests.coding import twins
from tests.leaks import assert_no_leak

numbers = st.sampled_from([0, 7, twins.NUMBERS - 2])


@st.composite
def rows(draw):
    """Mostly well formed, with any flags, and at times a wrong length or a cut."""
    row = draw(numbers).to_bytes(3)
    for chunk in draw(st.lists(st.binary(max_size=12), max_size=4)):
        flags = draw(st.sampled_from([0, twins.STARTS, twins.ENDS, twins.STARTS | twins.ENDS]))
        row += (flags + len(chunk) + draw(st.sampled_from([0, 0, 0, 0, 1]))).to_bytes(2) + chunk
    return row[: draw(st.just(100) | st.integers(0, 100))]


@given(
    st.lists(st.binary(min_size=1, max_size=60), min_size=1, max_size=8),
    st.integers(0, 59),
    numbers,
    st.integers(6, 80),
    st.integers(0, 20),
    st.booleans(),
)
def test_cutting_follows_the_twin(messages, offset, number, row_bytes, most_rows, flush):
    arguments = messages, offset % len(messages[0]), number, row_bytes, most_rows, flush
    assert cut_rows(*arguments) == twins.cut_rows(*arguments)


@given(st.lists(rows(), max_size=6), st.integers(1, 4) | st.sampled_from([15, 1000]))
def test_unpacking_follows_the_twin(rows, limit):
    assert unpack_rows(rows, limit) == twins.unpack_rows(rows, limit)


@pytest.mark.parametrize(
    ("messages", "offset", "row_bytes"),
    [([b""], 0, 50), ([b"ab"], 2, 50), ([b"ab"], -1, 50), ([b"ab"], 0, 5), ([b"ab"], 0, 0x4000)],
)
def test_what_cannot_be_cut_is_refused(messages, offset, row_bytes):
    with pytest.raises(ValueError, match="bytes"):
        cut_rows(messages, offset, 0, row_bytes, 1, True)


def test_no_reference_leaks():
    messages = [b"a" * 50, b"b" * 5, b"c" * 200, b"d" * 50]
    rows, _, _ = cut_rows(messages, 0, 0, 30, 100, True)
    assert_no_leak(lambda: cut_rows(messages, 0, 0, 30, 100, False), *messages)
    assert_no_leak(lambda: cut_rows([*messages, None], 0, 0, 30, 100, True), *messages, raises=[TypeError])
    for part in rows, rows[1:-1], rows[4:6]:
        assert_no_leak(lambda part=part: unpack_rows(part, 100), *rows)
    assert_no_leak(lambda: unpack_rows([*rows[1:-1], None], 100), *rows, raises=[TypeError])
