"""Builds an experiment's graph of network namespaces, and starts an agent in each.

It runs as the first process of a process namespace, so the kernel removes it all when it ends.
"""

from __future__ import annotations

import subprocess

from bncd.lab.launching import BNCD
from bncd.lab.testbed.experiment import Experiment
from bncd.lab.testbed.folder import Folder, subnets
from bncd.lab.testbed.system import LabError, call


def start_in_namespaces(folder: Folder, experiment: Experiment) -> dict[str, subprocess.Popen[bytes]]:
    """Returns each node's agent."""
    agents = {}
    holders = {node: _new_namespace() for node in experiment.nodes}
    for one, other in experiment.links:
        name = f"link{experiment.link_number(one, other)}"
        far_end = f"peer name {name} netns {holders[other]}"
        call("ip", "link", "add", name, "netns", holders[one], "type", "veth", *far_end.split())
    for node, holder in holders.items():
        inside = ("nsenter", "--target", holder, "--net")
        commands = ["link set lo up"]
        for other in experiment.neighbours(node):
            name = f"link{experiment.link_number(node, other)}"
            commands.append(f"address add {experiment.address(node, other, subnets())}/29 dev {name}")
            commands.append(f"link set {name} up")
        call(*inside, "ip", "-batch", "-", script="\n".join(commands) + "\n")
        # In a session of its own, Ctrl-C does not reach it: the conductor ends it in good order.
        command = [*inside, *BNCD, "testbed", "agent", str(folder.path), node]
        agents[node] = subprocess.Popen(command, start_new_session=True)
    return agents


def _new_namespace() -> str:
    """The id of a process that holds it."""
    command = ["unshare", "--net", "sh", "-c", "echo && exec sleep infinity"]
    holder = subprocess.Popen(command, stdout=subprocess.PIPE, start_new_session=True)
    if not (holder.stdout and holder.stdout.readline()):
        raise LabError("cannot make a network namespace")
    return str(holder.pid)
