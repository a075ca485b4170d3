"""One direction of a link: an MTU, a drop-tail queue, a rate, burst loss and a delay."""

from __future__ import annotations

import random
from dataclasses import dataclass

from bncd.channel import Channel


@dataclass(frozen=True)
class WireModel:
    channel: Channel
    rate: float  # IP bytes a second
    delay: float
    mtu: int = 1500
    queue_seconds: float = 0.15
    timed: bool = False  # the state moves with each full packet's time, as on a radio, not with each packet


class Wire:
    def __init__(self, model: WireModel, rng: random.Random) -> None:
        self._model, self._rng = model, rng
        self._bad = rng.random() < model.channel.bad_share
        self._idle_from = 0.0

    def arrival(self, size: int, now: float) -> float | None:
        """When an IP packet sent now reaches the far end; None if it is lost."""
        model = self._model
        if size > model.mtu or self._idle_from > now + model.queue_seconds:
            return None
        sent = max(now, self._idle_from) + size / model.rate
        slots = round((sent - self._idle_from) * model.rate / model.mtu) if model.timed else 1
        self._idle_from = sent
        return None if self._loses(max(slots, 1)) else sent + model.delay

    def _loses(self, steps: int) -> bool:
        channel = self._model.channel
        memory = (1 - channel.p - channel.q) ** steps
        self._bad = self._rng.random() < memory * self._bad + (1 - memory) * channel.bad_share
        return self._rng.random() < (channel.b if self._bad else channel.g)
