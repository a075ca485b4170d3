"""Turns lists of values into the points to run, and refuses those that cannot be run before any is."""

from __future__ import annotations

import difflib
import math
from collections.abc import Iterable, Iterator, Mapping, Set
from itertools import product
from numbers import Real

from bncd.arguments import finite, listed
from bncd.channel import MarkovChannel
from bncd.lab.live.limits import MAX_LIVE_HOPS, MAX_LIVE_RATE, usual_load
from bncd.lab.live.traffic import DATAGRAM_BYTES
from bncd.lab.simulator import AR_SI, FORWARD
from bncd.lab.specs import link_models
from bncd.lab.sweeps.parameters import PARAMETERS, Point, Spelt, cell
from bncd.lab.wire import WireModel
from bncd.protocol import config
from bncd.schedule.schemes import scheme_named

MAX_RUNS = 100_000  # about a day of one core, at a second each
MAX_DATAGRAMS = 5_000_000  # in one run, which remembers each: about a gigabyte
SIMULATED_BATCH_SIZE, SIMULATED_BLOCK_SIZE = 16, 8
NODE_LIMITS = {
    "hops": config.MAX_HOPS,
    "batch_size": config.MAX_BATCH_SIZE,
    "block_size": config.MAX_BLOCK_SIZE,
    "block_packets": config.MAX_BLOCK_PACKETS,
}


class SettingError(ValueError):
    def __init__(self, key: str, cause: str) -> None:
        super().__init__(f"{key}: {cause}")
        self.key, self.cause = key, cause


class Grid:
    """Every combination of the values. Those that would be the same experiment are one point."""

    def __init__(self, given: Mapping[str, object], seeds: int) -> None:
        for key in given.keys() - PARAMETERS.keys():
            close = difflib.get_close_matches(key, PARAMETERS, n=1)
            raise SettingError(key, "no such setting" + (f"; did you mean {close[0]}?" if close else ""))
        self._values = {key: _parse(key, given.get(key, each.default)) for key, each in PARAMETERS.items()}
        self.varied = [key for key, values in self._values.items() if len(values) > 1]
        for key in given:
            if not set(engines := PARAMETERS[key].engines) & set(self._values["engine"]):
                raise SettingError(key, f"it has an effect only with the engine {' or '.join(engines)}")
        if "latency" in given and any(self._values["latency_blocks"]):
            raise SettingError("latency_blocks", "it cannot go with latency; choose one")
        for key in "rate", "delay":
            if key in given and all(map(_is_wifi, self._values["channel"])):
                raise SettingError(key, "a Wi-Fi link has no delay, and a rate of its own: wifi:rate=24mbit")
        self._check_size(seeds)
        points = (
            _settled(point) for engine in self._values["engine"] for point in self._combinations(engine)
        )
        self.points = list({tuple(point.items()): point for point in points}.values())
        if self._values["top_ups"] == [True] and not any(point["top_ups"] for point in self.points):
            raise SettingError(
                "top_ups", "only real nodes have any, with feedback and without br-bi or block_packets"
            )
        # Unless it is shown, what top-ups gain would be credited to the scheme that has them.
        if "top_ups" not in self.varied and len({point["top_ups"] for point in self.points}) > 1:
            self.varied.append("top_ups")

    def _axes(self, engine: object) -> dict[str, list[object]]:
        taken = {key: values for key, values in self._values.items() if engine in PARAMETERS[key].engines}
        return taken | {"engine": [engine]}

    def _combinations(self, engine: object) -> Iterator[Point]:
        axes = self._axes(engine)
        return (dict(zip(axes, values, strict=True)) for values in product(*axes.values()))

    def _check_size(self, seeds: int) -> None:
        points = sum(math.prod(map(len, self._axes(engine).values())) for engine in self._values["engine"])
        if points * seeds > MAX_RUNS:
            factors = [f"{len(self._values[key]):,} of {key}" for key in self.varied] + [f"{seeds:,} seeds"]
            raise ValueError(
                f"this grid has {points * seeds:,} runs ({', '.join(factors)}), and the limit is {MAX_RUNS:,}"
            )


def _parse(key: str, given: object) -> list[object]:
    is_list = isinstance(given, Iterable) and not isinstance(given, str | bytes)
    parameter = PARAMETERS[key]
    try:
        in_order = list(given) if isinstance(given, Set) else given
        items = listed("the values", in_order, MAX_RUNS) if is_list else [given]
        if not items:
            raise ValueError(f"give from 1 to {MAX_RUNS:,} values")
        return list(dict.fromkeys(parameter.parse(_with_unit(item, parameter.unit)) for item in items))
    except ValueError as error:
        raise SettingError(key, str(error)) from None


def _with_unit(value: object, unit: str) -> object:
    return f"{finite('a value', value):f}{unit}" if unit and isinstance(value, Real) else value


def _settled(point: Point) -> Point:
    """The point with the values that will really hold, so that its results say what was run."""
    if _is_wifi(point["channel"]):
        point = _on_wifi(point)
    if point["engine"] == "ranks":
        batch_size = point["batch_size"] or SIMULATED_BATCH_SIZE
        block_size = point["block_size"] or SIMULATED_BLOCK_SIZE
        packets = point["block_packets"] or batch_size * block_size
        sizes = {"batch_size": batch_size, "block_size": block_size, "block_packets": packets}
        return point | sizes | {"top_ups": False}
    _check_nodes(point)
    can_top_up = (
        scheme_named(cell(point["scheme"])).tops_up and point["feedback"] and not point["block_packets"]
    )
    link, _ = link_models(point["channel"].value, point["rate"].value, point["delay"])
    point = point | {
        "top_ups": can_top_up and point["top_ups"] is not False,
        "load": point["load"] or round(usual_load(link, point["hops"]), 4),
    }
    _check_traffic(point)
    if point["latency_blocks"]:
        return point | {"latency": _scaled_latency(point)}
    return {key: value for key, value in point.items() if key != "latency_blocks"}


def _is_wifi(channel: object) -> bool:
    return isinstance(channel, Spelt) and isinstance(channel.value, WireModel)


def _on_wifi(point: Point) -> Point:
    if point["engine"] == "ranks":
        raise SettingError(
            "channel", "the engine ranks has no clock, so Wi-Fi needs the engine virtual or live"
        )
    if not point["feedback"]:
        raise SettingError(
            "feedback", "without it nodes must be told a rate and a loss, and Wi-Fi fixes neither"
        )
    link = point["channel"].value
    return point | {"rate": PARAMETERS["rate"].parse(f"{link.rate * 8:f}bit"), "delay": link.delay}


def _scaled_latency(point: Point) -> float:
    if not (point["batch_size"] and point["block_size"]):
        raise SettingError("latency_blocks", "it needs a batch size and a block size")
    slots = point["latency_blocks"] * point["batch_size"] * point["block_size"]
    seconds: float = round(slots * config.LinkConfig.mtu / point["rate"].value.mean, 3)
    if not config.MIN_LATENCY <= seconds <= config.MAX_LATENCY:
        limits = f"{config.MIN_LATENCY:g} to {config.MAX_LATENCY:g} s"
        raise SettingError("latency_blocks", f"{slots:,} slots take {seconds:g} s, and a latency is {limits}")
    return seconds


def _check_nodes(point: Point) -> None:
    is_live = point["engine"] == "live"
    if point["scheme"] in (AR_SI.name, FORWARD.name):
        raise SettingError("scheme", f"only the engine ranks has {point['scheme']}")
    if is_live and cell(point["scheme"]).startswith("__main__:"):
        raise SettingError("scheme", "a daemon cannot import the script that runs the sweep; use a module")
    if isinstance(point["channel"].value, MarkovChannel):
        raise SettingError("channel", "only the engine ranks takes a markov channel")
    for key, most in (NODE_LIMITS | ({"hops": MAX_LIVE_HOPS} if is_live else {})).items():
        if (point[key] or 0) > most:
            raise SettingError(key, f"the engine {point['engine']} takes at most {most}, not {point[key]}")
    if point["block_packets"] and point["block_packets"] < (point["block_size"] or 0):
        raise SettingError(
            "block_packets", f"{point['block_packets']} cannot carry a block of {point['block_size']} batches"
        )
    if is_live and point["rate"].value.mean > MAX_LIVE_RATE:
        raise SettingError("rate", f"the emulator cannot keep up above {MAX_LIVE_RATE * 8e-6:g}mbit")


def _check_traffic(point: Point) -> None:
    per_second = point["load"] * point["rate"].value.mean / DATAGRAM_BYTES
    if per_second * point["seconds"] < 2:
        raise SettingError(
            "load", f"{cell(point['load'])} sends too few datagrams; raise it, rate or seconds"
        )
    if (datagrams := per_second * (point["warmup"] + point["seconds"])) > MAX_DATAGRAMS:
        raise SettingError(
            "seconds", f"a run would send {datagrams:,.0f} datagrams, and the limit is {MAX_DATAGRAMS:,}"
        )
