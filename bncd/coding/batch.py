"""The inner code: recoding within one batch."""

from __future__ import annotations

from random import Random

from bncd.field import Basis, combine

ZERO_TO_ONE = bytes([1, *range(1, 256)])  # a translation table: a coefficient of zero wastes its row


class Batch:
    """The independent rows that a node holds of a batch, each led by its coefficient vector."""

    __slots__ = ("_basis", "emitted", "rank", "rows")

    def __init__(self, batch_size: int) -> None:
        self.rank = 0
        self.rows: list[bytes] = []
        self.emitted = 0  # how many of the rows have been sent on as they are
        self._basis = Basis(batch_size)

    def add(self, row: bytes) -> bool:
        """Keep the row if it raises the rank."""
        if not self._basis.add(row):
            return False
        self.rows.append(row)
        self.rank += 1
        return True

    def emit(self, rng: Random) -> bytes:
        """Each row once as it came, which costs no rank and no work; then random combinations."""
        rows = self.rows
        if self.emitted < len(rows):
            self.emitted += 1
            return rows[self.emitted - 1]
        return combine(rng.randbytes(len(rows)).translate(ZERO_TO_ONE), rows)
