"""Tells sequence numbers from delays, times and counts, which would pass for them and give a wrong loss.

Numbers are refused only if no link could well have left them. Those that a rare link could are read, with a
warning.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import combinations, pairwise
from statistics import median_low

from bncd.lab.sequence import LOST, RECEIVED, Trace

# The first numbers and outcomes, by which a trace is judged.
SAMPLE = 20_000
# Fewer numbers than this show no pattern, and fewer than the second may rise by chance.
FEWEST, FEWEST_TO_BE_SURE = 5, 20
# Sequence numbers rise in this share of pairs, at some distance that reordering does not reach.
LEAST_TREND = 0.8
# With fewer pairs at one distance, chance could make a trend.
FEWEST_PAIRS = 25
# A sender may repeat each packet. Its copies come together, which a delay's do not.
MOST_COPIES, MOST_COPIES_IN_A_ROW = 4, 10
MOST_STRAYS = 0.05
# Delays rise and fall back as a queue fills and drains, in runs that are shorter than this.
SHORT_RUN = 200
# A step of more than the first is odd. A lab may still make a link that passes one packet in ten.
USUAL_STRIDE, LONGEST_STRIDE = 3, 10
UNIX_MILLISECONDS = range(1_200_000_000_000, 4_000_000_000_000)  # the years 2008 to 2096


def disorder(numbers: list[int], trace: Trace) -> str | None:
    """Why these do not count anything. `numbers` are the first of those that `trace` was made from."""
    rows = _rows(trace)
    if rows < FEWEST:
        return None
    if not _has_trend(numbers) and not _is_shuffled(trace):
        return "they do not rise, and may be delays or sizes"
    most_copies = MOST_COPIES_IN_A_ROW if numbers == sorted(numbers) else MOST_COPIES
    if (copies := rows / trace.outcomes.count(RECEIVED)) > most_copies:
        return f"each comes {copies:.0f} times on average, and they may be times or counts"
    if trace.strays > max(MOST_STRAYS * rows, FEWEST):
        return f"{trace.strays:,} of them lie far from the others, and two senders may be mixed"
    return None


def stride(numbers: Sequence[int], trace: Trace) -> str | None:
    """Why these count something else than packets."""
    steps = _steps(trace)
    if len(steps) < FEWEST - 1 or (usual := median_low(steps)) == 1:
        return None
    if numbers[0] in UNIX_MILLISECONDS or (usual > LONGEST_STRIDE and _lacks_short_steps(steps)):
        return f"they usually rise by {usual:,} and not by 1, and may be times or bytes"
    return None


def doubt(trace: Trace, is_named: bool) -> str | None:
    """What is odd about numbers that could still be sequence numbers. A name or a flag may say they are."""
    steps, rows = _steps(trace), _rows(trace)
    if steps and (usual := median_low(steps)) > 1 and (1 not in steps or usual > USUAL_STRIDE):
        return f"the numbers usually rise by {usual:,}; if they are times, the result is wrong"
    if trace.duplicates > rows / 3:
        return "many numbers come again; if they are times, or several senders', the result is wrong"
    if is_named:
        return None
    if trace.restarts > max(FEWEST, rows / SHORT_RUN):
        return "the numbers start again very often; if they are delays, the result is wrong"
    # A real radio's retries put up to a third of a dense trace out of place.
    if trace.duplicates + trace.reordered > rows / (2 if _is_dense(trace) else 4) and not _is_shuffled(trace):
        return "the numbers often fall; if they are delays, the result is wrong"
    if rows < FEWEST_TO_BE_SURE:
        return "so few numbers may rise by chance; if they are delays, the result is wrong"
    return None


def _rows(trace: Trace) -> int:
    return trace.outcomes.count(RECEIVED) + trace.duplicates + trace.strays


def _has_trend(numbers: Sequence[int]) -> bool:
    if _is_one_way(pairwise(numbers)):
        return True
    if len(numbers) < 2 * FEWEST_PAIRS:
        return _is_one_way(combinations(numbers, 2))
    distances = (1 << power for power in range(1, len(numbers).bit_length() - 1))
    return any(_is_one_way(zip(numbers, numbers[distance:], strict=False)) for distance in distances)


def _is_one_way(pairs: Iterable[tuple[int, int]]) -> bool:
    """A list with the newest first falls as steadily as another rises."""
    moves = Counter(later > earlier for earlier, later in pairs if later != earlier)
    return bool(moves) and max(moves.values()) >= LEAST_TREND * moves.total()


def _is_dense(trace: Trace) -> bool:
    return trace.outcomes.count(LOST) <= len(trace.outcomes) / 2


def _is_shuffled(trace: Trace) -> bool:
    """Measurements that were scattered over their range would meet by chance, and far more often."""
    rows = _rows(trace)
    by_chance = min(rows**2 / (2 * len(trace.outcomes)), rows)
    is_telling = _is_dense(trace) or by_chance > FEWEST_TO_BE_SURE
    return is_telling and not trace.restarts and trace.duplicates + trace.strays <= by_chance / 5


def _steps(trace: Trace) -> list[int]:
    """From each packet that arrived to the next."""
    gaps = re.finditer(rb"\x01\x00*(?=\x01)", trace.outcomes)
    return [len(gap[0]) for gap, _ in zip(gaps, range(SAMPLE), strict=False)]


def _lacks_short_steps(steps: list[int]) -> bool:
    """On a lossy link a short gap is likelier than a long one. A clock's steps gather round its period."""
    usual = median_low(steps)
    shorter = sum(step <= usual / 2 for step in steps)
    longer = sum(usual / 2 < step <= usual for step in steps)
    if not shorter and longer >= 2 * FEWEST:
        return True
    return longer > 1.5 * shorter and longer - shorter > 3 * math.sqrt(longer + shorter)
