"""Links with any number of states, and the losses that they produce."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bncd.arguments import finite, instance, listed
from bncd.channel import _native
from bncd.channel.model import Channel
from bncd.channel.spec import read_number

# Published fading models have up to a few dozen states, and a packet's cost grows with their number.
MAX_STATES = 64
# Allows for chances written to three places, such as three times 0.333.
ROW_TOLERANCE = 0.0015
EXAMPLE = "markov 0%: 0.95 0.05 0; 30%: 0.1 0.8 0.1; 100%: 0 0.3 0.7"


@dataclass(frozen=True)
class MarkovChannel:
    """A link that goes from state i to j with chance `transitions[i][j]`, and there loses `losses[j]`."""

    transitions: Sequence[Sequence[float]]
    losses: Sequence[float]

    def __post_init__(self) -> None:
        losses = _numbers("the states' losses", self.losses)
        rows = listed("transitions", self.transitions, MAX_STATES)
        transitions = tuple(_numbers("a state's transitions", row) for row in rows)
        states = len(losses)
        if not states or len(transitions) != states:
            raise ValueError(f"a chain needs 1 to {MAX_STATES} states, each with a loss and transitions")
        for number, (loss, row) in enumerate(zip(losses, transitions, strict=True), 1):
            if len(row) != states:
                raise ValueError(f"state {number} needs {states} transitions, not {len(row)}")
            if not all(0 <= chance <= 1 for chance in (loss, *row)):
                raise ValueError(f"state {number} has a chance that is not between 0 and 1")
            if abs(sum(row) - 1) > ROW_TOLERANCE:
                raise ValueError(f"the transitions of state {number} add up to {sum(row):g}, not 1")
        object.__setattr__(self, "transitions", transitions)
        object.__setattr__(self, "losses", losses)

    @classmethod
    def parse(cls, spec: str) -> MarkovChannel:
        """Reads `markov LOSS: TRANSITION ...; LOSS: TRANSITION ...`, with one part for each state."""
        losses, transitions = [], []
        for state in instance("spec", spec, str).lower().strip("; ").removeprefix("markov").split(";"):
            loss, colon, row = state.partition(":")
            if not colon:
                raise ValueError(f"give each state's loss and then its transitions, like '{EXAMPLE}'")
            losses.append(read_number(loss.strip()))
            transitions.append([read_number(word) for word in row.replace(",", " ").split()])
        return cls(transitions, losses)

    @property
    def loss(self) -> float:
        """The share of packets lost."""
        return float(_long_run_shares(self) @ np.array(self.losses))


class LossProcess:
    """Draws a link's outcomes, packet after packet, beginning in a typical state."""

    def __init__(self, channel: Channel | MarkovChannel, random: np.random.Generator) -> None:
        if isinstance(channel, Channel):
            p, q = channel.p, channel.q
            channel = MarkovChannel([[1 - p, p], [q, 1 - q]], [channel.g, channel.b])
        self._random = random
        self._states = len(channel.losses)
        fates = np.array([[loss, 1 - loss] for loss in channel.losses])
        events = _matrix(channel)[:, :, np.newaxis] * fates
        self._thresholds = events.reshape(self._states, -1).cumsum(axis=1)
        self._state = int(random.choice(self._states, p=_long_run_shares(channel)))

    def draw(self, packets: int) -> bytes:
        """One byte for each packet: 1 if it is received, 0 if it is lost."""
        draws = self._random.random(packets)
        outcomes, self._state = _native.walk(self._thresholds.data, self._states, self._state, draws.data)
        return outcomes


def _numbers(name: str, values: Sequence[float]) -> tuple[float, ...]:
    return tuple(finite(f"each of {name}", value) for value in listed(name, values, MAX_STATES))


def _matrix(channel: MarkovChannel) -> NDArray[np.float64]:
    matrix = np.array(channel.transitions, np.float64)
    matrix /= matrix.sum(axis=1, keepdims=True)
    return matrix


def _long_run_shares(channel: MarkovChannel, doublings: int = 60) -> NDArray[np.float64]:
    """The share of time in each state, from the first state on. Pausing makes even a cycle settle."""
    matrix = (_matrix(channel) + np.eye(len(channel.losses))) / 2
    for _ in range(doublings):
        matrix = matrix @ matrix
        matrix /= matrix.sum(axis=1, keepdims=True)
    return np.array(matrix[0])
