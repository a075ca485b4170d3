"""Random faults on a random mesh in virtual time, under traffic. Exits with 1 at the first thing amiss.

    python -m tools.mesh.soak [--minutes 60] [--members 8] [--seed 1]

Each round brings a few faults, and leaves some in place. Then the maps must come true, and each feed must
reach each destination that a way leads to. Nothing may ever arrive twice or damaged, and no table may grow.
"""

from __future__ import annotations

import gc
import sys
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from random import Random

import click

from bncd.channel import Channel
from bncd.lab import numbered
from bncd.lab.graph import Edge, Graph, scatter
from bncd.lab.host import Arrival
from bncd.lab.wire import WireModel
from bncd.protocol.config import Ending, TunnelConfig

CHANNELS = [Channel.parse(name) for name in ("clean", "mild", "harsh")]
RATES, DELAYS = [125_000, 250_000, 500_000], [0.002, 0.005, 0.03]
LATENCY, MESSAGES_PER_SECOND, MESSAGE_BYTES = 3.0, 5, 600
# Each tunnel's number of destinations. The one "on demand" is sent as IP packets are.
FEEDS = {"echoed": 1, "on demand": 1, "many": 3}

AGREEING_SECONDS, RESUMING_SECONDS, CHECK_SECONDS = 15.0, 2.0, 10.0
MOST_LOSS = 0.04  # of the traffic that follows the faults
MOST_GROWTH = 1.3  # of the live objects, from the first half of the run to the second


class SoakError(Exception):
    pass


class Feed:
    """Numbered messages that never stop, whether or not their source is running."""

    def __init__(self, graph: Graph, tunnel: str, source: str, destinations: list[str]) -> None:
        self.tunnel, self.source, self.destinations = tunnel, source, destinations
        self.sent = 0
        takers = [*destinations, source] if tunnel == "echoed" else destinations
        self.checkers = {name: numbered.Checker() for name in takers}
        self.arrived: dict[str, set[int]] = {name: set() for name in takers}
        self._graph, self._tag = graph, graph.rng.randbytes(numbered.TAG_BYTES)

    def send(self) -> None:
        graph, host = self._graph, self._graph.hosts[self.source]
        message = numbered.datagram(self._tag, self.sent, MESSAGE_BYTES)
        self.sent += 1
        if self.tunnel != "on demand":
            host.submit(self.tunnel, message)
        elif host.node:
            host.node.submit(self.tunnel, [message], graph.now, to=self.destinations[0])
            host.poll()
        graph.at(graph.now + 1 / MESSAGES_PER_SECOND, self.send)

    def needs(self, taker: str) -> set[str]:
        """The members that must be joined for this one to get the feed, or its echo."""
        return {self.source, self.destinations[0] if taker == self.source else taker}

    def take(self, destination: str, message: bytes) -> None:
        if destination not in self.checkers or not message.startswith(self._tag):
            raise SoakError(f"{destination} got a message that was not for it, on tunnel {self.tunnel}")
        checker = self.checkers[destination]
        number = checker.take(message, self.sent)
        if number is None:
            raise SoakError(f"{destination} got a message {'twice' if checker.duplicates else 'damaged'}")
        self.arrived[destination].add(number)


class Soak:
    def __init__(self, members: int, seed: int) -> None:
        self.rng = rng = Random(seed)
        self.edges = scatter(members, seed, neighbours=3.5)
        names = sorted({name for edge in self.edges for name in edge})
        ends = {tunnel: rng.sample(names, 1 + count) for tunnel, count in FEEDS.items()}
        tunnels: dict[str, dict[str, TunnelConfig]] = {name: {} for name in names}
        for tunnel, (source, *destinations) in ends.items():
            for name in (source, *destinations):
                tunnels[name][tunnel] = TunnelConfig(ending=Ending(), latency=LATENCY)
            if tunnel != "on demand":
                tunnels[source][tunnel] = TunnelConfig(to=tuple(destinations), starts=True, latency=LATENCY)
        self.graph = Graph({}, seed)
        for name in names:
            self.graph.add_member(name, tunnels[name])
        for one, other in self.edges:
            self._join(one, other)
        self.feeds = {
            tunnel: Feed(self.graph, tunnel, source, rest) for tunnel, (source, *rest) in ends.items()
        }
        for name, host in self.graph.hosts.items():
            host.on_delivery = partial(self._deliver, name)
        self.graph.start()
        for feed in self.feeds.values():
            feed.send()

    def any_model(self) -> WireModel:
        return WireModel(self.rng.choice(CHANNELS), self.rng.choice(RATES), self.rng.choice(DELAYS))

    def round(self) -> tuple[list[str], int]:
        """Returns the faults that it brought, and how many destinations could be checked."""
        faults = []
        for fault in [mend_some, *self.rng.choices(FAULTS, k=self.rng.randint(1, 3))]:
            faults.append(f"{fault.__name__} {fault(self)} at {self.graph.now:.1f}")
            self.graph.run(self.rng.choice([0.1, 1, 4]))
        try:
            self.graph.settle(AGREEING_SECONDS, measured=False)
            self.graph.run(RESUMING_SECONDS)
            return faults, len(list(self._check_feeds()))
        except (SoakError, TimeoutError) as error:
            raise SoakError(f"{error}, after {'; '.join(faults)}") from None

    def _join(self, one: str, other: str) -> None:
        """On some links each end names the other, on some only one does, and half are discovered."""
        graph, how = self.graph, self.rng.choice(["both name", "one names", "discovered", "discovered"])
        if how == "both name":
            graph.join(one, other, self.any_model())
            return
        graph.connect(one, other, self.any_model())
        if how == "discovered":
            graph.discover(one, other)
        else:
            config = graph.hosts[one].config
            graph.hosts[one].reconfigure(replace(config, peers=config.peers | {other: config.inbound_link}))

    def _check_feeds(self) -> Iterator[str]:
        first = {feed: feed.sent for feed in self.feeds.values()}
        self.graph.run(CHECK_SECONDS)
        offered = {feed: set(range(number, feed.sent)) for feed, number in first.items()}
        self.graph.run(LATENCY)
        islands = self.graph.islands()
        for feed, numbers in offered.items():
            for name, arrived in feed.arrived.items():
                if any(feed.needs(name) <= island for island in islands):
                    if (loss := len(numbers - arrived) / len(numbers)) > MOST_LOSS:
                        raise SoakError(
                            f"{name} missed {loss:.0%} of tunnel {feed.tunnel} from {feed.source}"
                        )
                    yield name
                arrived.clear()

    def _deliver(self, name: str, arrival: Arrival) -> None:
        self.feeds[arrival.tunnel].take(name, arrival.message)
        if arrival.tunnel == "echoed" and not arrival.is_reply:
            self.graph.hosts[name].reply(arrival.flow, arrival.message)


# Each fault returns what it struck.


def death(soak: Soak) -> object:
    host = soak.rng.choice(list(soak.graph.hosts.values()))
    host.kill()
    return host.name


def restart(soak: Soak) -> object:
    host = soak.rng.choice(list(soak.graph.hosts.values()))
    host.start()
    return host.name


def stop(soak: Soak) -> object:
    host, seconds = soak.rng.choice(list(soak.graph.hosts.values())), soak.rng.choice([0.5, 2, 10])
    host.freeze(seconds)
    soak.graph.run(seconds)
    return host.name


def cut(soak: Soak) -> object:
    edge = soak.rng.choice(soak.edges)
    soak.graph.cut(*edge)
    return edge


def one_way(soak: Soak) -> object:
    ends = soak.rng.choice(list(soak.graph.ways))
    soak.graph.ways[ends].down = True
    return ends


def split(soak: Soak) -> object:
    side = soak.rng.sample(list(soak.graph.hosts), len(soak.graph.hosts) // 2)
    for one, other in soak.edges:
        if (one in side) != (other in side):
            soak.graph.cut(one, other)
    return side


def flap(soak: Soak) -> object:
    edge, period = soak.rng.choice(soak.edges), soak.rng.choice([0.3, 1, 4])
    for down in [True, False] * 4:
        soak.graph.cut(*edge, down=down)
        soak.graph.run(period)
    return edge


def change(soak: Soak) -> object:
    ends = soak.rng.choice(list(soak.graph.ways))
    soak.graph.ways[ends].change(**vars(soak.any_model()))
    return ends


def mend_some(soak: Soak) -> object:
    """Each fault lasts a round or two, and some for minutes."""
    graph, mended = soak.graph, list[str | Edge]()
    for host in graph.hosts.values():
        if host.node is None and soak.rng.random() < 0.6:
            host.start()
            mended.append(host.name)
    for one, other in soak.edges:
        if (graph.ways[one, other].down or graph.ways[other, one].down) and soak.rng.random() < 0.6:
            graph.cut(one, other, down=False)
            mended.append((one, other))
    return mended


FAULTS: list[Callable[[Soak], object]] = [death, restart, stop, cut, one_way, split, flap, change]


def live_objects(graph: Graph) -> int:
    for host in graph.hosts.values():
        host.log.clear()
    gc.collect()
    return len(gc.get_objects())


@click.command(help=__doc__)
@click.option("--minutes", default=60.0)
@click.option("--members", type=click.IntRange(4), default=8)
@click.option("--seed", default=1)
def main(minutes: float, members: int, seed: int) -> None:
    before = len(gc.get_objects())
    soak, counts, checked = Soak(members, seed), [], 0
    try:
        while soak.graph.now < 60 * minutes:
            checked += soak.round()[1]
            counts.append(live_objects(soak.graph) - before)
            click.echo(f"\r{soak.graph.now / 60:.1f} minutes; ", nl=False)
    except SoakError as error:
        sys.exit(f"seed {seed}, at {soak.graph.now:.1f} s: {error}")
    half = (len(counts) + 1) // 2
    early, late = max(counts[:half]), max(counts[-half:])
    click.echo(
        f"{len(counts)} rounds, {checked} destinations checked; at most {early}, then {late} live objects"
    )
    sys.exit(late > MOST_GROWTH * early)


if __name__ == "__main__":
    main()
