"""Keeps a station for each flow that starts, passes or ends here. It changes nothing in the flows."""

from __future__ import annotations

from collections import Counter, deque
from collections.abc import Iterator

from bncd.protocol import wire
from bncd.protocol.flow.relay import Relay
from bncd.protocol.flow_table import FlowTable
from bncd.protocol.link.link import Link
from bncd.protocol.map_routes import NOWHERE
from bncd.protocol.stream.destination import Destination
from bncd.protocol.stream.junction import Junction
from bncd.protocol.trace import HostFacts, Trace
from bncd.protocol.tracing.station import Passage, Station
from bncd.protocol.wire import HOPS_AHEAD, HopNews

REVIEWS_PER_ROUND = 5  # each looks at a part of the stations, so that many flows do not hold up the pacer
MOST_TRACED = 32  # flows of one tunnel, or in transit, whose paths the status shows


class Tracer:
    def __init__(self, flows: FlowTable) -> None:
        self._flows = flows
        self._facts = HostFacts("", {}, {})
        self._stations: dict[bytes, Station] = {}  # by epoch
        self._flows_on: Counter[Link] = Counter()
        self._turns: deque[list[Station]] = deque()

    def observe(self, facts: HostFacts) -> None:
        self._facts = facts

    def on_frame(self, link: Link, kind: int, body: bytes, now: float) -> None:
        """Takes news of hops. News of an unknown flow is asked for again later. Raises MalformedError."""
        flow, _, content = wire.unpack_routed(body)
        news = HopNews.unpack(content)
        if station := self._stations.get(wire.parent_of(flow) if kind == HOPS_AHEAD else wire.epoch_of(flow)):
            station.hear(kind, link, news, now)

    def review(self, now: float) -> None:
        """Lets some of the stations send their news. Called about ten times a second."""
        if not self._turns:
            self._list_stations()
            stations = list(self._stations.values())
            self._turns.extend(stations[turn::REVIEWS_PER_ROUND] for turn in range(REVIEWS_PER_ROUND))
        for station in self._turns.popleft():
            station.tell(self._facts, self._flows_on, now)

    def traces(self, tunnel: str, now: float) -> list[Trace]:
        """Returns the paths of a tunnel that this node's settings name."""
        stations = [each for each in self._stations.values() if each.tunnel.name == tunnel]
        return self._traces([each for each in stations if not each.tunnel.is_transit], now)

    def transit(self, now: float) -> list[Trace]:
        """Returns the paths of the flows that this member relays for others."""
        return self._traces([each for each in self._stations.values() if each.tunnel.is_transit], now)

    def _traces(self, stations: list[Station], now: float) -> list[Trace]:
        """Returns the paths of a limited number of stations, live flows before those that have ended."""
        shown = set(sorted(stations, key=lambda each: not each.is_announced(now))[:MOST_TRACED])
        return [trace for each in stations if each in shown for trace in each.traces(self._facts, now)]

    def _list_stations(self) -> None:
        earlier, self._stations, self._flows_on = self._stations, {}, Counter()
        for flow, passage in self._passages():
            if wire.is_reply(flow):  # it retraces a path that is known
                continue
            station = self._stations[wire.epoch_of(flow)] = earlier.get(wire.epoch_of(flow)) or Station(flow)
            station.follow(passage)
            self._flows_on.update(each.link for each in (passage.inflow, *passage.outflows) if each)

    def _passages(self) -> Iterator[tuple[bytes, Passage]]:
        for inflow in self._flows.listed:
            outflows = inflow.branches.outflows if isinstance(inflow, Relay) else []
            ends_here = isinstance(inflow, Destination | Junction)
            is_spare = _is_spare(inflow.probe)
            yield inflow.flow, Passage(inflow.tunnel, inflow, outflows, ends_here, is_spare)
        for source in self._flows.streams.sources:
            for subflow in source.subflows.values():
                if subflow.branches.best.link.name != NOWHERE:
                    is_spare = subflow not in source.in_use
                    yield (
                        subflow.branches.flow,
                        Passage(source.tunnel, None, subflow.branches.outflows, False, is_spare),
                    )


def _is_spare(probe: wire.Probe | None) -> bool:
    """Whether the probe shows a standby path. If the paths are not ranked, only the source knows."""
    return probe is not None and probe.policy.is_ranked and probe.place >= probe.policy.most_paths
