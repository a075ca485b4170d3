"""The sizes that the scheduler takes. schedule.h has the first three too."""

from collections.abc import Sequence

from bncd.arguments import listed, whole

MAX_RANK = MAX_BATCHES = 255
MAX_PACKETS = 65535
MAX_SLOT = 2**31 - 1
MAX_ITERATIONS = 1000  # a plan gains next to nothing after the second


def whole_numbers(name: str, values: Sequence[int], longest: int, item: str, most: int) -> list[int]:
    """A list of up to `longest` numbers from 0 to `most`. The names are for the ValueError."""
    return [whole(item, value, 0, most) for value in listed(name, values, longest)]
