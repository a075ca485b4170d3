"""A feed to many screens on one Wi-Fi channel, in virtual time, with group frames and without.

    python -m tools.mesh.room [CASE...] [--seeds 5] [--seconds 8]

Each row has the worst screen of the worst seed. Exits with 1 if group frames lose more than unicast does.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import click

from bncd.lab.air import Fades
from bncd.lab.chain import TUNNEL, Traffic
from bncd.lab.graph import Graph
from bncd.lab.wire import WireModel, wifi
from bncd.protocol.config import Broadcast, Ending, TunnelConfig

MBIT, MESSAGE_BYTES = 125_000, 1200
FORMING_SECONDS, DRAINING_SECONDS = 12.0, 1.2
LINK = wifi(24, 0.15)
BEACON_SECONDS = 0.1024
TOLERANCE = 0.002  # of loss

AccessPoint = Callable[[float, bytes], list[tuple[float, bytes]]]  # what it makes of a group frame, and when


def holding(now: float, packet: bytes) -> list[tuple[float, bytes]]:
    return [(-now % BEACON_SECONDS, packet)]


def dropping(_now: float, packet: bytes) -> list[tuple[float, bytes]]:
    """It lets announcements through, without which there would be no mesh."""
    return [(0.0, packet)] if len(packet) < MESSAGE_BYTES else []


class Case(NamedTuple):
    mbit: float
    screens: int = 6
    basic_mbit: float = 6.0
    odd_link: WireModel = LINK  # to the first screen
    access_point: AccessPoint | None = None
    has_relay: bool = False
    all_in_range: bool = False


CASES = {
    "six": Case(3.6),
    "twenty": Case(3.0, screens=20),
    "all-in-range": Case(3.0, all_in_range=True),
    "relay": Case(2.4, has_relay=True),
    "one-weak": Case(1.8, odd_link=wifi(6, 0.55)),
    "one-fading": Case(2.8, odd_link=wifi(24, 0.3, Fades(1.0, 0.15))),
    "light": Case(1.0),
    "slow-broadcast": Case(1.9, basic_mbit=1),
    "held-back": Case(1.9, access_point=holding),
    "dropped": Case(1.9, access_point=dropping),
}


class Outcome(NamedTuple):
    loss: float
    p99_seconds: float
    air: float


def lay_out(case: Case, broadcast: Broadcast, seed: int) -> tuple[Graph, list[Traffic]]:
    screens, sender = (
        [f"screen{number}" for number in range(case.screens)],
        "relay" if case.has_relay else "camera",
    )
    edges = {(sender, name): LINK for name in screens} | {(sender, screens[0]): case.odd_link}
    edges |= {("camera", "relay"): LINK} if case.has_relay else {}
    edges |= dict.fromkeys(combinations(screens, 2), LINK) if case.all_in_range else {}
    tunnels = {name: {TUNNEL: TunnelConfig(ending=Ending())} for name in screens}
    tunnels["camera"] = {TUNNEL: TunnelConfig(to=tuple(screens), starts=True)}
    graph = Graph(edges, seed, tunnels=tunnels, discover=True)
    graph.air.basic_rate = case.basic_mbit * MBIT
    for host in graph.hosts.values():
        host.reconfigure(replace(host.config, broadcast=broadcast))
    if access_point := case.access_point:
        for way in graph.ways.values():
            way.tamper_multicast = lambda packet: access_point(graph.now, packet)
    first = Traffic(graph, graph.hosts["camera"], graph.hosts[screens[0]])
    return graph, [first, *(first.also_at(graph.hosts[name]) for name in screens[1:])]


def watch(case: Case, broadcast: Broadcast, seed: int, seconds: float) -> Outcome:
    graph, screens = lay_out(case, broadcast, seed)
    graph.start()
    graph.run(FORMING_SECONDS)
    busy_before = graph.air.busy_seconds
    screens[0].offer(case.mbit * MBIT / MESSAGE_BYTES, MESSAGE_BYTES, seconds)
    graph.run(seconds)
    air = (graph.air.busy_seconds - busy_before) / seconds
    graph.run(DRAINING_SECONDS)
    return Outcome(max(each.loss() for each in screens), max(each.delay(0.99) for each in screens), air)


@click.command(help=__doc__)
@click.argument("names", nargs=-1, type=click.Choice(list(CASES)))
@click.option("--seeds", default=5)
@click.option("--seconds", default=8.0)
def main(names: tuple[str, ...], seeds: int, seconds: float) -> None:
    is_worse = False
    for name in names or CASES:
        worst = {}
        for broadcast in "auto", "off":
            outcomes = [watch(CASES[name], broadcast, seed, seconds) for seed in range(1, seeds + 1)]
            loss, p99, air = worst[broadcast] = Outcome(*map(max, zip(*outcomes, strict=True)))
            figures = f"{loss:6.2%} lost, p99 {p99 * 1000:4.0f} ms, {air:4.0%} of the air"
            click.echo(f"{name:15}{CASES[name].mbit:g} Mbit/s, broadcast {broadcast:4}: {figures}")
        is_worse |= worst["auto"].loss > worst["off"].loss + TOLERANCE
    sys.exit(is_worse)


if __name__ == "__main__":
    main()
