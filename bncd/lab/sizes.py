"""The M and L that a source has used, as results record them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple


class Sizes(NamedTuple):
    """Each is the mean over the rows that were sent, and None if there were none."""

    mean_batch_size: float | None = None
    mean_block_size: float | None = None

    @classmethod
    def read(cls, tunnel: Mapping[str, Any]) -> Sizes:
        """From a tunnel of `/status`."""
        return cls(*(tunnel.get(name) for name in cls._fields))


def size_text(size: float | None) -> str:
    return "-" if size is None else f"{size:.3g}"
