"""Orders a block's packets so that each batch's are far apart: the paper's Algorithms 1 and 2."""

from collections.abc import Sequence

from bncd.arguments import switch
from bncd.schedule import _native
from bncd.schedule.limits import MAX_BATCHES, MAX_PACKETS, whole_numbers

MEASURES = ("neighbours", "all-pairs")
# -1/x, -1/x², ln x and arctan x of the distance x, in the order of `Utility` in schedule.h.
UTILITIES = ("pe1", "pe2", "ln", "atan")

_CODES = {
    (measure, utility): (measure == "all-pairs", index)
    for measure in MEASURES
    for index, utility in enumerate(UTILITIES)
}


def interleave(
    counts: Sequence[int], *, tune: bool = True, measure: str = "neighbours", utility: str = "pe1"
) -> list[int]:
    """The batch to send in each slot, counting from 0, when batch k has `counts[k]` packets.

    With `tune`, adjacent packets are then swapped for as long as that raises `efficiency`.
    """
    dispersion = dispersion_code(measure, utility)
    sequence = _native.interleave(whole_numbers("counts", counts, MAX_BATCHES, "a count", MAX_PACKETS))
    return _native.fine_tune(sequence, dispersion) if switch("tune", tune) else sequence


def efficiency(sequence: Sequence[int], *, measure: str = "neighbours", utility: str = "pe1") -> float:
    """How well a sequence spreads its batches; higher is better.

    It sums the utility of the distance between packets of one batch, over neighbours or over all pairs.
    """
    sequence = whole_numbers("the sequence", sequence, MAX_PACKETS, "a batch's index", MAX_BATCHES - 1)
    return _native.efficiency(sequence, dispersion_code(measure, utility))


def dispersion_code(measure: str, utility: str) -> tuple[bool, int]:
    try:
        return _CODES[measure, utility]
    except (KeyError, TypeError):
        raise ValueError(
            f"the measure must be one of {', '.join(MEASURES)} and the utility one of {', '.join(UTILITIES)}"
        ) from None
