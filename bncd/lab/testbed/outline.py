"""Says in a few lines how an experiment's file was understood."""

from __future__ import annotations

from collections.abc import Iterator

from bncd.daemon.settings.summary import bit_rate
from bncd.lab.kernel.conditions import Conditions
from bncd.lab.specs import wifi_spec
from bncd.lab.testbed.experiment import Experiment, Traffic, Ways


def outline(experiment: Experiment) -> Iterator[str]:
    kind = "nodes" if experiment.mesh == "off" else "members of a mesh"
    yield f"{len(experiment.nodes)} {kind}, for {experiment.duration:g} s"
    yield from _links(experiment.ways)
    yield from map(_traffic, experiment.traffic)
    for moment in experiment.moments:
        orders = (f"{node}: {order.action} {order.command}".strip() for node, order in moment.orders.items())
        yield from (f"at {moment.seconds:g} s, {line}" for line in (*_links(moment.ways), *orders))


def _links(ways: Ways) -> Iterator[str]:
    """A link that is alike in both directions takes one line."""
    told = set()
    for (one, other), conditions in ways.items():
        is_both = ways.get((other, one)) == conditions
        if not (is_both and (other, one) in told):
            words = str(conditions) if isinstance(conditions, Conditions) else wifi_spec(conditions)
            yield f"{one} {'-' if is_both else '>'} {other}: {words}"
        told.add((one, other))


def _traffic(traffic: Traffic) -> str:
    hops = ", ".join(f"{node} > {' or '.join(following)}" for node, following in sorted(traffic.next.items()))
    return (
        f"{traffic.name}: {bit_rate(traffic.per_second * traffic.size)} ({traffic.pattern}) "
        f"from {traffic.source} to {' and '.join(traffic.destinations)}, "
        f"from {traffic.start:g} to {traffic.stop:g} s, by {hops or 'the routes of the mesh'}"
    )
