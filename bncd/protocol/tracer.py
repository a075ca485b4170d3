"""Pieces each flow's whole path together, from the records in its statuses and this node's own two hops."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import pairwise

from bncd.protocol import wire
from bncd.protocol.config import STATUS_TUNNEL
from bncd.protocol.flow.outflow import Outflow
from bncd.protocol.flow.outflow_table import OutflowTable
from bncd.protocol.flow.records import destination_hop, incoming_hop, outgoing_hop
from bncd.protocol.flow.tunnel import Tunnel
from bncd.protocol.forwarding.flow_table import FlowTable
from bncd.protocol.forwarding.inflow import Inflow
from bncd.protocol.stream.source import Source
from bncd.protocol.trace import Hop, HopState, HostFacts, Trace

MOST_TRACED = 32  # flows of one tunnel, or in transit, whose paths the status shows
CARRYING_SECONDS = 3.0  # after its last data, for which a path counts as in use


class Tracer:
    def __init__(self, flows: FlowTable, outflows: OutflowTable) -> None:
        self._flows, self._outflows = flows, outflows

    def observe(self, facts: HostFacts) -> None:
        self._outflows.observe(facts)

    def traces(self, tunnel: str, now: float) -> list[Trace]:
        """Returns the paths of a tunnel that this node's settings name."""
        arriving = self._arriving(lambda each: each.name == tunnel and not each.is_transit, now)
        return [*arriving, *self._started(self._awake(tunnel), now)]

    def towards(self, tunnel: str, member: str, now: float) -> list[Trace]:
        """Returns the paths by which a tunnel now leads from here to this member."""
        sources = [each for each in self._awake(tunnel) if each.leads_to(member)]
        return [trace for trace in self._started(sources, now) if trace.hops[-1].far == member]

    def _awake(self, tunnel: str) -> list[Source]:
        sources = self._flows.streams.starting_here(tunnel)
        return [each for each in sources if not (each.is_reply or each.is_resting)]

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

    def _started(self, sources: list[Source], now: float) -> Iterator[Trace]:
        for source in sources[:MOST_TRACED]:
            for subflow in source.subflows.values():
                for outflow in subflow.branches.outflows:
                    opening, idle = outflow.signalling.opening, now - outflow.block_at
                    for ahead, hops in self._ahead(outflow, now):
                        yield _trace(opening, [], ahead, hops, idle, subflow not in source.in_use)

    def _of(self, inflow: Inflow, now: float) -> Iterator[Trace]:
        facts, opening, is_spare = self._outflows.facts, inflow.arrival.opening, inflow.behind.is_spare
        behind, idle = self._behind(inflow, now), now - inflow.block_at
        if inflow.sink:
            destination = destination_hop(len(behind), inflow.tunnel.name, facts)
            yield _trace(opening, behind, [destination], 0, idle, is_spare)
        for outflow in inflow.branches.outflows:
            for ahead, hops in self._ahead(outflow, now):
                yield _trace(opening, behind, ahead, hops, idle, is_spare)

    def _behind(self, inflow: Inflow, now: float) -> list[Hop]:
        """The hops up to this node. A hop's far end may add a record, which replaces that of its near end."""
        here, opening, facts = inflow.arrival.hops, inflow.arrival.opening, self._outflows.facts
        told = _read(inflow.behind.records, now - inflow.behind_at)
        hops = [Hop(number, HopState.UNTOLD) for number in range(1, here + 1)]
        hops[0] = hops[0]._replace(near=opening.origin)
        for hop in (*told, *filter(None, [incoming_hop(inflow.link, here, facts, now)])):
            if 0 < hop.number <= here and hop.state is not HopState.DESTINATION:
                earlier = hops[hop.number - 1]
                hops[hop.number - 1] = hop._replace(near=earlier.near or hop.near, far=earlier.far or hop.far)
        is_cut = any(hop.is_broken for hop in hops)
        # A source on demand falls silent when it is done, so nothing says that a break stops its data.
        has_ended = opening.is_on_demand if is_cut else not inflow.is_announced(now)
        if has_ended:
            hops[-1] = hops[-1].out_of_reach()._replace(state=HopState.ENDED, silence=now - inflow.heard_at)
        last_break = max((hop.number for hop in hops if hop.is_broken), default=0)
        return [hop.out_of_reach() if hop.number < last_break else hop for hop in hops]

    def _ahead(self, outflow: Outflow, now: float) -> Iterator[tuple[list[Hop], int]]:
        """The hops to each destination, and how many there are by its route or its status."""
        own, route = outgoing_hop(outflow, self._outflows.facts, now), outflow.signalling.opening.route
        for name, (status, recorded_at) in outflow.signalling.ahead.items():
            told = [hop for hop in _read(status.records, now - recorded_at) if hop.number > own.number]
            hops = _excuse_refusals([own, *told])
            if isinstance(route, wire.Tree):
                way = route.way_to(name)
                yield _along(way, hops), len(way)
            else:
                is_counted = outflow.signalling.beyond(name) and not any(hop.is_broken for hop in hops)
                yield hops, outflow.path(now, name).hops if is_counted else 0


def _excuse_refusals(hops: list[Hop]) -> list[Hop]:
    """A member that lacks the next link refuses the flow, and the hop to that member is not at fault."""
    for place, (hop, following) in enumerate(pairwise(hops)):
        if hop.state is HopState.REFUSED and following.state is HopState.UNLINKED:
            hops[place] = hop._replace(state=HopState.UP, silence=None)
            hops[place + 1] = following._replace(silence=hop.silence)
    return hops


def _along(way: list[str], hops: list[Hop]) -> list[Hop]:
    """One hop to each member of a route. Records that are left from an earlier route do not count."""
    own, *told = hops
    known = [own._replace(far=way[0])]
    for near, far in pairwise(way):
        if told and told[0].state is not HopState.DESTINATION and told[0].far in (far, far.partition("~")[0]):
            known.append(told.pop(0)._replace(near=near, far=far))
        else:
            known.append(Hop(own.number + len(known), HopState.UNTOLD, near, far))
            told = []
    return known + [hop for hop in told[:1] if hop.state is HopState.DESTINATION]


def _read(records: bytes, age: float) -> list[Hop]:
    with suppress(wire.MalformedError):
        hops = wire.unpack_hops(records)
        return [
            hop._replace(silence=hop.silence + age) if hop.is_broken and hop.silence else hop for hop in hops
        ]
    return []


def _trace(
    opening: wire.Open,
    behind: list[Hop],
    ahead: list[Hop],
    hops_ahead: int,
    idle_seconds: float,
    is_spare: bool,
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
    is_mapped, is_carrying = isinstance(opening.route, wire.Tree), idle_seconds < CARRYING_SECONDS
    return Trace(opening.flow, len(behind), hops, destination, is_spare, is_mapped, is_carrying)
