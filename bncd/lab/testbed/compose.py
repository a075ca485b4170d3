"""Describes an experiment's graph to Docker Compose: a container for each node, a network for each link."""

from __future__ import annotations

from typing import Any

from bncd.lab.testbed.experiment import Experiment
from bncd.lab.testbed.folder import Folder, subnets

IMAGE = "bncd-lab"


def compose_project(folder: Folder, experiment: Experiment, volume: str) -> dict[str, Any]:
    """`volume` holds the folder, and each container has it at the same path."""
    networks = {
        f"link{number}": {"internal": True, "ipam": {"config": [{"subnet": f"{subnets()}.{number}.0/29"}]}}
        for number in range(1, len(experiment.links) + 1)
    }
    return {
        "services": {node: _service(folder, experiment, node) for node in experiment.nodes},
        "networks": networks,
        "volumes": {"results": {"external": True, "name": volume}},
    }


def _service(folder: Folder, experiment: Experiment, node: str) -> dict[str, Any]:
    return {
        "image": IMAGE,
        "pull_policy": "never",
        "command": ["bncd", "testbed", "agent", str(folder.path), node],
        "environment": {"SUBNETS": subnets()},
        "volumes": [f"results:{folder.path}"],
        "networks": {
            f"link{experiment.link_number(node, other)}": {
                "ipv4_address": experiment.address(node, other, subnets())
            }
            for other in experiment.neighbours(node)
        },
        "user": "root",
        "read_only": True,
        "cap_drop": ["ALL"],
        "cap_add": ["NET_ADMIN", "NET_RAW"],  # to shape links, and to ping
        "devices": ["/dev/net/tun"],
        "security_opt": ["no-new-privileges:true"],
        "healthcheck": {"disable": True},
    }
