"""Checks the field's kernels on this very CPU, against arithmetic that shares no code with them."""

from __future__ import annotations

import importlib
import importlib.util
import time
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from bncd import field

POLYNOMIAL = 0x11B
# Results, rows and row bytes: around the edges of a vector, a tile and a pass, and at a packet's size.
SHAPES = [(1, 1, 1), (1, 16, 15), (2, 3, 17), (4, 17, 33), (5, 15, 95), (9, 33, 129), (16, 16, 1373)]
TIMED_ROWS, TIMED_ROW_BYTES, TIMED_SECONDS = 16, 1200, 0.1

Table = NDArray[np.uint8]


def reference() -> tuple[str, Table]:
    """The field's multiplication table, and the name of what made it."""
    if importlib.util.find_spec("galois") is None:
        return "long multiplication", _long_multiplication()
    galois = importlib.import_module("galois")
    elements = galois.GF(2**8, irreducible_poly=POLYNOMIAL, compile="python-calculate").elements
    return "galois", np.array(np.multiply.outer(elements, elements), dtype=np.uint8)


def _long_multiplication() -> Table:
    a, b = np.indices((256, 256))
    table = np.zeros_like(a)
    for bit in range(8):
        table ^= a * (b >> bit & 1)
        a = (a << 1) ^ (a >> 7) * POLYNOMIAL
    return table.astype(np.uint8)


@contextmanager
def using(kernel: str) -> Iterator[None]:
    usual = field.kernel()
    field.use_kernel(kernel)
    try:
        yield
    finally:
        field.use_kernel(usual)


def agrees_with(table: Table) -> bool:
    """Whether the kernel in use gets every product of two elements right, and some of matrices."""
    rng = np.random.default_rng(0)
    elements = np.arange(256, dtype=np.uint8)
    cases = [(elements.reshape(256, 1), elements.reshape(1, 256))]
    for results, rows, length in SHAPES:
        matrix = rng.integers(256, size=(results, rows), dtype=np.uint8)
        cases.append((matrix, rng.integers(256, size=(rows, length), dtype=np.uint8)))
    return all(_product_is_right(table, matrix, rows) for matrix, rows in cases)


def _product_is_right(table: Table, matrix: Table, rows: Table) -> bool:
    expected = np.bitwise_xor.reduce(table[matrix[:, :, None], rows[None, :, :]], axis=1)
    results = field.combine_many(matrix.tobytes(), [row.tobytes() for row in rows])
    return results == [row.tobytes() for row in expected]


def speed() -> float:
    """Bytes of results a second from the kernel in use, each a combination of 16 full rows."""
    rng = np.random.default_rng(0)
    matrix, rows = rng.bytes(TIMED_ROWS**2), [rng.bytes(TIMED_ROW_BYTES) for _ in range(TIMED_ROWS)]
    calls, start = 0, time.process_time()
    while (elapsed := time.process_time() - start) < TIMED_SECONDS:
        field.combine_many(matrix, rows)
        calls += 1
    return calls * TIMED_ROWS * TIMED_ROW_BYTES / elapsed
