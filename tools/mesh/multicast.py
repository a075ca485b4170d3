"""What multicast costs a mesh, in virtual time. Exits with 1 on a loss or a full channel.

    python -m tools.mesh.multicast [--members 250] [--crowd 12] [--seed 1]

The members lie at random places, and each sends one message within a second, as mDNS answers a question. The
crowd shares one Wi-Fi channel, and one of its members sends all that it can.
"""

from __future__ import annotations

import sys
from collections import Counter, defaultdict
from functools import partial
from ipaddress import ip_address
from itertools import combinations

import click

from bncd.channel import Channel
from bncd.lab.graph import Graph, scatter
from bncd.lab.wire import WireModel
from bncd.multicast.forwarder import Forwarder
from bncd.protocol.config import MAX_MEMBERS, Ending, TunnelConfig
from tools.mesh.crowd import RADIO, air_share, seconds_to_agree

TUNNEL = "ip"
LOSSY = WireModel(Channel.parse("loss=10%,burst=4"), rate=1e6, delay=0.005)
ANSWER_BYTES, MOST_AIR = 300, 0.15
SETTLING_SECONDS, WATCHED_SECONDS = 20, 10  # in the first, the tree's links are measured


class Members:
    """A mesh that has formed, with a forwarder at each member but the `relays`."""

    def __init__(self, edges, seed=1, relays=(), **options):
        names = sorted({name for edge in edges for name in edge} - set(relays))
        tunnels = {
            name: {TUNNEL: TunnelConfig(ending=Ending((ip_address("10.9.0.1") + number,)))}
            for number, name in enumerate(names)
        }
        self.graph = Graph(edges, seed, tunnels=tunnels, **options)
        self.heard = defaultdict(list)  # by member: the origins and contents
        self.losses = Counter()
        self.forwarders = {}
        self.graph.start()
        seconds_to_agree(self.graph)
        for name in names:
            self.attach(name)

    def attach(self, name):
        host = self.graph.hosts[name]
        self.forwarders[name] = Forwarder(host.node, TUNNEL, self._count, self.graph.now)
        host.on_delivery = partial(self._receive, name)

    def send(self, name, *contents):
        self.forwarders[name].send(list(contents), self.graph.now)
        self.graph.hosts[name].poll()

    def offer(self, name, content, per_second, seconds):
        for count in range(int(per_second * seconds)):
            self.graph.at(self.graph.now + count / per_second, partial(self.send, name, content))

    def streams(self, name):
        """Those that start here and are not at rest, and those that have lately come here."""
        return self.graph.hosts[name].status().tunnels[0].flows

    def _receive(self, name, arrival):
        self.heard[name] += self.forwarders[name].receive(arrival.origin, [arrival.message], self.graph.now)
        self.graph.at(self.graph.now, self.graph.hosts[name].poll)

    def _count(self, loss, _member, _now):
        self.losses[loss] += 1


def all_speak(size, seed):
    members = Members(dict.fromkeys(scatter(size, seed), LOSSY), seed)
    graph, names = members.graph, list(members.forwarders)
    graph.run(2)
    began = graph.now
    for name in names:
        graph.at(began + graph.rng.random(), partial(members.send, name, bytes(ANSWER_BYTES)))
    wanted = size * (size - 1)
    while sum(map(len, members.heard.values())) < wanted and graph.now < began + 8:
        graph.run(0.1)
    heard = [origin for each in members.heard.values() for origin in set(each)]
    click.echo(
        f"{size} members: {len(heard)} of {wanted} arrived within {graph.now - began:.1f} s, "
        f"with at most {max(map(members.streams, names))} streams at a member"
    )
    return len(heard) == wanted == sum(map(len, members.heard.values()))


def one_floods(size, seed, content_bytes):
    names = [f"n{number}" for number in range(size)]
    members = Members(dict.fromkeys(combinations(names, 2), RADIO), seed, discover=True)
    members.graph.run(3)
    members.offer("n0", bytes(content_bytes), 40, SETTLING_SECONDS + WATCHED_SECONDS)
    members.graph.run(SETTLING_SECONDS)
    members.offer("n1", b"quiet", 1, WATCHED_SECONDS)
    before = len(members.heard["n2"])
    air = air_share(members.graph, WATCHED_SECONDS)
    rate = (len(members.heard["n2"]) - before) / WATCHED_SECONDS
    members.graph.run(1)
    quiet = min(members.heard[name].count(("n1", b"quiet")) for name in names[2:])
    click.echo(
        f"{size} on one channel, flooded with {content_bytes} bytes: {rate:.0f} a second take {air:.1%} "
        f"of the air, and {quiet} of another member's {WATCHED_SECONDS} reach all"
    )
    return air <= MOST_AIR and quiet == WATCHED_SECONDS


@click.command(help=__doc__)
@click.option("--members", type=click.IntRange(2, MAX_MEMBERS), default=MAX_MEMBERS)
@click.option("--crowd", type=click.IntRange(3, MAX_MEMBERS), default=12)
@click.option("--seed", default=1)
def main(members, crowd, seed):
    results = [one_floods(crowd, seed, 100), one_floods(crowd, seed, 1400), all_speak(members, seed)]
    sys.exit(not all(results))


if __name__ == "__main__":
    main()
