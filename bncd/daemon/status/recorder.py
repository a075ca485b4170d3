"""Chooses the figures that the history keeps, and writes one step of them at a time."""

from __future__ import annotations

import asyncio
from collections.abc import Iterable, Mapping
from typing import get_args

from bncd.daemon.status.history import Figures, History, step_of
from bncd.daemon.status.tunnel_watch import Verdict
from bncd.daemon.status.verdict import State
from bncd.protocol.config import MAX_PEERS, MAX_TUNNELS
from bncd.protocol.status import LinkStatus

STATES: tuple[State, ...] = get_args(State)  # the history holds a state's place in this


class Recorder:
    def __init__(self) -> None:
        self.tunnels = History(MAX_TUNNELS)
        self.links = History(2 * MAX_PEERS)
        self._worst: dict[str, int] = {}  # each tunnel's state within this step, so that a brief outage shows
        self._bytes: dict[str, int] = {}  # that each link had sent by the last step
        self.recorded_at = 0.0

    async def review(
        self, verdicts: Mapping[str, Verdict], links: Iterable[LinkStatus], uptime: float
    ) -> None:
        states = {name: STATES.index(verdict.state) for name, verdict in verdicts.items()}
        self._worst = {name: max(state, self._worst.get(name, state)) for name, state in states.items()}
        if step_of(uptime) == step_of(self.recorded_at):
            return
        for name, verdict in verdicts.items():
            self.tunnels.record(name, {"state": self._worst[name], **_traffic(verdict)}, uptime)
        await asyncio.sleep(0)
        earlier, self._bytes, seconds = self._bytes, {}, uptime - self.recorded_at
        for link in links:
            sent = self._bytes[link.peer] = link.counters.bytes_out
            rate = max(0, sent - earlier.get(link.peer, 0)) / seconds
            self.links.record(link.peer, {"out_bytes_per_second": rate, **_losses(link)}, uptime)
        self._worst, self.recorded_at = {}, uptime


def _traffic(verdict: Verdict) -> Figures:
    return {
        "offered_bytes_per_second": verdict.offered,
        "arrived_bytes_per_second": verdict.arrived,
        "delay_seconds": verdict.delay,
    }


def _losses(link: LinkStatus) -> Figures:
    """A silent link's are old, and early ones are partly assumed."""
    return {
        "in_loss": link.loss_in if link.up and not link.is_early_in else None,
        "out_loss": link.loss_out if link.up and not link.is_early_out else None,
    }
