"""An hour of random faults on a lossy chain in virtual time, with memory watched.

    python -m tools.soak [--minutes 60] [--dead-hours 24] [--seed 1]

Each round brings one fault, ends it, and then requires fresh traffic to flow. Then a link dies for a day.
"""

from __future__ import annotations

import gc
import resource
import sys
from collections.abc import Callable
from dataclasses import replace

import click

from bncd.channel import Channel
from bncd.lab.chain import TUNNEL, Chain, Traffic
from bncd.lab.network import Direction
from bncd.lab.wire import WireModel
from bncd.protocol.config import Route, TunnelConfig
from bncd.protocol.context import FirstNumbers
from bncd.schedule.schemes import BR_BI

MODEL = WireModel(Channel.parse("harsh"), rate=250_000, delay=0.005)
LATENCY = 3.0
MESSAGES_PER_SECOND, MESSAGE_BYTES = 40, 1200
NEAR_THE_WRAP = FirstNumbers(packet=2**32 - 2000, block=2**32 - 100, row=2**32 - 1000, message=2**24 - 1000)

SETTLE_SECONDS, CHECK_SECONDS = 6, 6
RETRY_SECONDS, RETURN_SECONDS = 30, 2  # while a link is dead, and until traffic must flow again
MOST_LOSS = 0.02  # of the traffic that follows a fault
MOST_GROWTH = 1.2  # of the live objects, from the first half of the run to the second

Fault = Callable[[Chain, float], None]  # runs the chain for that long, and puts things right


def restart(chain: Chain, seconds: float) -> None:
    host = chain.rng.choice(chain.line)
    host.kill()
    chain.run(seconds)
    host.start()


def stop(chain: Chain, seconds: float) -> None:
    chain.rng.choice(chain.line).freeze(seconds)
    chain.run(seconds)


def cut(chain: Chain, seconds: float) -> None:
    ways = chain.rng.sample(list(chain.ways.values()), chain.rng.randint(1, 4))
    for way in ways:
        way.down = True
    chain.run(seconds)
    for way in ways:
        way.down = False


def degrade(chain: Chain, seconds: float) -> None:
    way = any_way(chain)
    worse = [{"channel": Channel.independent(0.9)}, {"mtu": 900}, {"delay": 0.4}, {"rate": MODEL.rate / 4}]
    way.change(**chain.rng.choice(worse))
    chain.run(seconds)
    way.change(**vars(MODEL))


def mangle(chain: Chain, seconds: float) -> None:
    rng, way = chain.rng, any_way(chain)

    def tamper(packet: bytes) -> list[tuple[float, bytes]]:
        damaged = packet[: rng.randrange(len(packet))] + rng.randbytes(rng.randrange(3))
        return [(rng.uniform(0, 0.2), copy) for copy in rng.choices([packet, packet, damaged], k=2)]

    way.tamper = tamper
    chain.run(seconds)
    way.tamper = None


def replay(chain: Chain, seconds: float) -> None:
    way, recording = any_way(chain), []
    way.tap = recording.append
    chain.run(seconds)
    way.tap = None
    for packet in recording:
        chain.rng.choice(chain.line).receive(packet, Route(("stranger", chain.rng.randrange(65536))))


def rebind(chain: Chain, seconds: float) -> None:
    chain.line[0].port = chain.rng.randrange(1024, 65536)
    chain.run(seconds)


def replace_key(chain: Chain, seconds: float) -> None:
    old, new = chain.line[0].config.inbound_link.keys[0], chain.rng.randbytes(32)
    for keys in (old, new), (new, old), (new,):
        for host in chain.line:
            link = replace(host.config.inbound_link, keys=keys)
            host.reconfigure(
                replace(host.config, inbound_link=link, peers=dict.fromkeys(host.config.peers, link))
            )
            chain.run(seconds / 3 / len(chain.line))


def reload(chain: Chain, seconds: float) -> None:
    host = chain.rng.choice(chain.line)
    usual = host.config
    change = chain.rng.choice([{"latency": 0.5}, {"latency": 20}, {"hops": 9}, {"scheme": BR_BI}])
    host.reconfigure(replace(usual, tunnels={TUNNEL: replace(usual.tunnels[TUNNEL], **change)}))
    chain.run(seconds)
    host.reconfigure(usual)


FAULTS: list[Fault] = [
    restart,
    restart,
    stop,
    cut,
    cut,
    degrade,
    degrade,
    mangle,
    replay,
    rebind,
    replace_key,
    reload,
]


def any_way(chain: Chain) -> Direction:
    return chain.rng.choice(list(chain.ways.values()))


def play_round(chain: Chain, traffic: Traffic) -> str | None:
    """What went wrong, if anything."""
    fault, seconds = chain.rng.choice(FAULTS), chain.rng.choice([0.1, 1, 5, 20, 70])
    traffic.offer(MESSAGES_PER_SECOND, MESSAGE_BYTES, 1 + seconds + SETTLE_SECONDS + CHECK_SECONDS)
    chain.run(1)
    fault(chain, seconds)
    settled_at = chain.now + SETTLE_SECONDS
    chain.run(SETTLE_SECONDS + CHECK_SECONDS + 2 * LATENCY)
    loss = traffic.loss(since=settled_at)
    if loss > MOST_LOSS or traffic.corrupt or traffic.duplicates:
        harm = f"{loss:.1%} lost afterwards, {traffic.corrupt} corrupt, {traffic.duplicates} doubled"
        return f"at {chain.now:.0f} s, after {fault.__name__} for {seconds} s: {harm}"
    return None


def outlast_dead_link(chain: Chain, traffic: Traffic, hours: int) -> list[str]:
    """What went wrong, if anything. The application keeps trying all the while."""
    ways = chain.forward[1], chain.back[1]
    for way in ways:
        way.down = True
    objects = []
    for hour in range(hours):
        traffic.offer(1 / RETRY_SECONDS, MESSAGE_BYTES, 3600)
        chain.run(3600)
        objects.append(live_objects())
        click.echo(f"\rdead for {hour + 1} of {hours} hours", nl=False, err=True)
    for way in ways:
        way.down = False

    fresh_from = chain.now + RETURN_SECONDS
    traffic.offer(MESSAGES_PER_SECOND, MESSAGE_BYTES, RETURN_SECONDS + CHECK_SECONDS)
    chain.run(RETURN_SECONDS + CHECK_SECONDS + 2 * LATENCY)
    loss = traffic.loss(since=fresh_from)
    click.echo(f"\n{loss:.1%} lost from {RETURN_SECONDS} s after the link's return")
    return growth(objects) + ([f"{loss:.1%} lost after the dead link"] if loss > MOST_LOSS else [])


def live_objects() -> int:
    gc.collect()
    return len(gc.get_objects())


def growth(objects: list[int]) -> list[str]:
    early, late = max(objects[: len(objects) // 2 + 1]), max(objects[len(objects) // 2 :])
    click.echo(f"live objects: at most {early} in the first half, {late} in the second")
    return [f"live objects grew from {early} to {late}"] if late > MOST_GROWTH * early else []


@click.command(help=__doc__)
@click.option("--minutes", default=60.0, show_default=True, help="Of virtual time.")
@click.option("--dead-hours", default=24, show_default=True, type=click.IntRange(0))
@click.option("--seed", default=1, show_default=True)
def main(minutes: float, dead_hours: int, seed: int) -> None:
    chain = Chain(MODEL, 3, seed, tunnel=TunnelConfig(latency=LATENCY), first=NEAR_THE_WRAP)
    chain.start()
    traffic = chain.traffic(echo=True)
    problems, objects = [], []
    while chain.now < 60 * minutes:
        if problem := play_round(chain, traffic):
            problems.append(problem)
        objects.append(live_objects())
        click.echo(f"\r{chain.now / 60:.0f} of {minutes:g} minutes", nl=False, err=True)
    click.echo(f"\n{len(objects)} faults; {len(traffic.arrived)} of {len(traffic.sent)} echoes came back")
    problems += growth(objects)
    if dead_hours:
        problems += outlast_dead_link(chain, traffic, dead_hours)

    click.echo(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")
    click.echo("\n".join(problems) or "no problems")
    sys.exit(1 if problems else 0)


if __name__ == "__main__":
    main()
