"""What a crowd costs on one Wi-Fi channel, in virtual time. Exits with 1 if it is slow to form or not quiet.

    python -m tools.mesh.crowd [--members 12 --members 50] [--group-loss 0.5] [--invited] [--seed 1]

All members hear each other, start together, and find each other by their announcements.
"""

from __future__ import annotations

import sys
from itertools import combinations
from typing import NamedTuple

import click

from bncd.lab.graph import CHECK_SECONDS, Graph
from bncd.lab.wire import wifi
from bncd.protocol.config import MAX_MEMBERS

RADIO = wifi(24, 0.2)
MOST_SECONDS, MOST_NOTICING_SECONDS = 5.0, 8.0
MOST_AIR_EACH, MOST_PROBING_EACH = 0.0006, 0.003  # the second comes on top where no announcement arrives
CALMING_SECONDS, IDLE_SECONDS = 10.0, 120.0  # the second takes in a renewal of each link's keys


class Figures(NamedTuple):
    members: int
    links: int
    formed_seconds: float  # until every member has every other on its map
    start_air_seconds: float  # until all is calm
    idle_air: float  # the share of the time
    departures: int  # of live members, as the logs tell it
    noticed_seconds: float  # until the member with the most links has died, and is on no map

    def holds(self, group_loss: float = 0.0) -> bool:
        most_air_each = MOST_AIR_EACH + group_loss * MOST_PROBING_EACH
        is_prompt = self.formed_seconds <= MOST_SECONDS and self.noticed_seconds <= MOST_NOTICING_SECONDS
        return is_prompt and self.idle_air <= most_air_each * self.members and not self.departures


def gather(members: int, seed: int, group_loss: float = 0.0, *, invited: bool = False) -> Graph:
    """`group_loss` is the share of announcements that are lost besides those that the radio loses."""
    names = [f"n{number}" for number in range(members)]
    graph = Graph(dict.fromkeys(combinations(names, 2), RADIO), seed, invited=invited, discover=True)
    for way in graph.ways.values():
        way.tamper_multicast = lambda packet: [(0.0, packet)] * (graph.rng.random() >= group_loss)
    return graph


def seconds_to_agree(graph: Graph, most_seconds: float = 60.0) -> float:
    """Runs until the running members are just those on every map. Raises TimeoutError."""
    began, running = graph.now, {name for name, host in graph.hosts.items() if host.node}
    while any(graph.mesh(name).members.keys() != running for name in running):
        if graph.now - began > most_seconds:
            raise TimeoutError(f"the maps are not true after {most_seconds:g} s")
        graph.run(CHECK_SECONDS)
    return graph.now - began


def degrees(graph: Graph) -> dict[str, int]:
    """The working links of each running member."""
    running = {name: host.status().links for name, host in graph.hosts.items() if host.node}
    return {name: sum(link.up for link in links) for name, links in running.items()}


def air_share(graph: Graph, seconds: float) -> float:
    before = graph.air.busy_seconds
    graph.run(seconds)
    return (graph.air.busy_seconds - before) / seconds


def departures(graph: Graph) -> int:
    return sum(" left" in line for host in graph.hosts.values() for line in host.log)


def measure(graph: Graph, idle_seconds: float = IDLE_SECONDS) -> Figures:
    graph.start()
    formed = graph.now + seconds_to_agree(graph)
    graph.run(CALMING_SECONDS)
    start_air, links = graph.air.busy_seconds, degrees(graph)
    idle_air, departed = air_share(graph, idle_seconds), departures(graph)
    graph.hosts[max(links, key=links.__getitem__)].kill()
    noticed = seconds_to_agree(graph)
    return Figures(len(links), sum(links.values()) // 2, formed, start_air, idle_air, departed, noticed)


@click.command(help=__doc__)
@click.option("--members", "sizes", type=click.IntRange(2, MAX_MEMBERS), multiple=True, default=(12, 25, 50))
@click.option("--group-loss", type=click.FloatRange(0, 1, max_open=True), default=0.0)
@click.option("--idle-seconds", type=click.FloatRange(1), default=IDLE_SECONDS)
@click.option("--invited", is_flag=True)
@click.option("--seed", default=1)
def main(sizes: tuple[int, ...], group_loss: float, idle_seconds: float, invited: bool, seed: int) -> None:
    holds = True
    for members in sizes:
        figures = measure(gather(members, seed, group_loss, invited=invited), idle_seconds)
        click.echo(", ".join(f"{name} {value:.4g}" for name, value in figures._asdict().items()))
        holds &= figures.holds(group_loss)
    sys.exit(not holds)


if __name__ == "__main__":
    main()
