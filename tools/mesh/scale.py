"""What a mesh's map costs at each size, in virtual time. Exits with 1 if it is slow or costly.

python -m tools.mesh.scale [--members 25 --members 250] [--shape scatter] [--seed 1] [--shared-key]
"""

from __future__ import annotations

import functools
import resource
import sys
import time
from collections.abc import Callable
from typing import NamedTuple
from unittest.mock import patch

import click

from bncd.channel import Channel
from bncd.lab.graph import Edge, Graph, grid, scatter
from bncd.lab.wire import WireModel
from bncd.protocol.config import MAX_MEMBERS
from bncd.protocol.identity import keys

MILD = WireModel(Channel.parse("mild"), rate=1e6, delay=0.005, queue_packets=200)
SHAPES: dict[str, Callable[[int, int], list[Edge]]] = {
    "scatter": scatter,
    "grid": lambda members, _: grid(members),
}
MOST_SECONDS, MOST_IDLE_KBIT, MOST_NOTICING_SECONDS = 30.0, 10.0, 5.0
CALMING_SECONDS, IDLE_SECONDS = 5.0, 20.0


class Figures(NamedTuple):
    members: int
    links: int
    agreed_seconds: float  # until every map has every member and link
    measured_seconds: float  # and every link's measured rate and loss
    start_kb: float  # that a link carries meanwhile, both ways, on average
    start_signatures: float  # that a member checks meanwhile
    idle_kbit: float  # both ways, on average
    most_idle_kbit: float  # on the busiest link
    noticed_seconds: float  # until a member that has died is on no map
    start_cpu_seconds: float  # for each member, with the modelled links and without the signatures
    idle_cpu_share: float
    memory_kb: float  # for each member, with its links

    @property
    def holds(self) -> bool:
        is_prompt = self.measured_seconds <= MOST_SECONDS and self.noticed_seconds <= MOST_NOTICING_SECONDS
        return is_prompt and self.most_idle_kbit < MOST_IDLE_KBIT


def measure(
    edges: list[Edge],
    seed: int,
    model: WireModel = MILD,
    idle_seconds: float = IDLE_SECONDS,
    *,
    invited: bool = True,
) -> Figures:
    """All members check the same signatures, so each is worked out once here, and only counted after that."""
    with patch.object(keys, "is_signed", functools.cache(keys.is_signed)):
        return _measure(edges, seed, model, idle_seconds, invited)


def _measure(edges: list[Edge], seed: int, model: WireModel, idle_seconds: float, invited: bool) -> Figures:
    memory, cpu = _resident_kb(), time.process_time()
    graph = Graph(dict.fromkeys(edges, model), seed, invited=invited)
    members = len(graph.hosts)
    graph.start()
    graph.settle(2 * MOST_SECONDS, measured=False)
    agreed = graph.now
    graph.settle(2 * MOST_SECONDS)
    measured, start_cpu, start_bytes = graph.now, time.process_time() - cpu, _link_bytes(graph, edges)
    signatures = keys.is_signed.cache_info()

    graph.run(CALMING_SECONDS)
    before, cpu = _link_bytes(graph, edges), time.process_time()
    graph.run(idle_seconds)
    idle_cpu = time.process_time() - cpu
    spent = zip(before, _link_bytes(graph, edges), strict=True)
    idle_kbit = [(after - earlier) * 8 / 1000 / idle_seconds for earlier, after in spent]

    graph.rng.choice(list(graph.hosts.values())).kill()
    return Figures(
        members=members,
        links=len(edges),
        agreed_seconds=agreed,
        measured_seconds=measured,
        start_kb=sum(start_bytes) / len(edges) / 1000,
        start_signatures=(signatures.hits + signatures.misses) / members,
        idle_kbit=sum(idle_kbit) / len(edges),
        most_idle_kbit=max(idle_kbit),
        noticed_seconds=graph.settle(measured=False),
        start_cpu_seconds=start_cpu / members,
        idle_cpu_share=idle_cpu / idle_seconds / members,
        memory_kb=(_resident_kb() - memory) / members,
    )


def _link_bytes(graph: Graph, edges: list[Edge]) -> list[int]:
    return [graph.ways[one, other].bytes + graph.ways[other, one].bytes for one, other in edges]


def _resident_kb() -> int:
    """The most so far, which is why the sizes go from the least up."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


@click.command(help=__doc__)
@click.option(
    "--members", "sizes", type=click.IntRange(2, MAX_MEMBERS), multiple=True, default=(25, MAX_MEMBERS)
)
@click.option("--shape", type=click.Choice(list(SHAPES)), default="scatter")
@click.option("--seed", default=1)
@click.option("--shared-key", is_flag=True, help="In place of invitations.")
def main(sizes: tuple[int, ...], shape: str, seed: int, shared_key: bool) -> None:
    holds = True
    for members in sorted(sizes):
        figures = measure(SHAPES[shape](members, seed), seed, invited=not shared_key)
        click.echo(", ".join(f"{name} {value:.4g}" for name, value in figures._asdict().items()))
        holds &= figures.holds
    sys.exit(not holds)


if __name__ == "__main__":
    main()
