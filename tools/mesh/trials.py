"""Streams on random meshes, in virtual time. Exits with 1 if any loses too much or pauses too long.

    python -m tools.mesh.trials [reroute] [detour] [fan-out] [--seeds 10] [--first-seed 1]

In `reroute`, two relays of the route die in turn. In `detour`, a few good hops lie beside one bad one.
In `fan-out`, several screens lie behind a link that has room for one copy.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from random import Random
from typing import NamedTuple

import click

from bncd.channel import Channel
from bncd.lab.chain import TUNNEL, Traffic
from bncd.lab.graph import Edge, Graph, ring, scatter
from bncd.lab.wire import WireModel
from bncd.protocol.config import Ending, TunnelConfig

CLEAN, MILD, HARSH = map(Channel.parse, ("clean", "mild", "harsh"))
MBIT, MESSAGE_BYTES = 125_000, 1200
FORMING_SECONDS, RISING_SECONDS, DRAINING_SECONDS = 6.0, 2.0, 2.0  # the second is traffic that is not judged
LONGEST_GAP = 1.0


class Outcome(NamedTuple):
    mbit: float
    loss: float  # these three are those of the worst destination
    gap_seconds: float
    wrong: int  # messages that came damaged, twice or out of order


class Stream:
    """It starts as the mesh has formed."""

    def __init__(
        self, edges: Mapping[Edge, WireModel], seed: int, source: str, destinations: Sequence[str]
    ) -> None:
        tunnels = {name: {TUNNEL: TunnelConfig(ending=Ending())} for name in destinations}
        tunnels[source] = {TUNNEL: TunnelConfig(to=tuple(destinations), starts=True)}
        self.graph = graph = Graph(edges, seed, tunnels=tunnels)
        first = Traffic(graph, graph.hosts[source], graph.hosts[destinations[0]])
        self._screens = [first, *(first.also_at(graph.hosts[name]) for name in destinations[1:])]
        graph.start()
        graph.run(FORMING_SECONDS)

    def carry(self, mbit: float, seconds: float) -> Outcome:
        began = self.graph.now + RISING_SECONDS
        self._screens[0].offer(mbit * MBIT / MESSAGE_BYTES, MESSAGE_BYTES, RISING_SECONDS + seconds)
        self.graph.run(RISING_SECONDS + seconds + DRAINING_SECONDS)
        return Outcome(
            mbit=mbit,
            loss=max(screen.loss(since=began) for screen in self._screens),
            gap_seconds=max(_longest_gap(screen, began, began + seconds) for screen in self._screens),
            wrong=sum(screen.corrupt + screen.duplicates + screen.reordered for screen in self._screens),
        )


def _longest_gap(screen: Traffic, since: float, until: float) -> float:
    moments = [since, *(moment for moment in screen.arrived.values() if since < moment < until), until]
    return max(later - earlier for earlier, later in pairwise(moments))


def _link(rng: Random, mbit: float, channel: Channel) -> WireModel:
    return WireModel(channel, mbit * MBIT, rng.choice([0.002, 0.005, 0.005, 0.02]), queue_packets=200)


def reroute(rng: Random, seed: int) -> Outcome:
    members = rng.randint(7, 12)
    chords = scatter(members, seed, neighbours=2)[: members // 2]
    pairs = {tuple(sorted(edge)) for edge in ring(members) + chords}
    mbit, channel = rng.choice([2, 4, 8]), rng.choice([CLEAN, MILD, MILD, HARSH])
    edges = {pair: _link(rng, mbit * rng.uniform(1, 1.5), channel) for pair in sorted(pairs)}
    source, destination = rng.choice([("n0", f"n{far}") for far in range(2, members - 1)])
    stream = Stream(edges, seed, source, [destination])
    graph = stream.graph

    def kill_a_relay() -> None:
        """One that the stream can do without."""
        paths = graph.hosts[source].status().tunnels[0].paths
        relays = max(paths, key=lambda path: path.share).name.split(">")[:-1]
        for relay in rng.sample(relays, len(relays)):
            if any({source, destination} <= island for island in graph.islands(without=relay)):
                graph.hosts[relay].kill()
                return

    for seconds in (5, 12):
        graph.at(graph.now + seconds, kill_a_relay)
    return stream.carry(0.4 * mbit * (1 - channel.loss), 15)


def detour(rng: Random, seed: int) -> Outcome:
    mbit, relays = rng.choice([3, 6, 10]), [f"n{number}" for number in range(rng.randint(1, 4))]
    edges = {
        pair: _link(rng, mbit, rng.choice([CLEAN, MILD, MILD])) for pair in pairwise(["a", *relays, "z"])
    }
    share, channel = rng.choice([(0.15, HARSH), (0.3, HARSH), (0.1, CLEAN), (0.5, Channel.independent(0.7))])
    edges["a", "z"] = _link(rng, share * mbit, channel)
    return Stream(edges, seed, "a", ["z"]).carry(0.6 * mbit, 10)


def fan_out(rng: Random, seed: int) -> Outcome:
    mbit, behind = rng.choice([2, 4, 6]), scatter(rng.randint(4, 8), seed, neighbours=rng.choice([1, 2.5]))
    edges = {edge: _link(rng, mbit * 10 / 6, rng.choice([CLEAN, MILD, MILD, HARSH])) for edge in behind}
    names = sorted({name for edge in behind for name in edge})
    edges["a", rng.choice(names)] = _link(rng, mbit, MILD)
    return Stream(edges, seed, "a", rng.sample(names, rng.randint(2, 4))).carry(0.58 * mbit, 10)


# Each with the most that it may lose.
TRIALS: dict[str, tuple[Callable[[Random, int], Outcome], float]] = {
    "reroute": (reroute, 0.01),
    "detour": (detour, 0.002),
    "fan-out": (fan_out, 0.002),
}


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(TRIALS)))
@click.option("--seeds", default=10)
@click.option("--first-seed", default=1)
def main(names: tuple[str, ...], seeds: int, first_seed: int) -> None:
    misses = 0
    for seed in range(first_seed, first_seed + seeds):
        for name in names or TRIALS:
            trial, most_loss = TRIALS[name]
            mbit, loss, gap, wrong = trial(Random(seed), seed)
            is_miss = loss > most_loss or gap > LONGEST_GAP or wrong > 0
            misses += is_miss
            figures = f"{mbit:.1f} Mbit/s, {loss:.2%} lost, longest gap {gap:.2f} s, {wrong} wrong"
            click.echo(f"{name}, seed {seed}: {figures}{'  MISS' * is_miss}")
    sys.exit(misses > 0)


if __name__ == "__main__":
    main()
