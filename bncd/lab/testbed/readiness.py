"""Whether a node is ready for the start. On a lossy link even the first ARP can take seconds."""

from collections.abc import Iterator
from typing import Any

from bncd.lab.testbed.experiment import Experiment

Status = dict[str, Any]


def awaited(experiment: Experiment, node: str, status: Status) -> list[str]:
    """What the node has yet to hear of."""
    names = [*_silent_neighbours(experiment, node, status), *_silent_ends(experiment, node, status)]
    if experiment.mesh != "off":
        mapped = {member["name"] for member in status["mesh"]["members"]}
        names += [name for name in experiment.nodes if name not in mapped]
    return list(dict.fromkeys(names))


def _silent_neighbours(experiment: Experiment, node: str, status: Status) -> Iterator[str]:
    for link in status["links"]:
        other = link["peer"]
        if other in experiment.neighbours(node) and link["feedback"] and not link["up"]:
            losses = (experiment.ways[way].channel.loss for way in ((node, other), (other, node)))
            if max(losses) < 1:
                yield other


def _silent_ends(experiment: Experiment, node: str, status: Status) -> Iterator[str]:
    if status["links"] and not any(link["feedback"] for link in status["links"]):
        return
    tunnels = {tunnel["name"]: tunnel for tunnel in status["tunnels"]}
    for traffic in experiment.traffic:
        tunnel = tunnels.get(traffic.name, {})
        has_answer = tunnel.get("path") and tunnel["path"]["reported"] and tunnel["up"] is not False
        if traffic.source == node and not has_answer:
            yield f"the end of {traffic.name}"
