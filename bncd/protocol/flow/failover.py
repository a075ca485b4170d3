"""Chooses one of several next hops for a flow that cannot be split: the first in the list that works."""

from __future__ import annotations

from bncd.protocol.flow.hold_down import HoldDown
from bncd.protocol.flow.outflow import Outflow
from bncd.protocol.link.link import Link


class Failover:
    def __init__(self) -> None:
        self._hold_downs: dict[Link, HoldDown] = {}

    def choose(self, links: list[Link], outflow: Outflow | None, now: float) -> Link:
        if len(links) == 1:
            return links[0]
        links = sorted(links, key=lambda link: link.config.metered)
        holds = self._hold_downs = {link: self._hold_downs.get(link) or HoldDown() for link in links}
        working = [link for link in links if link.is_up(now) and not link.estimate.is_overdue]
        if outflow is None or outflow.link not in links:
            return (working or links)[0]
        for link in links:
            if link not in working:
                holds[link].extend(now)

        current = outflow.link
        rested = [link for link in working if holds[link].until <= now]
        if not current.estimate.is_overdue and not outflow.estimate.is_broken(now):
            return next(link for link in links if link is current or link in rested)
        # Nothing tells of the way beyond a link that the flow does not take, so each is tried in turn.
        others = [link for link in (working if current not in working else rested) if link is not current]
        if not others:
            return current
        holds[current].begin(now)
        return min(others, key=lambda link: (link.config.metered, max(holds[link].until, now)))
