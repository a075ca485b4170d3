from collections.abc import Sequence
from typing import final

from _typeshed import ReadableBuffer, WriteableBuffer

def combine(coefficients: ReadableBuffer, rows: Sequence[bytes], /) -> bytes:
    """The sum of 1 to 4096 rows, each times its coefficient. Rows are zero-padded to the longest."""

def combine_many(matrix: ReadableBuffer, rows: Sequence[bytes], /) -> list[bytes]:
    """`combine` for each run of `len(rows)` coefficients in `matrix`, in one pass."""

def multiply(matrix: ReadableBuffer, rows: ReadableBuffer, out: WriteableBuffer, length: int, /) -> None:
    """Sets `out` to `matrix` times `rows`. Both hold up to 4096 rows of `length` bytes, end to end."""

def kernel() -> str:
    """The name of the kernel in use."""

def kernels() -> list[str]:
    """The kernels that this CPU can run, fastest first."""

def use_kernel(name: str, /) -> None:
    """Switches the whole process to one of `kernels()`."""

@final
class Basis:
    """The rank of a growing set of vectors of `width` (1 to 255) coefficients."""

    def __new__(cls, width: int) -> Basis: ...
    def add(self, row: ReadableBuffer, /) -> bool:
        """Takes in `row[:width]`; True if that raised the rank."""

    @property
    def rank(self) -> int: ...

@final
class Solver:
    """Incremental elimination over the rows numbered from `floor` to `floor + span` (1 to 65536).

    It holds at most 2048 unsolved equations, of 16 MB in all; past that it drops the oldest.
    """

    def __new__(cls, span: int) -> Solver: ...
    def add(self, first: int, coefficients: bytes, payload: bytes, /) -> list[tuple[int, bytes]]:
        """Takes one equation over the rows from `first` on; returns, in order, those that it makes readable.

        Payloads are zero-padded, so a row may come back with zeros after it.
        An equation that involves a row outside the window is ignored.
        """

    def add_rows(
        self, first: int, stride: int, width: int, offsets: bytes, rows: list[bytes], /
    ) -> list[tuple[int, list[bytes]]]:
        """`add` for rows that are each led by `width` coefficients, and lie at an offset from `first`.

        The coefficients stand for every `stride`th row. Consecutive results share an entry.
        """

    def forget(self, before: int, /) -> None:
        """Raises `floor`, dropping the rows below it and the equations that still need one of them."""

    @property
    def floor(self) -> int: ...
    @property
    def held_bytes(self) -> int: ...
    @property
    def pending(self) -> int:
        """How many equations are held but not solved."""
