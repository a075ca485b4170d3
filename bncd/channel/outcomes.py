"""A record of packets: one byte for each, 1 if it was received and 0 if it was lost."""

from reprlib import repr as brief

Outcomes = bytes | bytearray

EXPECTED = "outcomes must be a sequence with 1 for each packet received and 0 for each lost"


def as_outcomes(values: object) -> bytes:
    """Takes any flat sequence or array of 0s and 1s. Raises ValueError for all else."""
    outcomes = bytes(values) if isinstance(values, bytes | bytearray) else _from_array(values)
    if others := outcomes.translate(None, b"\0\1"):
        raise ValueError(
            f"{EXPECTED}, but these bytes hold {others[0]} ({others[:1]!r}); "
            "read a file with LossTrace.read(path).outcomes"
        )
    if not outcomes:
        raise ValueError("there are no packets in the outcomes")
    return outcomes


def _from_array(values: object) -> bytes:
    import numpy as np  # a node only ever has bytes, and is spared its memory

    try:
        array = np.asarray(values)
        is_numeric = array.dtype.kind in "biufO" and not np.ma.is_masked(values)
        is_valid = array.ndim == 1 and is_numeric and ((array == 0) | (array == 1)).all()
    except (TypeError, ValueError, OverflowError, MemoryError):
        is_valid = False
    if not is_valid:
        raise ValueError(f"{EXPECTED}, not {brief(values)}")
    return array.astype(bool).tobytes()
