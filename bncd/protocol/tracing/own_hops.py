"""What a node sees for itself: the hop by which a flow leaves, and that by which it arrives."""

from __future__ import annotations

from bncd.channel.estimator import PRIOR_FADES_BY
from bncd.protocol.flow.inflow import Inflow
from bncd.protocol.flow.outflow import Outflow
from bncd.protocol.link.link import Link
from bncd.protocol.peers import CALLER
from bncd.protocol.trace import Hop, HopState, HostFacts

# Beyond two keepalives. A source waits longer for its destination, and by then knows where the path stops.
SILENCE_MARGIN = 1.5
UNANSWERED_SECONDS = 3.5  # a link that is in use shows its silence sooner than its keepalive would
ONE_WAY_KEEPALIVES = 20  # nothing asks for a lost beacon again, so a bad link loses many in a row


def silence_timeout(link: Link) -> float:
    """How long the link, or a flow on it, can go unheard while all is well."""
    keepalives = 2 if link.estimate.has_feedback else ONE_WAY_KEEPALIVES
    return keepalives * link.liveness.keepalive + SILENCE_MARGIN


def outgoing(outflow: Outflow, facts: HostFacts, now: float) -> Hop:
    link, estimate = outflow.link, outflow.link.estimate
    route = link.route
    trouble = facts.sending_troubles.get((str(route), route.interface), "") if route else "unresolved"
    hop = Hop(outflow.hops + 1, HopState.UP, facts.name, _name_of(link))
    if not estimate.has_feedback:
        return hop._replace(state=HopState.ONE_WAY, trouble=trouble, rate=estimate.rate)
    unheard, unanswered = now - link.liveness.heard_at, link.unanswered_seconds(now)
    if unheard > silence_timeout(link) or unanswered > UNANSWERED_SECONDS:
        return hop._replace(state=HopState.SILENT, trouble=trouble, silence=max(unheard, unanswered))
    if link.round_trip is None:  # nor is anything else measured
        return hop
    return hop._replace(
        is_early=link.packets_out < PRIOR_FADES_BY,
        is_short_of_cpu=link.limit(now) == "cpu",
        loss=estimate.loss,
        burst=estimate.channel.burst,
        rate=estimate.rate,
        round_trip=link.round_trip,
        queue=estimate.queue + max(outflow.backlog, 0.0),
    )


def incoming(inflow: Inflow, told: Hop | None, facts: HostFacts, now: float) -> Hop:
    """Describes the hop by which a flow arrives. `told` is what the previous node says of it."""
    link, estimator = inflow.link, inflow.link.reporter.estimator
    hop = told or Hop(inflow.hops, HopState.UNTOLD)
    hop = hop._replace(near=hop.near or _name_of(link), far=hop.far or facts.name)
    if (unheard := now - link.liveness.heard_at) > silence_timeout(link):
        return hop.out_of_reach()._replace(state=HopState.SILENT, silence=unheard)
    if hop.state is HopState.UNTOLD and not link.estimate.has_feedback and estimator.packets:
        is_early, burst = estimator.packets < PRIOR_FADES_BY, estimator.channel.burst
        return hop._replace(state=HopState.ONE_WAY, is_early=is_early, loss=estimator.loss, burst=burst)
    return hop


def _name_of(link: Link) -> str:
    """Names the link's far end. An inbound peer's number means nothing elsewhere, so its address serves."""
    return str(link.route) if link.route and link.name.startswith(CALLER) else link.name
