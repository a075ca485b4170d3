"""Finds a limit that drops packets without first delaying them: a policer, or a very short queue.

Loss alone cannot tell it from a bad link, but loss against rate can. The share that arrives is fitted as
f * min(1, limit / rate), as WebRTC's LossBasedBweV2 does. A link that turns bad draws more repair, which
looks the same. So a suspected limit is believed only while it shows in rates that swing around it.
"""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

from bncd.protocol.link.rounds import RECENT_ROUNDS, Round, arriving_share, mean_rate

MEMORY, MAX_ROUNDS = 6.0, 128  # seconds of rounds, and their bound
FITTING_INTERVAL = 0.5
CANDIDATES = 12  # limits that a fit tries, closer together near the lowest
# Evidence is log-likelihood, discounted for bursts. These are about 3, 2 and 1.4 standard deviations.
SUSPECT, BELIEVE, HINT = 5.0, 2.0, 1.0
LEAST_DISPERSION = 3.0  # bursts raise the variance of a count of losses at least this many times

# Raising a suspicion
SUSTAINED_ROUNDS = 8  # that must be over the limit on average, since a policer lets a burst through
FAR_BEYOND = 3  # times the limit, if the link's own rate is not in use
CAPPED_SECONDS = 2.0  # at a cap the rate never varies by itself, so it is tested after this long

# Testing it
STEP = 1.2  # by which the rate swings, and the limit moves; less is lost in the noise of a mild link
SWING = (1 / STEP, 1.0, STEP, 1.0)
SWING_SECONDS = 0.2  # of each part; longer than it takes to empty the usual bucket
FEWEST_PACKETS, MOST_SWINGS = 300, 4  # a verdict waits for these packets, but no longer than these swings
BINDING = 0.92  # of the limit; traffic that uses more has followed the swing
MOST_DOUBTS = 2  # verdicts in a row that find no limit, each of which raises it more
FADING = 0.02  # by which a limit rises at each verdict while the traffic does not reach it
SWING_FLOOR = 1.05  # a fit this near to the slowest round has seen nothing under the limit
USUAL_SURVIVING = 0.6  # it is then tried as if the link by itself let this much through


class Fit(NamedTuple):
    limit: float
    surviving: float  # f: the share that arrives under the limit
    evidence: float


class PolicerDetector:
    def __init__(self) -> None:
        self.limit = math.inf
        self.surviving: float | None = None  # while a limit is believed
        self._rounds: deque[Round] = deque(maxlen=MAX_ROUNDS)
        self._judged_at = -math.inf
        self._capped_seconds = 0.0
        self._fresh_packets = 0
        self._doubts = 0
        self._is_blind = False  # nothing has spoken for the limit under test, so it needs more evidence
        self._innocent_share = 1 / STEP  # while more arrives, a test would cost more than it could find

    def ceiling(self, now: float) -> float:
        return self.limit * SWING[int(now / SWING_SECONDS) % len(SWING)]

    def on_round(self, latest: Round, rate: float, now: float, *, is_cap: bool, is_backlogged: bool) -> None:
        """Takes a round, and looks for a limit or tests the suspected one.

        `rate` is what the link would send without such a limit. `is_cap` says that the user has set that
        rate.
        """
        rounds = self._rounds
        rounds.append(latest)
        while rounds[0].began < latest.began - MEMORY:
            rounds.popleft()
        self._fresh_packets += latest.packets
        capped_seconds = self._capped_seconds + latest.seconds * (1 if is_cap and is_backlogged else -2)
        self._capped_seconds = min(max(capped_seconds, 0.0), 2 * CAPPED_SECONDS)
        if self.limit == math.inf:
            self._watch(latest, rate, now, is_cap=is_cap)
        elif self._is_verdict_due(now):
            self._judge(rate, now)

    def _is_verdict_due(self, now: float) -> bool:
        swings = (now - self._judged_at) / SWING_SECONDS / len(SWING)
        return swings >= (1 if self._fresh_packets >= FEWEST_PACKETS else MOST_SWINGS)

    def _watch(self, latest: Round, rate: float, now: float, *, is_cap: bool) -> None:
        is_racing = len(self._rounds) > 2 and latest.sent > STEP**2 * self._rounds[-3].sent
        if latest.arriving == 1 or (now - self._judged_at < FITTING_INTERVAL and not is_racing):
            return
        # A few lucky packets from before the traffic began would look like a very low limit.
        if sum(each.packets for each in self._rounds) < FEWEST_PACKETS:
            return
        self._judged_at = now
        # Loss draws repair, so light traffic too is faster where it loses more, but only in spurts.
        recent = self._sustained_rounds()
        sustained = mean_rate(recent)
        # A rate that was found may be racing past a limit. A cap is not, and can wait for the gentler test.
        may_overshoot = not is_cap and min(latest.sent, mean_rate(recent[:RECENT_ROUNDS])) > rate / 2
        pressed = sustained / (1 if may_overshoot else FAR_BEYOND)
        # A fit holds up the pacer for milliseconds, so none is made that could find no limit under that.
        fit = fit_limit(self._rounds) if _lowest_limit(self._rounds) < pressed else None
        if fit and fit.evidence > SUSPECT and fit.limit < pressed:
            # A long burst of loss looks like a low limit too, and a test down there would starve the link.
            harmless = min(sustained * arriving_share(recent) / USUAL_SURVIVING, sustained / STEP)
            self._begin_test(max(fit.limit * STEP, harmless), now, is_blind=False)
        elif self._capped_seconds > CAPPED_SECONDS and self._may_hide_limit(rate):
            self._begin_test(rate / STEP, now, is_blind=True)

    def _sustained_rounds(self) -> list[Round]:
        """The last rounds, latest first, with more packets than one burst of loss and its repair take."""
        recent: list[Round] = []
        packets = 0
        for each in reversed(self._rounds):
            recent.append(each)
            packets += each.packets
            if len(recent) >= SUSTAINED_ROUNDS and packets >= FEWEST_PACKETS:
                break
        return recent

    def _may_hide_limit(self, cap: float) -> bool:
        """Whether a policer could explain the usual loss. A round in which far more arrived rules one out."""
        usual = arriving_share(self._rounds)
        # A short round can gain a packet by rounding alone.
        best = max((each.arriving - 1 / each.packets) * each.sent for each in self._rounds) / cap
        return usual < self._innocent_share and best < max(STEP * usual, 1 / STEP**2)

    def _begin_test(self, limit: float, now: float, *, is_blind: bool) -> None:
        self.limit, self._doubts, self._is_blind = limit, 0, is_blind
        self._rounds.clear()
        self._judged_at, self._fresh_packets = now, 0

    def _judge(self, rate: float, now: float) -> None:
        use = mean_rate([each for each in self._rounds if each.began >= self._judged_at]) / self.limit
        self._judged_at, self._fresh_packets = now, 0
        fit = fit_limit(self._rounds)
        if self._is_blind and HINT < fit.evidence <= SUSPECT and self._doubts < MOST_DOUBTS:
            self._doubts += 1  # another swing will tell
            return
        if fit.evidence > (SUSPECT if self._is_blind else BELIEVE) and use > 1 / STEP:
            self._believe(fit)
        elif use > BINDING:
            self._doubts += 1
            self.limit *= STEP**self._doubts
        else:  # the rate has not swung, so the limit is neither shown nor refuted
            self.limit *= 1 + FADING
        if self.surviving is None or self._doubts > MOST_DOUBTS or self.limit > STEP * rate:
            self._innocent_share = arriving_share(self._rounds) / STEP
            self.limit, self.surviving = math.inf, None

    def _believe(self, fit: Fit) -> None:
        self.limit, self.surviving = fit.limit, fit.surviving
        self._doubts, self._is_blind = 0, False
        if fit.limit < SWING_FLOOR * min(each.sent for each in self._rounds):  # it may lie far lower
            self.limit = min(fit.limit, fit.limit * fit.surviving / USUAL_SURVIVING)


def fit_limit(rounds: deque[Round]) -> Fit:
    """The likeliest limit, and how much likelier it is than none."""
    slowest, fastest = min(each.sent for each in rounds), max(each.sent for each in rounds)
    no_limit, surviving, _ = _likelihood(rounds, math.inf)
    best = Fit(math.inf, surviving, 0.0)
    if fastest < STEP * slowest or surviving == 1:
        return best
    lowest = _lowest_limit(rounds)
    for index in range(CANDIDATES):
        limit = lowest * (fastest / lowest) ** ((index / CANDIDATES) ** 1.5)
        likelihood, surviving, dispersion = _likelihood(rounds, limit)
        evidence = (likelihood - no_limit) / max(dispersion, LEAST_DISPERSION)
        if evidence > best.evidence:
            best = Fit(limit, surviving, evidence)
    return best


def _lowest_limit(rounds: deque[Round]) -> float:
    """Returns the lowest limit worth trying: the rate that arrived, or else that of the slowest round."""
    arrived = sum(each.packets * each.sent * each.arriving for each in rounds)
    return max(min(each.sent for each in rounds), arrived / sum(each.packets for each in rounds))


def _likelihood(rounds: deque[Round], limit: float) -> tuple[float, float, float]:
    """The log-likelihood, f, and how many times more the rounds vary than independent loss would."""
    passing = [min(1.0, limit / each.sent) for each in rounds]
    arrived = sum([each.packets * each.arriving for each in rounds])
    surviving = arrived / sum([each.packets * share for each, share in zip(rounds, passing, strict=True)])
    likelihood = squares = 0.0
    for each, share in zip(rounds, passing, strict=True):
        expected = min(max(surviving * share, 1e-3), 1 - 1e-3)
        likelihood += each.packets * (
            each.arriving * math.log(expected) + (1 - each.arriving) * math.log(1 - expected)
        )
        squares += each.packets * (each.arriving - expected) ** 2 / (expected * (1 - expected))
    return likelihood, min(surviving, 1.0), squares / max(len(rounds) - 2, 1)
