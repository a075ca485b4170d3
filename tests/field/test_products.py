import random

import numpy as np
import pytest

from bncd import field
from tests.field import reference, twins


def test_multiply_agrees_with_galois_and_stays_inside_its_buffer(each_kernel):
    assert field.kernel() == each_kernel
    for matrix, rows, misalignment in reference.cases():
        expected = reference.product(matrix, rows).tobytes()
        before, after = b"\xa5" * (misalignment + 1), b"\xa5" * 64
        out = memoryview(bytearray(before + b"\xff" * len(expected) + after))
        shifted_rows = memoryview(bytes(misalignment) + rows.tobytes())[misalignment:]
        field.multiply(matrix.tobytes(), shifted_rows, out[len(before) : -len(after)], rows.shape[1])
        assert out == before + expected + after


@pytest.mark.usefixtures("each_kernel")
def test_combinations_agree_with_galois():
    for matrix, rows, _ in reference.cases():
        expected = [row.tobytes() for row in reference.product(matrix, rows)]
        row_list = [row.tobytes() for row in rows]
        assert field.combine_many(matrix.tobytes(), row_list) == expected
        assert field.combine(matrix[0].tobytes(), row_list) == expected[0]


@pytest.mark.usefixtures("each_kernel")
@pytest.mark.parametrize(("row_count", "results"), [(2, 0), (5, 3), (40, 70), (4096, 1)])
def test_short_rows_count_as_zero_padded(row_count, results):
    rng = random.Random(row_count)
    rows = [rng.randbytes(rng.choice([0, 1, 31, 70, 70, 70, 101])) for _ in range(row_count)]
    matrix = [rng.randbytes(row_count) for _ in range(results)]
    expected = [twins.combine(coefficients, rows) for coefficients in matrix]
    assert field.combine_many(b"".join(matrix), rows) == expected
    assert [field.combine(coefficients, rows) for coefficients in matrix] == expected


def test_a_row_with_a_zero_coefficient_still_sets_the_length():
    assert field.combine(b"\x01\x00", [b"a", b"long"]) == b"a\0\0\0"


def test_the_polynomial_is_that_of_aes():
    assert field.combine(b"\x57", [b"\x83\x13"]) == b"\xc1\xfe"  # FIPS 197, section 4.2


def test_the_twins_table_is_that_of_galois():
    assert np.array_equal([list(row) for row in twins.TIMES], reference.times_table())


def test_the_fastest_kernel_is_the_default():
    assert field.kernel() == field.kernels()[0]
    assert field.kernels()[-1] == "scalar"


SHARED = memoryview(bytearray(8))


@pytest.mark.parametrize(
    ("function", "arguments", "error"),
    [
        (field.combine, (b"", []), ValueError),
        (field.combine, (b"ab", [b"row"]), ValueError),
        (field.combine, (bytes(4097), [b""] * 4097), ValueError),
        (field.combine, (b"a", ["text"]), TypeError),
        (field.combine, (b"a", None), TypeError),
        (field.combine, (b"a",), TypeError),
        (field.combine_many, (b"abc", [b"x", b"y"]), ValueError),
        (field.multiply, (b"a", b"row", bytearray(3), 0), ValueError),
        (field.multiply, (b"a", b"row", bytearray(3), -3), ValueError),
        (field.multiply, (b"a", b"row", bytearray(2), 3), ValueError),
        (field.multiply, (b"a", b"row", bytearray(6), 3), ValueError),
        (field.multiply, (bytes(4097), b"x", bytearray(4097), 1), ValueError),
        (field.multiply, (b"a", b"row", b"out", 3), TypeError),
        (field.multiply, (b"a", SHARED[:4], SHARED[3:7], 4), ValueError),
        (field.use_kernel, ("abacus",), ValueError),
    ],
)
def test_bad_arguments_are_refused(function, arguments, error):
    with pytest.raises(error):
        function(*arguments)
