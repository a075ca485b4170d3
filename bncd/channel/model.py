"""The Gilbert-Elliott model of a lossy link."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

from bncd.arguments import finite, instance, probability
from bncd.channel.spec import PRESETS, read_spec

# Lets a value that rounding has pushed just past 0 or 1 count as a probability.
ROUNDING = 1e-9
MAX_BURST = 10**9  # packets; far beyond, rounding would leave a link that never turns bad


@dataclass(frozen=True)
class Channel:
    """A link that is either good or bad, and may change state with each packet.

    `p` is the chance of turning bad and `q` of turning good. A packet is lost with
    chance `g` in the good state and `b` in the bad one.
    """

    p: float
    q: float
    g: float = 0.0
    b: float = 1.0

    def __post_init__(self) -> None:
        for name, value in zip("pqgb", self.parameters, strict=True):
            if type(value) is not float or not 0 <= value <= 1:  # a node makes many channels, all of floats
                object.__setattr__(self, name, probability(name, value))

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        """Kept, since a channel is the key of the planner's tables."""
        return hash(self.parameters)

    @classmethod
    def independent(cls, loss: float) -> Channel:
        """A link that loses each packet with the same chance, whatever came before."""
        loss = probability("loss", loss)
        return cls(loss, 1 - loss)

    @classmethod
    def from_burst(cls, loss: float, burst: float, g: float = 0.0, b: float = 1.0) -> Channel:
        """The link with this mean loss and mean run of losses. Raises ValueError if there is none."""
        loss, burst = probability("loss", loss), finite("burst", burst)
        g, b = probability("g", g), probability("b", b)
        spread = (loss - g) * (b - loss)
        if g > b or spread <= 0:
            raise ValueError(
                f"no model has {_percent(loss)} loss with g={g:g} and b={b:g}: "
                "with a burst length, loss must be above g and below b"
            )
        bad_share = (loss - g) / (b - g)
        least_memory = 1 - 1 / max(bad_share, 1 - bad_share)
        shortest = _burst(loss, spread * least_memory)
        longest = _burst(loss, spread)
        if not shortest - ROUNDING <= burst < longest:
            limit = "" if math.isinf(longest) else f" and under {longest:.4g}"
            raise ValueError(
                f"no model has {_percent(loss)} loss in bursts of {burst:g} with g={g:g} and b={b:g}: "
                f"burst must be at least {shortest:.4g}{limit}"
            )
        switching = 1 - (loss * (1 - loss) - loss / burst) / spread
        return cls(min(switching * bad_share, 1.0), min(switching * (1 - bad_share), 1.0), g, b)

    @classmethod
    def parse(cls, spec: str) -> Channel:
        """Reads `harsh`, `10%`, `loss=45%,burst=2.5`, `p=0.1,q=0.1,g=0.1,b=0.8` or netem's `gemodel …`."""
        values = read_spec(instance("spec", spec, str))
        if values.keys() == {"loss"}:
            return cls.independent(values["loss"])
        if values.get("burst", 0) > MAX_BURST:
            raise ValueError(f"burst must be at most {MAX_BURST:,}")
        if values.keys() - {"g", "b"} == {"loss", "burst"}:
            return cls.from_burst(**values)
        if values.keys() - {"g", "b"} == {"p", "q"}:
            return cls(**values)
        raise ValueError(f"{spec!r} must give loss and burst, or p and q; g and b may go with either pair")

    @property
    def parameters(self) -> tuple[float, float, float, float]:
        return self.p, self.q, self.g, self.b

    @property
    def bad_share(self) -> float:
        """The share of time spent in the bad state. A link that never changes state is good."""
        return self.p / (self.p + self.q) if self.p else 0.0

    @property
    def is_independent(self) -> bool:
        """Whether a packet's fate says nothing about the next one's."""
        return self.g == self.b or self.bad_share in (0, 1) or abs(1 - self.p - self.q) < ROUNDING

    @cached_property
    def loss(self) -> float:
        """The share of packets lost."""
        return self.g + (self.b - self.g) * self.bad_share

    @property
    def burst(self) -> float:
        """The mean length of a run of losses: 1 if nothing is lost, infinite if all is."""
        spread = self.bad_share * (1 - self.bad_share) * (self.b - self.g) ** 2
        return _burst(self.loss, spread * (1 - self.p - self.q))

    @property
    def netem(self) -> str:
        """The words that follow `tc ... netem loss` to make this link."""
        return "gemodel " + " ".join(_percent(value) for value in (self.p, self.q, self.b, self.g))

    @property
    def spec(self) -> str:
        """Its name if it is a preset, or else its parameters."""
        return next((name for name in PRESETS if Channel.parse(name) == self), str(self))

    def with_loss(self, loss: float) -> Channel:
        """The same comings and goings of the bad state, with each state's loss scaled to give this mean."""
        if self.is_independent or not 0 < self.loss < 1:
            return Channel.independent(loss)
        if loss <= self.loss:
            scale = loss / self.loss
            return Channel(self.p, self.q, self.g * scale, self.b * scale)
        scale = (1 - loss) / (1 - self.loss)
        return Channel(self.p, self.q, 1 - (1 - self.g) * scale, 1 - (1 - self.b) * scale)

    def __str__(self) -> str:
        if self == Channel.independent(self.p):
            return _percent(self.loss)
        return f"p={self.p:.6g},q={self.q:.6g},g={self.g:.6g},b={self.b:.6g}"


def _burst(loss: float, covariance: float) -> float:
    """Losses for each run that starts, given the covariance of two neighbouring packets' fates."""
    if loss == 0:
        return 1.0
    starts = loss * (1 - loss) - covariance
    return loss / starts if starts > 0 else math.inf


def _percent(share: float) -> str:
    return f"{share * 100:.6g}%"
