"""Runs one point with one seed: on the rank simulator, on nodes in virtual time, or on live daemons."""

from __future__ import annotations

import statistics
from collections.abc import Iterable
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from bncd.channel import Channel
from bncd.lab.chain import KEY, Chain
from bncd.lab.live.carriers import Bncd
from bncd.lab.live.limits import has_steady_rate, patience
from bncd.lab.live.traffic import DATAGRAM_BYTES
from bncd.lab.live.trial import Trial, run_trial
from bncd.lab.machine import LabError
from bncd.lab.simulator import fitted, simulate
from bncd.lab.sizes import Sizes
from bncd.lab.specs import link_models
from bncd.lab.sweeps.parameters import Point, Spelt, cell
from bncd.lab.wire import WireModel
from bncd.protocol.config import LinkConfig, Rate, TunnelConfig
from bncd.protocol.flow.repair import STAND_IN
from bncd.schedule.importing import import_scheme
from bncd.schedule.schemes import SchemeError

VERSION = version("bncd")
HANDSHAKE_SECONDS = 0.5  # live daemons, too, have met before the traffic starts
# These mean to a node what they mean to a sweep.
TUNNEL_KEYS = ("hops", "top_ups", "batch_size", "block_size", "block_packets")
LINK_KEYS = ("feedback", "baum_welch", "pacing")


class Figures(NamedTuple):
    """What a run measured. The delays are None if nothing arrived."""

    throughput: float
    goodput: float | None = None
    loss: float | None = None
    p50_seconds: float | None = None
    p99_seconds: float | None = None


class Measurement(NamedTuple):
    figures: Figures
    sizes: Sizes
    warning: str | None = None  # why the figures may be the machine's and not the links'


def run_point(point: Point, seed: int) -> Measurement:
    """Raises LabError if a node fails, or a user's scheme does."""
    engine = {"ranks": _on_ranks, "virtual": _in_virtual_time, "live": _on_daemons}[point["engine"]]
    try:
        return engine(point, seed)
    except SchemeError as error:
        raise LabError(str(error)) from None


def _on_ranks(point: Point, seed: int) -> Measurement:
    options = {
        key: point[key] for key in ("batch_size", "block_size", "block_packets", "blocks", "baum_welch")
    }
    channels = [point["channel"].value] * point["hops"]
    result = simulate(channels, cell(point["scheme"]), seed=seed, exact=point["exact_rank"], **options)
    return Measurement(Figures(result.throughput[-1]), Sizes(point["batch_size"], point["block_size"]))


def _in_virtual_time(point: Point, seed: int) -> Measurement:
    forward, back = _links(point)
    cap = Rate(forward.rate) if _is_told_rate(point) else None
    link = LinkConfig((KEY,), cap, channel=_assumed_channel(point), **{key: point[key] for key in LINK_KEYS})
    options = {key: point[key] for key in TUNNEL_KEYS}
    options["scheme"] = import_scheme(cell(point["scheme"]))
    tunnel = TunnelConfig(latency=point["latency"], ordered=point["delivery"] == "ordered", **options)
    chain = Chain(forward, point["hops"], seed, back=back, link=link, tunnel=tunnel)
    chain.start()
    chain.run(HANDSHAKE_SECONDS)

    traffic, seconds = chain.traffic(), point["warmup"] + point["seconds"]
    counted_from = chain.now + point["warmup"]
    traffic.offer(point["load"] * forward.rate / DATAGRAM_BYTES, DATAGRAM_BYTES, seconds)
    chain.run(seconds + _patience(point))
    _check_intact(traffic.corrupt, traffic.duplicates)
    _check_plans(line for host in chain.line for line in host.log)

    numbers = traffic.numbers(since=counted_from)
    delays = sorted(traffic.arrived[n] - traffic.sent[n][0] for n in numbers if n in traffic.arrived)
    figures = Figures(
        throughput=_rank_a_packet(chain),
        goodput=len(delays) * DATAGRAM_BYTES / (forward.rate * point["seconds"]),
        loss=1 - len(delays) / len(numbers),
        p50_seconds=statistics.median(delays) if delays else None,
        p99_seconds=delays[len(delays) * 99 // 100] if delays else None,
    )
    counters = chain.line[0].status().tunnels[0].counters
    return Measurement(figures, Sizes(counters.mean_batch_size, counters.mean_block_size))


def _rank_a_packet(chain: Chain) -> float:
    by_rank = chain.line[-1].status().tunnels[0].counters.batches_by_rank
    packets = sum(link.counters.forwarded + link.counters.recoded for link in chain.line[0].status().links)
    return sum(rank * batches for rank, batches in enumerate(by_rank)) / max(packets, 1)


def _on_daemons(point: Point, seed: int) -> Measurement:
    forward, back = _links(point)
    settings = {
        key: cell(point[key])
        for key in (*TUNNEL_KEYS, *LINK_KEYS, "scheme", "delivery")
        if point[key] is not None
    }
    settings |= {"latency": f"{point['latency']:f}s", "channel": str(_assumed_channel(point))}
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in settings.items()]
    trial = Trial(
        Bncd(*flags, told_rate=_is_told_rate(point), folder=_scheme_folder(point)),
        forward,
        point["hops"],
        point["load"],
        point["seconds"],
        warmup=point["warmup"],
        patience=_patience(point),
        seed=seed,
        back=back,
        counts_rank=True,
    )
    outcome = run_trial(trial)
    _check_intact(outcome.damaged, outcome.duplicates)
    _check_plans(outcome.logs.splitlines())
    delays = outcome.median_delay, outcome.p99_delay
    figures = Figures(outcome.throughput, outcome.goodput, outcome.loss, *delays)
    return Measurement(figures, outcome.sizes, outcome.doubt)


def _scheme_folder(point: Point) -> Path | None:
    """Where the daemons must work, to find the module that the sweep has found."""
    scheme = point["scheme"]
    return scheme.value if isinstance(scheme, Spelt) and isinstance(scheme.value, Path) else None


def _links(point: Point) -> tuple[WireModel, WireModel]:
    return link_models(point["channel"].value, point["rate"].value, point["delay"])


def _is_told_rate(point: Point) -> bool:
    """Nodes must find a rate that varies, unless they have no reports to find it from."""
    return has_steady_rate(_links(point)[0]) or not point["feedback"]


def _assumed_channel(point: Point) -> Channel:
    if point["feedback"]:
        return LinkConfig(keys=()).channel
    channel = point["channel"].value
    return channel if isinstance(channel, Channel) else fitted(channel)


def _patience(point: Point) -> float:
    return patience(point["latency"], point["hops"] * point["delay"])


def _check_plans(log: Iterable[str]) -> None:
    """A node goes on with AR-IBI when it refuses a plan, and that must not pass for the user's scheme."""
    for line in log:
        if line.endswith(STAND_IN):
            raise SchemeError(line.removesuffix(STAND_IN))


def _check_intact(damaged: int, duplicates: int) -> None:
    if damaged or duplicates:
        raise LabError(f"the chain delivered {damaged} damaged datagrams and {duplicates} duplicates")
