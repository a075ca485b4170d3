"""Runs fixed scenarios in virtual time, and prints their figures and a hash of every packet sent.

    python -m tools.figures [SCENARIO...] [--seeds 2] [--first-seed 1]

The same code and seeds give the same table. So a change that should alter no behaviour keeps every hash,
and a change to a controller is judged by the figures, over many seeds.
"""

from __future__ import annotations

import cProfile
import hashlib
import pstats
import struct
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from statistics import mean
from typing import NamedTuple

import click

from bncd.channel import Channel
from bncd.lab.chain import KEY, TUNNEL, Chain, Traffic
from bncd.lab.graph import Graph, ring
from bncd.lab.host import Host
from bncd.lab.network import Network
from bncd.lab.wire import WireModel
from bncd.protocol.config import Ending, LinkConfig, Rate, TunnelConfig
from tests.protocol.rig import CLEAN, HARSH, MILD, change_tunnel
from tests.protocol.ways import MBIT, Ways

LINK_MBIT, LINK_DELAY, MESSAGE_BYTES = 8, 0.005, 1200
FORMING_SECONDS, RISING_SECONDS, MEASURED_SECONDS, DRAINING_SECONDS = 6, 3, 10, 2
PROFILED_SECONDS = 2  # the last of the measured ones; profiling them all would double the run's time
TUNNEL_KEY = b"the two ends' own key, 32 bytes."


class Scenario(NamedTuple):
    """A started network, and the load to offer it."""

    network: Network
    source: str
    relay: str  # whose calls are counted
    destination: str
    mbit: float


class Figures(NamedTuple):
    goodput: float  # Mbit/s
    loss: float
    median_delay: float
    p99_delay: float
    link_use: float  # of the busiest direction of any link
    calls: float  # of Python functions, for each wake-up of the relay
    digest: bytes


def link_model(channel: Channel, delay: float = LINK_DELAY) -> WireModel:
    return WireModel(channel, LINK_MBIT * MBIT, delay)


def chain(
    channel: Channel,
    mbit: float,
    seed: int,
    *,
    one_way: bool = False,
    keys: tuple[bytes, ...] = (),
    delay: float = LINK_DELAY,
) -> Scenario:
    """Four hops, whose links find their own rate unless they are one-way."""
    link = LinkConfig((KEY,), mtu=1500)
    if one_way:
        link = replace(link, feedback=False, rate=Rate(LINK_MBIT * MBIT), channel=channel)
    network = Chain(link_model(channel, delay), 4, seed, link=link)
    for end in network.line[0], network.line[-1]:
        change_tunnel(end, keys=keys)
    for direction in network.back:
        direction.down = one_way
    network.start()
    return Scenario(network, "n0", "n2", "n4", mbit)


def bond(seed: int) -> Scenario:
    """Two paths of unlike delay, with more traffic than either carries."""
    near, far = link_model(MILD), link_model(MILD, 4 * LINK_DELAY)
    network = Ways({"s-a": near, "a-d": near, "s-b": far, "b-d": far}, seed)
    return Scenario(network, "s", "a", "d", 9)


def mesh(seed: int) -> Scenario:
    """A ring of seven members, crossed by its shorter side."""
    tunnels = {
        "n0": {TUNNEL: TunnelConfig(to=("n3",), starts=True)},
        "n3": {TUNNEL: TunnelConfig(ending=Ending())},
    }
    network = Graph(dict.fromkeys(ring(7), link_model(MILD)), seed, tunnels=tunnels)
    network.start()
    return Scenario(network, "n0", "n1", "n3", 4)


SCENARIOS: dict[str, Callable[[int], Scenario]] = {
    "clean": partial(chain, CLEAN, 6.5),
    "mild": partial(chain, MILD, 5.5),
    "harsh": partial(chain, HARSH, 2.8),
    "one-way": partial(chain, MILD, 3.5, one_way=True),
    "long": partial(chain, MILD, 5.5, delay=0.075),
    "sparse": partial(chain, HARSH, 0.1),
    "bond": bond,
    "mesh": mesh,
    "tunnel-key": partial(chain, MILD, 5.5, keys=(TUNNEL_KEY,)),
}


def count_calls(network: Network, relay: Host, seconds: float) -> float:
    """Runs the network, and returns the relay's calls of the node's Python functions for each wake-up."""
    profile, poll = cProfile.Profile(builtins=False), relay.poll
    relay.poll = partial(profile.runcall, poll)
    network.run(seconds)
    relay.poll = poll
    calls = wake_ups = 0
    for (file, _, name), (_, count, *_) in pstats.Stats(profile).stats.items():
        if "/bncd/" in file and "/bncd/lab/" not in file:
            calls += count
        if file.endswith("/protocol/node.py") and name == "poll":
            wake_ups += count
    return calls / wake_ups


def measure(scenario: Scenario) -> Figures:
    network, digest = scenario.network, hashlib.sha256()
    directions = list(network.ways.values())
    for direction in directions:
        direction.tap = lambda packet: digest.update(struct.pack("!d", network.now) + packet)
    traffic = Traffic(network, network.hosts[scenario.source], network.hosts[scenario.destination])
    network.run(FORMING_SECONDS)
    traffic.offer(scenario.mbit * MBIT / MESSAGE_BYTES, MESSAGE_BYTES, RISING_SECONDS + MEASURED_SECONDS)
    network.run(RISING_SECONDS)

    began, bytes_before = network.now, [direction.bytes for direction in directions]
    network.run(MEASURED_SECONDS - PROFILED_SECONDS)
    calls = count_calls(network, network.hosts[scenario.relay], PROFILED_SECONDS)
    most_bytes = max(each.bytes - before for each, before in zip(directions, bytes_before, strict=True))
    network.run(DRAINING_SECONDS)

    if traffic.corrupt or traffic.duplicates or traffic.reordered:
        raise click.ClickException("a datagram came damaged, twice or out of order")
    arrived = sum(number in traffic.arrived for number in traffic.numbers(began))
    return Figures(
        goodput=arrived * MESSAGE_BYTES / MBIT / MEASURED_SECONDS,
        loss=traffic.loss(began),
        median_delay=traffic.delay(0.5, began),
        p99_delay=traffic.delay(0.99, began),
        link_use=most_bytes / MEASURED_SECONDS / (LINK_MBIT * MBIT),
        calls=calls,
        digest=digest.digest(),
    )


HEADER = "scenario     Mbit/s    loss   worst  median ms  p99 ms  link use  calls  hash"


def row(name: str, runs: list[Figures]) -> str:
    """The means over the seeds, with the worst seed's loss."""
    goodput, loss, median, p99, use, calls = map(mean, zip(*(run[:-1] for run in runs), strict=True))
    worst = max(run.loss for run in runs)
    digest = hashlib.sha256(b"".join(run.digest for run in runs)).hexdigest()[:12]
    return (
        f"{name:<12}{goodput:7.3f}{loss:8.2%}{worst:8.2%}{median * 1000:11.1f}{p99 * 1000:8.1f}"
        f"{use:10.1%}{calls:7.1f}  {digest}"
    )


@click.command(help=__doc__.splitlines()[0])
@click.argument("names", nargs=-1, type=click.Choice(list(SCENARIOS)))
@click.option("--seeds", default=2, type=click.IntRange(1), show_default=True, help="Runs of each scenario.")
@click.option("--first-seed", default=1, show_default=True)
def main(names: tuple[str, ...], seeds: int, first_seed: int) -> None:
    click.echo(HEADER)
    for name in names or SCENARIOS:
        runs = [measure(SCENARIOS[name](seed)) for seed in range(first_seed, first_seed + seeds)]
        click.echo(row(name, runs))


if __name__ == "__main__":
    main()
