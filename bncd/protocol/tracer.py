"""Pieces each flow's whole path together, from the records in its statuses and this node's own two hops."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress

from bncd.protocol import wire
from bncd.protocol.config import STATUS_TUNNEL
from bncd.protocol.flow.branches import Branches
from bncd.protocol.flow.outflow_table import OutflowTable
from bncd.protocol.flow.records import destination_hop, incoming_hop, outgoing_hop
from bncd.protocol.flow.tunnel import Tunnel
from bncd.protocol.flow_table import FlowTable
from bncd.protocol.inflow import Inflow
from bncd.protocol.stream.source import Source
from bncd.protocol.trace import Hop, HopState, HostFacts, Trace

MOST_TRACED = 32  # flows of one tunnel, or in transit, whose paths the status shows


class Tracer:
    def __init__(self, flows: FlowTable, outflows: OutflowTable) -> None:
        self._flows, self._outflows = flows, outflows

    def observe(self, facts: HostFacts) -> None:
        self._outflows.observe(facts)

    def traces(self, tunnel: str, now: float) -> list[Trace]:
        """Returns the paths of a tunnel that this node's settings name."""
        arriving = self._arriving(lambda each: each.name == tunnel and not each.is_transit, now)
        return arriving + self._started(self._awake(tunnel), now)

    def towards(self, tunnel: str, member: str, now: float) -> list[Trace]:
        """Returns the paths by which a tunnel now leads from here to this member."""
        sources = [each for each in self._awake(tunnel) if each.leads_to(member)]
        return [trace for trace in self._started(sources, now) if trace.hops[-1].far == member]

    def _awake(self, tunnel: str) -> list[Source]:
        sources = self._flows.streams.starting_here(tunnel)
        return [each for each in sources if not (each.is_reply or each.is_resting)]

    def _started(self, sources: list[Source], now: float) -> list[Trace]:
        return [
            _trace(subflow.opening, [], ahead, hops, is_spare=subflow not in source.in_use)
            for source in sources[:MOST_TRACED]
            for subflow in source.subflows.values()
            for ahead, hops in self._ahead(subflow.branches, now)
        ]

    def transit(self, now: float) -> list[Trace]:
        """Returns the paths of the flows that this member relays for others."""
        return self._arriving(lambda tunnel: tunnel.is_transit and tunnel.name != STATUS_TUNNEL, now)

    def _arriving(self, is_wanted: Callable[[Tunnel], bool], now: float) -> list[Trace]:
        """Traces the flows that were heard last. Where one has come by two ways, the later one counts."""
        inflows = [
            each for each in self._flows.inflows.values() if is_wanted(each.tunnel) and not each.refusal
        ]
        inflows = [each for each in inflows if not isinstance(each.arrival.opening.route, wire.Retrace)]
        inflows.sort(key=lambda each: (each.is_announced(now), not each.behind.is_spare, each.heard_at))
        shown = set(list({each.arrival.flow: each for each in inflows}.values())[-MOST_TRACED:])
        return [
            trace for each in self._flows.inflows.values() if each in shown for trace in self._of(each, now)
        ]

    def _of(self, inflow: Inflow, now: float) -> Iterator[Trace]:
        facts, opening, is_spare = self._outflows.facts, inflow.arrival.opening, inflow.behind.is_spare
        behind = self._behind(inflow, now)
        if inflow.sink:
            destination = destination_hop(len(behind), inflow.tunnel.name, facts)
            yield _trace(opening, behind, [destination], 0, is_spare=is_spare)
        for ahead, hops in self._ahead(inflow.branches, now):
            yield _trace(opening, behind, ahead, hops, is_spare=is_spare)

    def _behind(self, inflow: Inflow, now: float) -> list[Hop]:
        """The hops up to this node. A hop's far end may add a record, which replaces that of its near end."""
        here, facts = inflow.arrival.hops, self._outflows.facts
        told = _read(inflow.behind.records, now - inflow.behind_at)
        hops = [Hop(number, HopState.UNTOLD) for number in range(1, here + 1)]
        for hop in (*told, *filter(None, [incoming_hop(inflow.link, here, facts, now)])):
            if 0 < hop.number <= here and hop.state is not HopState.DESTINATION:
                earlier = hops[hop.number - 1]
                hops[hop.number - 1] = hop._replace(near=earlier.near or hop.near, far=earlier.far or hop.far)
        if not inflow.is_announced(now) and not any(hop.is_broken for hop in hops):
            hops[-1] = hops[-1].out_of_reach()._replace(state=HopState.ENDED, silence=now - inflow.heard_at)
        last_break = max((hop.number for hop in hops if hop.is_broken), default=0)
        return [hop.out_of_reach() if hop.number < last_break else hop for hop in hops]

    def _ahead(self, branches: Branches, now: float) -> Iterator[tuple[list[Hop], int]]:
        """The hops to each destination, and how many there are by its status."""
        for outflow in branches.outflows:
            own = outgoing_hop(outflow, self._outflows.facts, now)
            for name, (status, recorded_at) in outflow.signalling.ahead.items():
                told = [hop for hop in _read(status.records, now - recorded_at) if hop.number > own.number]
                yield [own, *told], outflow.path(now, name).hops if outflow.signalling.beyond(name) else 0


def _read(records: bytes, age: float) -> list[Hop]:
    with suppress(wire.MalformedError):
        hops = wire.unpack_hops(records)
        return [hop if hop.silence is None else hop._replace(silence=hop.silence + age) for hop in hops]
    return []


def _trace(
    opening: wire.Open, behind: list[Hop], ahead: list[Hop], hops_ahead: int, *, is_spare: bool
) -> Trace:
    """Joins the two sides, with a blank for each hop of which nothing is known."""
    first_break = min((hop.number for hop in ahead if hop.is_broken), default=math.inf)
    ahead = [hop.out_of_reach() if hop.number > first_break else hop for hop in ahead]
    destination = next((hop for hop in ahead if hop.state is HopState.DESTINATION), None)
    known = {hop.number: hop for hop in (*behind, *ahead) if hop.state is not HopState.DESTINATION}
    count = destination.number - 1 if destination else max([len(behind) + hops_ahead, *known])
    hops = tuple(
        known.get(number) or Hop(number, HopState.UNREACHED if number > first_break else HopState.UNTOLD)
        for number in range(1, count + 1)
    )
    return Trace(opening.flow, len(behind), hops, destination, is_spare, isinstance(opening.route, wire.Tree))
