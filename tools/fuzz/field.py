"""Each kernel must agree with the scalar one, and a Solver must return only the rows that were coded."""

import contextlib
import random

from bncd import field

LAST_NUMBER = 2**64 - 1
FILLER = random.Random(0).randbytes(1 << 17)
# A prime, so that rows a page or a span apart differ.
SOURCE_ROWS = [FILLER[start : start + start * 7 % 150] for start in range(251)]


def some_bytes(data, most):
    start = data.ConsumeIntInRange(0, 255)
    return FILLER[start : start + data.ConsumeIntInRange(0, most)]


def some_coefficients(data):
    """Short runs of any bytes, with long runs of zeros between them."""
    runs = data.ConsumeIntInRange(1, 3)
    gap = bytes(data.PickValueInList([0, 0, 1, 9, 255, 700]))
    return gap.join(data.ConsumeBytes(data.ConsumeIntInRange(0, 6)) for _ in range(runs))


def on_each_kernel(function, *arguments):
    results = []
    for kernel in reversed(field.kernels()):
        field.use_kernel(kernel)
        with contextlib.suppress(ValueError):
            results.append(function(*arguments))
    assert all(result == results[0] for result in results)


def products(data):
    rows = [some_bytes(data, 200)] * data.ConsumeIntInRange(0, 20)
    rows += [some_bytes(data, 200) for _ in range(data.ConsumeIntInRange(0, 20))]
    on_each_kernel(field.combine, data.ConsumeBytes(len(rows)), rows)
    on_each_kernel(field.combine_many, FILLER[: len(rows) * data.ConsumeIntInRange(0, 70)], rows)
    on_each_kernel(field.combine_many, some_bytes(data, 100), rows)


def buffers(data):
    def multiply(matrix, rows, out, length):
        field.multiply(matrix, rows, out, length)
        return bytes(out)

    length, sources, targets = (data.ConsumeIntInRange(0, most) for most in (200, 40, 10))
    sizes = [sources * targets, sources * length, targets * length]
    sizes[data.ConsumeIntInRange(0, 2)] += data.PickValueInList([0, 0, 0, 1, length])
    on_each_kernel(multiply, *(bytearray(FILLER[:size]) for size in sizes), length)


def basis(data):
    with contextlib.suppress(ValueError):
        width = data.ConsumeIntInRange(0, 256)
        held, raised = field.Basis(width), 0
        while data.remaining_bytes():
            row = some_coefficients(data).ljust(width - data.ConsumeBool(), b"\0")
            raised += held.add(row)
            assert not held.add(row)
            assert held.rank == raised <= width


def solver(data):
    span = data.PickValueInList([1, 5, 255, 256, 257, 512, 1000, 65536])
    window, seen = field.Solver(span), set()
    while data.remaining_bytes():
        offset = data.PickValueInList([0, 0, 0, 250, span, 2**63, LAST_NUMBER]) + data.ConsumeIntInRange(
            -8, 16
        )
        number = min(max(window.floor + offset, 0), LAST_NUMBER)
        if data.ConsumeIntInRange(0, 7) == 0:
            window.forget(number)
            continue
        coefficients = some_coefficients(data) or b"\x01"
        rows = [SOURCE_ROWS[(number + i) % len(SOURCE_ROWS)] for i in range(len(coefficients))]
        for solved, row in window.add(number, coefficients, field.combine(coefficients, rows).rstrip(b"\0")):
            assert window.floor <= solved < window.floor + span
            assert solved not in seen
            assert row.rstrip(b"\0") == SOURCE_ROWS[solved % len(SOURCE_ROWS)].rstrip(b"\0")
            seen.add(solved)


def led_rows(data):
    """`add_rows` must do what `add` does with each row, and a solver that has forgotten all holds nothing."""
    together, apart = field.Solver(4096), field.Solver(4096)
    for _ in range(data.ConsumeIntInRange(1, 6)):
        first = data.PickValueInList([0, 0, 3, 250, 4000, LAST_NUMBER - 255])
        stride, width = data.PickValueInList([(1, 1), (1, 4), (2, 3), (32, 64), (255, 8), (8, 255)])
        offsets = bytes(data.PickValueInList([0, 0, 1, 255]) for _ in range(data.ConsumeIntInRange(0, 6)))
        rows = [some_coefficients(data).ljust(width, b"\0") + some_bytes(data, 40) for _ in offsets]
        stretches = together.add_rows(first, stride, width, offsets, rows)
        expected = []
        for offset, row in zip(offsets, rows, strict=True):
            spread = bytearray(stride * width)
            spread[::stride] = row[:width]
            expected += apart.add(first + offset, bytes(spread), row[width:])
        assert [each for number, solved in stretches for each in enumerate(solved, number)] == expected
        assert together.held_bytes == apart.held_bytes
    together.forget(data.ConsumeIntInRange(0, 4096))
    together.forget(4096)
    assert together.held_bytes == 0


def solver_at_its_bounds(data):
    """Equations that contradict each other, so many or so large that the oldest are dropped."""
    window = field.Solver(65536)
    count, size = data.PickValueInList([(20, 50), (20, 50), (2100, 1), (300, 60000)])
    for number in range(count):
        window.add(2 * number, b"\x01\x02\x00\x03", FILLER[:size])
    for _ in range(data.ConsumeIntInRange(0, 8)):
        window.add(data.ConsumeIntInRange(0, 2 * count), some_coefficients(data), some_bytes(data, 65535))
        assert window.pending <= 2048


def run(data):
    data.PickValueInList([products, buffers, basis, solver, solver, led_rows, solver_at_its_bounds])(data)
