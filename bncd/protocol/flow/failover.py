"""Chooses one of several next hops for a flow that cannot be split: the first in the list that works."""

from __future__ import annotations

from bncd.protocol import wire
from bncd.protocol.context import Context
from bncd.protocol.flow.hold_down import HoldDown
from bncd.protocol.flow.outflow import Outflow
from bncd.protocol.link.link import Link

HOLD_DOWN = 2.0  # seconds before a flow goes back to a way that has failed
RETRY_AFTER = 1.0  # when every way seems broken somewhere ahead


class Failover:
    def __init__(self, context: Context) -> None:
        self._context = context
        self._hold_downs: dict[Link, HoldDown] = {}
        # It sends only beacons, down a better way, to learn whether that has mended.
        self._scout: Outflow | None = None

    def choose(self, links: list[Link], outflow: Outflow | None, now: float) -> Link:
        if len(links) == 1:
            self.close()
            return links[0]
        links = sorted(links, key=lambda link: link.config.metered)
        holds = self._hold_downs = {link: self._hold_downs.get(link) or HoldDown(HOLD_DOWN) for link in links}
        working = [link for link in links if link.is_up(now) and not link.estimate.is_overdue]
        if outflow is None or outflow.link not in links:
            self.close()
            return (working or links)[0]
        for link in links:
            if link not in working:
                holds[link].extend(now)

        current = outflow.link
        if not current.estimate.is_overdue and not outflow.estimate.is_broken(now):
            better = [
                link for link in links[: links.index(current)] if link in working and holds[link].until <= now
            ]
            return self._return_to(better, outflow, now) or current
        self.close()
        # There is no time to ask what lies beyond the other links, so each is tried in turn.
        others = [link for link in working if link is not current]
        if current in working:
            others = [link for link in others if now - holds[link].failed_at >= RETRY_AFTER]
        if not others:
            return current
        holds[current].begin(now)
        return min(others, key=lambda link: (link.config.metered, holds[link].failed_at))

    def close(self) -> None:
        if self._scout:
            self._scout.close()
        self._scout = None

    def _return_to(self, better: list[Link], outflow: Outflow, now: float) -> Link | None:
        if self._scout and self._scout.link not in better:
            self.close()
        if not better:
            return None
        scout = self._scout = self._scout or Outflow(
            self._context, outflow.flow, outflow.hops, outflow.settings, better[0], now
        )
        scout.announce(now)
        if scout.estimate.end(now) is wire.End.REACHED:
            self.close()
            return scout.link
        if scout.estimate.is_broken(now):
            self._hold_downs[scout.link].extend(now)
        return None
