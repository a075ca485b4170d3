"""galois as the field's reference, and the shapes of product at which kernels go wrong."""

import functools

import galois
import numpy as np

# Around each multiple of a NEON vector, an AVX2 vector and a tile, and a few real packet sizes.
LENGTHS = [1, 2, 15, 16, 17, 31, 32, 33, 47, 63, 64, 65, 95, 96, 97, 127, 129, 1199, 1373]
# Targets by sources: around a tile's four targets and a pass's sixteen sources.
SHAPES = [(1, 1), (1, 16), (2, 3), (3, 17), (4, 4), (5, 15), (9, 33)]


@functools.cache
def times_table():
    field = galois.GF(2**8, irreducible_poly=0x11B, compile="python-calculate")
    return np.array(np.multiply.outer(field.elements, field.elements), dtype=np.uint8)


def product(matrix, rows):
    return np.bitwise_xor.reduce(times_table()[matrix[:, :, None], rows[None, :, :]], axis=1)


def cases():
    """Matrices, rows and misalignments. The first few cover every pair of elements."""
    elements = np.arange(256, dtype=np.uint8)
    for factors in elements.reshape(8, 32, 1):
        yield factors, elements.reshape(1, 256), 0
    rng = np.random.default_rng(1)
    for length in LENGTHS:
        for targets, sources in SHAPES:
            matrix = rng.integers(256, size=(targets, sources), dtype=np.uint8)
            yield matrix, rng.integers(256, size=(sources, length), dtype=np.uint8), int(rng.integers(32))
