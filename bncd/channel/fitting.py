"""Fits a channel to a record of packets by Baum-Welch."""

import math
from collections.abc import Collection
from typing import NamedTuple

from bncd.channel import _native
from bncd.channel.model import Channel
from bncd.channel.outcomes import Outcomes, as_outcomes

# Two states always fit a little better than one. By chance alone they gain this much log-likelihood
# on under 1% of traces.
CLEARLY_LIKELIER = 7.0

# (p, q) to start from: bursts that are middling, rare and long, rare and short, and the usual state;
# then alternation, since Baum-Welch does not cross p + q = 1.
STARTING_RATES = ((0.1, 0.2), (0.002, 0.02), (0.02, 0.4), (0.02, 0.005), (0.7, 0.8))

STEPS_PER_ROUND = 20
# A round that gains less log-likelihood than this has moved the fit by far less than its error.
CONVERGED = 0.002
# Near independent loss the likelihood is almost flat, and Baum-Welch would crawl for ever.
MAX_ROUNDS = 50
# The starts are compared on no more than this many packets; only the best sees a longer trace whole.
SCREENING_PACKETS = 500_000
# That one starts near the top, and each round over a long trace is costly.
FINAL_ROUNDS = 5


class Fit(NamedTuple):
    """A channel, and the natural logarithm of the chance that it gives the outcomes."""

    channel: Channel
    log_likelihood: float


def fit(outcomes: Collection[float]) -> Fit:
    """The likeliest channel, given 1 for each packet received and 0 for each lost.

    It has independent loss unless two states are clearly likelier.
    """
    outcomes = as_outcomes(outcomes)
    independent = fit_independent(len(outcomes), outcomes.count(0))
    loss = independent.channel.loss
    if loss in (0, 1):
        return independent
    starts = starting_points(loss)
    if len(outcomes) > SCREENING_PACKETS:
        sample = _spread_sample(outcomes)
        screened = likeliest(*(converge(sample, start) for start in starts))
        return simplest(independent, converge(outcomes, screened.channel, FINAL_ROUNDS))
    return simplest(independent, likeliest(*(converge(outcomes, start) for start in starts)))


def fit_independent(packets: int, lost: int) -> Fit:
    log_likelihood = sum(count * math.log(count / packets) for count in (lost, packets - lost) if count)
    return Fit(Channel.independent(lost / packets), log_likelihood)


def improve(outcomes: Outcomes, start: Channel, steps: int) -> Fit:
    """Takes some steps of Baum-Welch, and names the states so that g <= b."""
    (p, q, g, b), log_likelihood = _native.baum_welch(outcomes, start.parameters, steps)
    return Fit(Channel(p, q, g, b) if g <= b else Channel(q, p, b, g), log_likelihood)


def starting_points(loss: float) -> list[Channel]:
    """Baum-Welch never leaves g = b, g = 0 or b = 1, so each start lies well between them."""
    return [Channel(p, q, loss / 2, (1 + loss) / 2) for p, q in STARTING_RATES]


def likeliest(*fits: Fit) -> Fit:
    return max(fits, key=lambda candidate: candidate.log_likelihood)


def simplest(independent: Fit, two_states: Fit) -> Fit:
    gain = two_states.log_likelihood - independent.log_likelihood
    return two_states if gain > CLEARLY_LIKELIER else independent


def converge(outcomes: Outcomes, start: Channel, rounds: int = MAX_ROUNDS) -> Fit:
    current = improve(outcomes, start, STEPS_PER_ROUND)
    for _ in range(rounds):
        previous, current = current, improve(outcomes, current.channel, STEPS_PER_ROUND)
        if current.log_likelihood - previous.log_likelihood < CONVERGED:
            break
    return current


def _spread_sample(outcomes: Outcomes, pieces: int = 20) -> bytes:
    """Stretches from all over the trace, whose beginning may not be typical."""
    stride, length = len(outcomes) // pieces, SCREENING_PACKETS // pieces
    return b"".join(outcomes[piece * stride : piece * stride + length] for piece in range(pieces))
