"""Refuses numbers that do not count packets. Times, delays and capacities would give a loss that is none."""

from collections.abc import Sequence
from itertools import pairwise

from bncd.lab.traces.sequence import RECEIVED, Trace

# A list is judged by this many of its first numbers. Under a header that names them, fewer than the second
# are taken at its word.
SAMPLE, FEWEST_NAMED = 20_000, 20
# A counter moves one way in this share of pairs, at one of these distances, which reordering does not reach.
LEAST_TREND, DISTANCES = 0.8, (1, 8, 64)
# Shares of the numbers. A real radio's retries repeat up to a quarter.
MOST_REPEATS, MOST_STRAYS = 1 / 3, 0.05
# A list of times never falls, and repeats itself where two packets share a tick.
MOST_SORTED_REPEATS = 0.02
SHORTEST_RUN = 200  # on average; delays rise and fall back more often, as a queue fills and drains
FEW = 3  # oddities that prove nothing
# The share of steps that must be 1: of what independent loss would leave, of all, and of all under a name.
OF_INDEPENDENT, LEAST_ONES, LEAST_NAMED_ONES = 0.7, 0.2, 0.01
UNIX_SECONDS = range(1_200_000_000, 2**31)  # the years 2008 to 2038


def objection(all_numbers: Sequence[int], trace: Trace, *, is_named: bool) -> str | None:
    """Why the numbers that made this trace are not sequence numbers. `is_named` if the user says they are."""
    numbers, received = all_numbers[:SAMPLE], trace.outcomes.count(RECEIVED)
    rows = received + trace.duplicates + trace.strays
    if rows < (FEWEST_NAMED if is_named else 2):
        return None
    if not any(
        _has_trend(numbers, distance) for distance in DISTANCES if distance <= max(len(numbers) / 4, 1)
    ):
        return "they do not rise, and may be delays or capacities"
    if trace.duplicates > max(MOST_REPEATS * rows, FEW) or trace.strays > max(MOST_STRAYS * rows, FEW):
        return "many come again or lie far from the others, and they may be times or from several senders"
    # A run of packets that arrived has one step fewer than packets, and each of its steps is 1.
    ones = (received - trace.outcomes.count(b"\0\1") - trace.restarts - 1) / max(received - 1, 1)
    independent = received / len(trace.outcomes)
    if ones < (LEAST_NAMED_ONES if is_named else max(OF_INDEPENDENT * independent, LEAST_ONES)):
        return "they seldom rise by 1, and may be times or bytes"
    if is_named:
        return None
    if trace.restarts > max(rows / SHORTEST_RUN, FEW):
        return "they start again very often, and may be delays"
    if trace.duplicates > max(MOST_SORTED_REPEATS * rows, FEW) and all(a <= b for a, b in pairwise(numbers)):
        return "they repeat but never fall, like the times in a capacity trace, which goes with --rate"
    if any(numbers[0] // 1000**power in UNIX_SECONDS for power in range(4)):
        return "they look like times since 1970"
    return None


def _has_trend(numbers: Sequence[int], distance: int) -> bool:
    """A list with the newest first falls as steadily as another rises."""
    pairs = zip(numbers, numbers[distance:], strict=False)
    rises = [later > earlier for earlier, later in pairs if later != earlier]
    return bool(rises) and max(sum(rises), len(rises) - sum(rises)) >= LEAST_TREND * len(rises)
