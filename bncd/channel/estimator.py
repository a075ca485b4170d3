"""Follows a live link's loss from the packets that cross it."""

from collections import deque

from bncd.channel.change import packets_since_change
from bncd.channel.fitting import (
    STARTING_RATES,
    Fit,
    fit_independent,
    improve,
    likeliest,
    simplest,
    starting_points,
)
from bncd.channel.model import Channel

# Baum-Welch needs about this many packets to tell four parameters apart.
WINDOW = 10_000
# What was believed before the window began counts as this many packets, and fades as the window fills.
PRIOR_WEIGHT = 20
PRIOR_FADES_BY = 1000
# From this many packets on, the default prior adds less than 1% to the loss, which then counts as measured.
MEASURED_PACKETS = 300
# A lossy link seldom lets this many packets through in a row, even between bursts. They refute the prior.
CLEAN_RUN = 80
# The loss that people are shown needs this many packets. It has ended once a clean run is so long that it
# would have held this many bursts, which happens by chance once in a thousand times.
FEWEST_SHOWN, MISSED_BURSTS = 100, 7
# Older packets are forgotten, but for enough to show this many losses at the present rate, within a limit.
MEMORY_SECONDS = 30.0
KEPT_LOSSES, MOST_KEPT = 16, 256
UNLIKE_LOSS = 0.25  # older packets that lost this much more are from an overflow, and go anyway
# With fewer packets, the prior says more about bursts than a fit does.
MIN_FIT_PACKETS = 200
# A refinement takes this many steps from each of two fits: about 0.2 ms on a full window.
STEPS = 3
# Refinements that a fresh start gets to overtake the best fit before the next start has its turn.
CHALLENGE_TURNS = 8
# A search gives every start its turn. After it the fit is settled.
SEARCH_TURNS = CHALLENGE_TURNS * len(STARTING_RATES)
# A settled fit waits until this share of the window is new, which moves it by half its standard error.
FRESH_SHARE = 1 / 8
# Or until the window's loss has moved this far, since `with_loss` only guesses at the cause.
LOSS_DRIFT = 0.005
# Baum-Welch climbs slowly, so a fit that is refined that seldom takes more steps to keep up with its window.
SETTLED_STEPS = 9
# On a steady link such a refinement gains about 0.5 in log-likelihood. This much starts a new search.
UNSETTLING_GAIN = 3.0


class LossEstimator:
    """One link's loss: a mean that follows changes quickly, and a fit that describes the bursts."""

    def __init__(self, prior: Channel) -> None:
        self.packets = 0
        self.loss = prior.loss
        self.channel = prior
        self._prior_loss = prior.loss
        self._shape = prior
        self._window = bytearray()
        self._lost = 0  # in the window
        self._marks: deque[tuple[float, int]] = deque()  # moments, and the packets seen by then
        self._refined_at = 0
        self._best: Channel | None = None
        self._challenger = prior
        self._starts_tried = 0
        self._search_turns_left = SEARCH_TURNS

    @property
    def recent_loss(self) -> float | None:
        """For people. It has nothing assumed in it, and unlike `loss` it need not be wary of good news."""
        if self.packets < FEWEST_SHOWN:
            return None
        held = len(self._window)
        loss, clean_run = self._lost / held, held - 1 - self._window.rfind(0)
        return 0.0 if clean_run * loss > MISSED_BURSTS * self.channel.burst else loss

    def observe(self, outcomes: bytes) -> None:
        """Takes one byte for each packet in the order sent: 1 if received, 0 if lost."""
        self.packets += len(outcomes)
        self._window += outcomes
        self._lost += outcomes.count(0)
        self._keep_latest(WINDOW)
        while (recent := packets_since_change(self._window)) is not None:
            self._keep_latest(recent)
            self._prior_loss = self._lost / recent
            self._search_turns_left = SEARCH_TURNS
        held = len(self._window)
        weight = PRIOR_WEIGHT * max(1 - held / PRIOR_FADES_BY, 0)
        if not self._lost and held >= CLEAN_RUN:
            weight = 0
        self.loss = (self._lost + weight * self._prior_loss) / (held + weight)
        self.channel = self._shape.with_loss(self.loss)

    def age(self, now: float) -> None:
        """Notes the time, and forgets old packets. The next `observe` then goes by the rest."""
        marks, old = self._marks, None
        marks.append((now, self.packets))
        while marks[0][0] < now - MEMORY_SECONDS:
            _, old = marks.popleft()
        if old is None:
            return
        recent = self.packets - old
        kept = max(recent, round(KEPT_LOSSES / max(self.loss, KEPT_LOSSES / MOST_KEPT)))
        older, latest = self._window[-kept:-recent], self._window[-recent:]
        if older and older.count(0) / len(older) > latest.count(0) / recent + UNLIKE_LOSS:
            kept = recent
        if kept < len(self._window):
            self._keep_latest(kept)
            self._prior_loss = self._lost / kept

    def refine(self) -> None:
        """Improves the fit by a bounded amount of work, if there is enough that is new to learn from."""
        if not self._worth_refining():
            return
        self._refined_at = self.packets
        fit = fit_independent(len(self._window), self._lost)
        if 0 < fit.channel.loss < 1:
            fit = simplest(fit, self._advance_two_state_fit(fit.channel.loss))
        self._shape = fit.channel
        self.channel = self._shape.with_loss(self.loss)

    def _worth_refining(self) -> bool:
        fresh, held = self.packets - self._refined_at, len(self._window)
        if self.packets < MIN_FIT_PACKETS or fresh == 0:
            return False
        drifted = abs(self._lost / held - self._shape.loss) > LOSS_DRIFT
        return self._search_turns_left > 0 or fresh >= FRESH_SHARE * held or drifted

    def _keep_latest(self, packets: int) -> None:
        self._lost -= self._window.count(0, 0, -packets)
        del self._window[:-packets]

    def _advance_two_state_fit(self, loss: float) -> Fit:
        """Baum-Welch only climbs the hill that it is on, so fresh starts keep challenging the best fit."""
        settled = self._best if self._search_turns_left == 0 else None
        if settled or self._search_turns_left % CHALLENGE_TURNS == 0:
            self._challenger = starting_points(loss)[self._starts_tried % len(STARTING_RATES)]
            self._starts_tried += 1
        challenger = improve(self._window, self._challenger, STEPS)
        steps = SETTLED_STEPS if settled else STEPS
        best = likeliest(improve(self._window, self._best or challenger.channel, steps), challenger)
        self._challenger, self._best = challenger.channel, best.channel
        if settled is None:
            self._search_turns_left -= 1
        elif best.log_likelihood - improve(self._window, settled, 0).log_likelihood > UNSETTLING_GAIN:
            self._search_turns_left = SEARCH_TURNS
        return best
