"""What a node records of its own two hops of a flow, for the status frames and the status page."""

from __future__ import annotations

from bncd.channel.estimator import MEASURED_PACKETS
from bncd.protocol import wire
from bncd.protocol.config import INBOUND_PREFIX
from bncd.protocol.flow.outflow import Outflow
from bncd.protocol.link.link import Link
from bncd.protocol.link.state import State
from bncd.protocol.trace import Hop, HopState, HostFacts

ENDED_MARGIN = 4.0  # beyond two keepalives: by then any word of a silent link further back has come
ONE_WAY_KEEPALIVES = 20  # nothing asks for a lost status again, so a bad link loses many in a row


def flow_timeout(link: Link, keepalive: float = 0.0) -> float:
    """How long a flow can go unheard on this link while all is well. Its own `keepalive` may be longer."""
    keepalives = 2 if link.estimate.has_feedback else ONE_WAY_KEEPALIVES
    return keepalives * max(link.liveness.keepalive, keepalive) + ENDED_MARGIN


def outgoing_hop(outflow: Outflow, facts: HostFacts, now: float) -> Hop:
    link, estimate = outflow.link, outflow.link.estimate
    route = link.route
    trouble = facts.sending_troubles.get((str(route), route.interface), "") if route else "unresolved"
    hop = Hop(outflow.hops + 1, HopState.UP, facts.name, _far_name(link))
    if not estimate.has_feedback:
        return hop._replace(state=HopState.ONE_WAY, trouble=trouble, rate=estimate.rate)
    if link.state is State.DOWN:
        silence = max(now - link.liveness.heard_at, link.unanswered_seconds(now))
        return hop._replace(state=HopState.SILENT, trouble=trouble, silence=silence)
    if outflow.is_refused:
        hop = hop._replace(state=HopState.REFUSED, silence=now - outflow.sound_at)
    elif lapse := link.liveness.present_lapse(now):
        hop = hop._replace(is_stalled=True, silence=lapse)
    else:
        hop = hop._replace(silence=link.liveness.recent_lapse(now))
    if link.round_trip is None:  # nor is anything else measured
        return hop
    return hop._replace(
        is_early=not link.is_loss_measured,
        is_short_of_cpu=link.limit(now) == "cpu",
        is_full=link.is_saturated(now),
        loss=estimate.loss,
        burst=estimate.channel.burst,
        rate=link.capacity(now),
        round_trip=link.round_trip,
        queue=estimate.queue + max(outflow.backlog, 0.0),
    )


def destination_hop(hops: int, tunnel: str, facts: HostFacts) -> Hop:
    return Hop(hops + 1, HopState.DESTINATION, facts.name, trouble=facts.delivery_troubles.get(tunnel, ""))


def missing_hop(route: wire.FlowRoute, destination: str, hops: int, facts: HostFacts) -> Hop | None:
    """The next hop to a destination that this node does not serve, if its route names one."""
    way = route.way_to(destination) if isinstance(route, wire.Tree) else []
    return Hop(hops + 1, HopState.UNLINKED, facts.name, way[1]) if way[1:] and way[0] == facts.name else None


def incoming_hop(link: Link, number: int, facts: HostFacts, now: float) -> Hop | None:
    """What only its far end knows of a hop: that it is silent or left, or what a one-way link loses."""
    hop, estimator = Hop(number, HopState.SILENT, _far_name(link), facts.name), link.reporter.estimator
    unheard = now - link.liveness.heard_at
    if link.liveness.has_left:
        return hop._replace(state=HopState.ENDED, silence=unheard)
    # A link is down too when only its way back has failed.
    is_silent = link.state is State.DOWN and not link.liveness.is_fresh(now)
    if is_silent and (link.estimate.has_feedback or unheard > flow_timeout(link)):
        return hop._replace(silence=unheard)
    if link.estimate.has_feedback or not estimator.packets:
        return None
    is_early, burst = bool(estimator.loss) and estimator.packets < MEASURED_PACKETS, estimator.channel.burst
    return hop._replace(state=HopState.ONE_WAY, is_early=is_early, loss=estimator.loss, burst=burst)


def _far_name(link: Link) -> str:
    """An inbound peer's number means nothing elsewhere, so its address serves."""
    is_numbered = link.route and link.name.startswith(INBOUND_PREFIX)
    return link.member or (str(link.route) if is_numbered else link.name)
