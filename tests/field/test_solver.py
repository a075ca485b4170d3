import random
import sys
import tracemalloc

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bncd.field import Solver, combine
from tests.field import twins
from tests.leaks import assert_no_leak

COLUMNS = 24
LAST_ROW = 2**64 - 2

equations = st.tuples(
    st.integers(0, COLUMNS - 6), st.lists(st.sampled_from([0, 1, 1, 2, 141]), max_size=6).map(bytes)
)


def unpadded(solutions, base=0):
    return [(number - base, row.rstrip(b"\0")) for number, row in solutions]


@settings(max_examples=200)
@given(
    span=st.sampled_from([1, 7, 12, COLUMNS]),
    base=st.sampled_from([0, 250, 2**32 - 9, 2**63 - 9, LAST_ROW + 1 - COLUMNS]),
    steps=st.lists(st.one_of(equations, equations, equations, st.integers(0, 12)), min_size=15, max_size=50),
    seed=st.integers(0, 9),
)
@pytest.mark.slow
def test_solver_follows_the_twin(span, base, steps, seed):
    rng = random.Random(seed)
    rows = [rng.randbytes(rng.choice([0, 3, 40, 40, 77])) for _ in range(COLUMNS)]
    solver, twin = Solver(span), twins.Solver(span, COLUMNS)
    solver.forget(base)
    for step in steps:
        if isinstance(step, int):
            solver.forget(base + step)
            twin.forget(step)
        else:
            first, coefficients = step
            payload = twins.combine(b"\0" + coefficients, [b"", *rows[first : first + len(coefficients)]])
            payload = payload.rstrip(b"\0")
            solved = unpadded(solver.add(base + first, coefficients, payload), base)
            assert solved == unpadded(twin.add(first, coefficients, payload))
            assert solved == unpadded((number, rows[number]) for number, _ in solved)
        assert (solver.floor - base, solver.pending) == (twin.floor, twin.pending)


led_rows = st.tuples(st.integers(0, 2), st.lists(st.sampled_from([0, 0, 1, 141]), min_size=3, max_size=3))


@settings(max_examples=200)
@given(
    st.integers(1, 3),
    st.lists(st.tuples(st.integers(0, 6), st.lists(led_rows, max_size=8)) | st.integers(0, 8), max_size=12),
)
def test_rows_led_by_their_coefficients_and_the_bytes_held_follow_the_twin(stride, steps):
    sources = [bytes([number + 1]) * 20 for number in range(COLUMNS)]
    solver, twin = Solver(COLUMNS), twins.Solver(COLUMNS, COLUMNS)
    for step in [*steps, COLUMNS]:
        if isinstance(step, int):
            solver.forget(step)
            twin.forget(step)
        else:
            first, led = step
            rows = [bytes(each) + combine(bytes(each), sources[first + at :: stride][:3]) for at, each in led]
            arguments = first, stride, 3, bytes(at for at, _ in led), rows
            assert solver.add_rows(*arguments) == twin.add_rows(*arguments)
        pending_bytes = solver.held_bytes - twin.solved_bytes
        assert 20 * twin.pending <= pending_bytes <= 1000 * twin.pending


@pytest.mark.parametrize(
    ("stride", "width", "rows"),
    [(0, 1, [b"ab"]), (33, 64, [bytes(70)]), (1, 3, [b"ab"]), (1, 1, []), (1, 1, ["ab"])],
)
def test_rows_that_do_not_match_their_shape_are_refused(stride, width, rows):
    with pytest.raises(ValueError, match="row"):
        Solver(10).add_rows(0, stride, width, b"\0", rows)


def test_adding_rows_leaks_no_reference():
    rows = [b"\1\1\0left", b"\0\1\0right", b"\0\0\1last"]
    assert_no_leak(lambda: Solver(99).add_rows(0, 2, 3, bytes(3), rows), *rows)
    assert_no_leak(lambda: Solver(99).add_rows(0, 2, 3, bytes(4), rows), *rows, raises=[ValueError])


@pytest.mark.usefixtures("each_kernel")
def test_a_long_lossy_stream_is_repaired_as_the_window_slides():
    rng = random.Random(3)
    rows = [rng.randbytes(100) for _ in range(3000)]
    solver, solved = Solver(300), []
    for number in range(len(rows) + 100):
        first = max(0, number - 299)
        solver.forget(number - 299)
        if number < len(rows) and rng.random() > 0.3:
            solved += solver.add(number, b"\x01", rows[number])
        if number % 2:
            window = rows[first : number + 1]
            coefficients = rng.randbytes(len(window))
            solved += solver.add(first, coefficients, combine(coefficients, window))
    assert sorted(solved) == list(enumerate(rows))


def test_a_row_is_released_though_its_neighbours_never_are():
    solver = Solver(10)
    assert solver.add(0, b"\x01\x01\x01", b"\x07") == []
    assert solver.add(0, b"\x01\x00\x01", b"\x05") == [(1, b"\x02")]
    assert solver.pending == 1


def test_a_plain_row_is_kept_without_a_copy_until_it_is_forgotten():
    row = random.Random(0).randbytes(50)
    references = sys.getrefcount(row)
    solver = Solver(1000)
    for number in (5, 300, 999):
        assert solver.add(number, b"\x01", row)[0][1] is row
    solver.forget(6)
    assert sys.getrefcount(row) == references + 2
    solver.forget(301)
    assert sys.getrefcount(row) == references + 1
    del solver
    assert sys.getrefcount(row) == references


def test_the_floor_only_rises_and_may_leap():
    solver = Solver(65536)
    solver.add(7, b"\x01", b"old")
    solver.forget(-5)
    assert solver.floor == 0
    solver.forget(2**60)
    solver.forget(3)
    assert solver.floor == 2**60
    assert solver.add(2**60 + 7, b"\x01", b"new") == [(2**60 + 7, b"new")]


def test_row_numbers_do_not_wrap():
    solver = Solver(10)
    assert solver.add(2**64 - 1, b"\x00\x01", b"x") == []
    solver.forget(LAST_ROW)
    assert solver.add(LAST_ROW, b"\x01\x01\x01", b"x") == []
    assert solver.add(LAST_ROW, b"\x01", b"x") == [(LAST_ROW, b"x")]


@pytest.mark.parametrize(("payload_bytes", "most"), [(1, 2048), (65534, 256)])
def test_the_oldest_equations_go_when_too_many_are_pending(payload_bytes, most):
    solver = Solver(65536)
    for pair in range(most + 10):
        solver.add(2 * pair, b"\x01\x01", bytes(payload_bytes))
    assert solver.pending == most
    assert [number for number, _ in solver.add(2 * 9 + 1, b"\x01", b"")] == [19]
    assert [number for number, _ in solver.add(2 * 10 + 1, b"\x01", b"")] == [20, 21]


def test_one_long_equation_cannot_swell_all_the_others():
    solver = Solver(65536)
    tracemalloc.start()
    for number in range(2000):
        solver.add(number, b"\x01" + bytes(1999 - number) + b"\x01", b"x")
    solver.add(2000, b"\x01" * 60000, bytes(60000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert solver.pending > 0
    assert peak < 18 << 20


@pytest.mark.parametrize("span", [-1, 0, 65537])
def test_span_is_bounded(span):
    with pytest.raises(ValueError, match="span must be"):
        Solver(span)
