"""Follows a live link's loss from the packets that cross it."""

from bncd.channel.change import packets_since_change
from bncd.channel.fitting import Fit, fit_independent, improve, likeliest, simplest, starting_points
from bncd.channel.model import Channel

# Baum-Welch needs about this many packets to tell four parameters apart.
WINDOW = 10_000
# What was believed before the window began counts as this many packets, and fades as the window fills.
PRIOR_WEIGHT = 20
PRIOR_FADES_BY = 1000
# With fewer packets, the prior says more about bursts than a fit does.
MIN_FIT_PACKETS = 200
# A call to `refine` takes this many steps from each of two fits: about 0.2 ms on a full window.
STEPS = 3
# Calls that a fresh start gets to overtake the best fit before the next start has its turn.
CHALLENGE_CALLS = 8


class LossEstimator:
    """One link's loss: a mean that follows changes quickly, and a fit that describes the bursts."""

    def __init__(self, prior: Channel) -> None:
        self.packets = 0
        self.loss = prior.loss
        self.channel = prior
        self._prior_loss = prior.loss
        self._shape = prior
        self._window = bytearray()
        self._refined_at = 0
        self._best: Channel | None = None
        self._challenger = prior
        self._calls = 0

    def observe(self, outcomes: bytes) -> None:
        """Takes one byte for each packet in the order sent: 1 if received, 0 if lost."""
        self.packets += len(outcomes)
        self._window += outcomes
        del self._window[:-WINDOW]
        while (recent := packets_since_change(self._window)) is not None:
            del self._window[:-recent]
            self._prior_loss = self._window.count(0) / recent
        held = len(self._window)
        weight = PRIOR_WEIGHT * max(1 - held / PRIOR_FADES_BY, 0)
        self.loss = (self._window.count(0) + weight * self._prior_loss) / (held + weight)
        self.channel = _with_loss(self._shape, self.loss)

    def refine(self) -> None:
        """Improves the fit by a bounded amount of work."""
        if self.packets < MIN_FIT_PACKETS or self.packets == self._refined_at:
            return
        self._refined_at = self.packets
        fit = fit_independent(self._window)
        if 0 < fit.channel.loss < 1:
            fit = simplest(fit, self._advance_two_state_fit(fit.channel.loss))
        self._shape = fit.channel
        self.channel = _with_loss(self._shape, self.loss)

    def _advance_two_state_fit(self, loss: float) -> Fit:
        """Baum-Welch only climbs the hill that it is on, so fresh starts keep challenging the best fit."""
        turn, call = divmod(self._calls, CHALLENGE_CALLS)
        self._calls += 1
        if call == 0:
            starts = starting_points(loss)
            self._challenger = starts[turn % len(starts)]
        challenger = improve(self._window, self._challenger, STEPS)
        best = likeliest(improve(self._window, self._best or challenger.channel, STEPS), challenger)
        self._challenger, self._best = challenger.channel, best.channel
        return best


def _with_loss(shape: Channel, loss: float) -> Channel:
    """The same comings and goings of the bad state, with each state's loss scaled to give this mean."""
    if shape.is_independent or not 0 < shape.loss < 1:
        return Channel.independent(loss)
    if loss <= shape.loss:
        scale = loss / shape.loss
        return Channel(shape.p, shape.q, shape.g * scale, shape.b * scale)
    scale = (1 - loss) / (1 - shape.loss)
    return Channel(shape.p, shape.q, 1 - (1 - shape.g) * scale, 1 - (1 - shape.b) * scale)
