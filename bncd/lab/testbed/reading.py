"""Reads an experiment's file, and names the key of whatever is wrong in it."""

from __future__ import annotations

import graphlib
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast, get_args

from bncd.daemon.errors import SettingsError
from bncd.daemon.settings import values
from bncd.daemon.settings.schema import TunnelOptions
from bncd.daemon.settings.tables import closest
from bncd.daemon.settings.tomlfile import read_toml
from bncd.lab import numbered, offers
from bncd.lab.testbed.conditions import EXAMPLE, Conditions
from bncd.lab.testbed.experiment import (
    Experiment,
    Mesh,
    Moment,
    Order,
    Pattern,
    Settings,
    Traffic,
    Way,
    next_hops,
)

MAX_NODES, MAX_LINKS, MAX_STREAMS = 33, 100, 32
MAX_SECONDS = 24 * 3600
MAX_DATAGRAMS = 20_000_000  # their records are joined in memory
USUAL_SIZE, MAX_SIZE = 1200, 65_507

NAME = r"[a-z][a-z0-9_]{0,31}"
LINK = re.compile(r"(\w+)\s*(-|>)\s*(\w+)")
TIME = re.compile(r"(\d++\.?\d*|\.\d+)\s*(us|ms|s|min|h)", re.ASCII)
SECONDS = {"us": 1e-6, "ms": 1e-3, "s": 1, "min": 60, "h": 3600}
TOP_KEYS = ("duration", "mesh", "links", "settings", "nodes", "traffic", "at")
TRAFFIC_KEYS = ("from", "to", "next", "pattern", "rate", "size", "start", "stop")
LABS_OWN_SETTINGS = ("key_file", "listen", "metrics", "name", "peer", "discover")


class _BadKeyError(Exception):
    pass


def read_experiment(path: Path) -> Experiment:
    """Raises SettingsError."""
    try:
        return _Reader(read_toml(path)).experiment()
    except _BadKeyError as error:
        raise SettingsError(f"{path}: {error}") from None


@contextmanager
def _under(key: str) -> Iterator[None]:
    shown = key if re.fullmatch(r"[\w-]+", key) else f'"{key}"'
    try:
        yield
    except ValueError as error:
        raise _BadKeyError(f"{shown}: {error}") from None
    except _BadKeyError as error:
        raise _BadKeyError(f"{shown}.{error}") from None


class _Reader:
    def __init__(self, file: dict[str, Any]) -> None:
        self._file = file
        _check_keys(file, TOP_KEYS)
        with _under("duration"):
            self._duration = _time(_required(file, "duration", '"30s"'))
            if not 1 <= self._duration <= MAX_SECONDS:
                raise ValueError("an experiment takes from 1 second to 24 hours")
        with _under("mesh"):
            self._mesh = cast(Mesh, values.choice(file.get("mesh", "off"), get_args(Mesh)))
        with _under("links"):
            self._ways = _graph(_table(_required(file, "links", f'{{"a - b" = "{EXAMPLE}"}}')))
        self._nodes = list(dict.fromkeys(one for one, _ in self._ways))

    def experiment(self) -> Experiment:
        with _under("settings"):
            settings = dict.fromkeys(self._nodes, _node_settings(self._file.get("settings", {})))
        with _under("nodes"):
            for name, own in _table(self._file.get("nodes", {})).items():
                with _under(name):
                    settings[name] = settings[self._node(name)] | _node_settings(own)
        with _under("traffic"):
            traffic = self._all_traffic(_table(self._file.get("traffic", {})))
        with _under("at"):
            moments = self._moments(_table(self._file.get("at", {})))
        return Experiment(self._duration, self._mesh, self._ways, settings, traffic, moments)

    def _node(self, given: object) -> str:
        if (name := values.text(given)) not in self._nodes:
            raise ValueError(f"no link has a node {name!r}{_suggestion(name, self._nodes)}")
        return name

    def _node_list(self, given: object) -> tuple[str, ...]:
        names = given if isinstance(given, list) else values.text(given).split(",")
        if not names:
            raise ValueError("names no node")
        return tuple(dict.fromkeys(map(self._node, names)))

    def _moment(self, given: object) -> float:
        if (seconds := _time(given)) > self._duration:
            raise ValueError(f"this is after the end, at {self._duration:g}s")
        return seconds

    def _all_traffic(self, tables: dict[str, Any]) -> tuple[Traffic, ...]:
        if len(tables) > MAX_STREAMS:
            raise ValueError(f"there are {len(tables)} streams, and the limit is {MAX_STREAMS}")
        streams = []
        for index, (name, table) in enumerate(tables.items()):
            with _under(name):
                if not isinstance(table, dict):
                    raise ValueError("each stream is a table with a name, like [traffic.video]")
                streams.append(self._traffic(_name(name), index, table))
        if (datagrams := sum(each.per_second * (each.stop - each.start) for each in streams)) > MAX_DATAGRAMS:
            raise ValueError(f"this is {datagrams:,.0f} datagrams, and the limit is {MAX_DATAGRAMS:,}")
        return tuple(streams)

    def _traffic(self, name: str, index: int, table: dict[str, Any]) -> Traffic:
        _check_keys(table, [*TRAFFIC_KEYS, *TunnelOptions.declared()])
        with _under("from"):
            source = self._node(_required(table, "from", f'"{self._nodes[0]}"'))
        with _under("to"):
            destinations = self._node_list(_required(table, "to", f'"{self._nodes[-1]}"'))
            if source in destinations:
                raise ValueError("this is where the traffic starts")
        with _under("start"):
            start = self._moment(table.get("start", "0s"))
        with _under("stop"):
            stop = self._moment(table["stop"]) if "stop" in table else self._duration
            if stop <= start:
                raise ValueError("the traffic must start before it stops")
        hops = self._next_hops(table, source, destinations)
        settings = {key: value for key, value in table.items() if key not in TRAFFIC_KEYS}
        return Traffic(name, index, source, destinations, hops, *_pace(table), start, stop, settings)

    def _next_hops(
        self, table: dict[str, Any], source: str, destinations: tuple[str, ...]
    ) -> dict[str, tuple[str, ...]]:
        is_static = self._mesh == "off" or "next" in table
        with _under("to"):
            if is_static and len(destinations) > 1:
                raise ValueError('static routes lead to one node; several need mesh = "peer" and no next')
            for destination in destinations:
                if not (hops := next_hops(list(self._ways), source, destination))[source]:
                    raise ValueError(f"no links lead from {source} to {destination}")
        if "next" not in table:
            return hops if is_static else {}
        with _under("next"):
            hops = {}
            for node, given in _table(table["next"]).items():
                with _under(node):
                    hops[self._node(node)] = self._node_list(given)
                    self._check_links((node, hop) for hop in hops[node])
            _check_routes(hops, source, destinations[0])
        return hops

    def _check_links(self, ways: Iterable[Way]) -> None:
        for one, other in ways:
            if (one, other) not in self._ways:
                raise ValueError(f"[links] has no link between {one} and {other}")

    def _moments(self, tables: dict[str, Any]) -> tuple[Moment, ...]:
        moments: dict[float, Moment] = {}
        for time, table in tables.items():
            with _under(time):
                if time.isdecimal():
                    raise ValueError('a time needs its unit, and with a fraction, quotes: [at."1.5s"]')
                if (seconds := self._moment(time)) in moments:
                    raise ValueError("this moment is given twice")
                ways = _ways({key: value for key, value in _table(table).items() if not key.isidentifier()})
                self._check_links(ways)
                orders = {key: self._order(key, value) for key, value in table.items() if key.isidentifier()}
                moments[seconds] = Moment(seconds, ways, orders)
        return tuple(moments[seconds] for seconds in sorted(moments))

    def _order(self, node: str, given: object) -> Order:
        with _under(node):
            self._node(node)
            match values.text(given).split(maxsplit=1):
                case ["stop"]:
                    return Order("stop")
                case ["start"]:
                    return Order("start")
                case ["run", command]:
                    return Order("run", command)
            raise ValueError('a node can "stop", "start" or "run COMMAND"')


def _graph(table: dict[str, Any]) -> dict[Way, Conditions]:
    ways = _ways(table)
    for one, other in ways:
        if (other, one) not in ways:
            raise ValueError(f'the way back, "{other} > {one}", is missing; "{one} - {other}" gives both')
    if not 1 <= len(ways) / 2 <= MAX_LINKS or len({one for one, _ in ways}) > MAX_NODES:
        raise ValueError(f"a graph has 1 to {MAX_LINKS} links, and at most {MAX_NODES} nodes")
    return ways


def _ways(table: dict[str, Any]) -> dict[Way, Conditions]:
    """What is said of one direction wins over what is said of both."""
    both: dict[Way, Conditions] = {}
    single: dict[Way, Conditions] = {}
    for key, words in table.items():
        with _under(key):
            if not (link := LINK.fullmatch(key.strip())) or link[1] == link[3]:
                raise ValueError('write a link as "a - b", or one direction of it as "a > b"')
            way = _name(link[1]), _name(link[3])
            found, ways = (both, [way, way[::-1]]) if link[2] == "-" else (single, [way])
            if way in found:
                raise ValueError("this link is given twice")
            found |= dict.fromkeys(ways, _conditions(words))
    return both | single


def _conditions(given: object) -> Conditions:
    """To `tc` a bare delay is microseconds and `mbps` is bytes, so a file must leave no doubt."""
    conditions = Conditions.parse(values.text(given))
    for time in conditions.delay:
        if not re.fullmatch(r"[\d.]+(us|ms|s)", time) or _time(time) > 60:
            raise ValueError(f"{time!r} is not a delay of up to 60s; write it like 5ms")
    if conditions.rate and not (values.rate(conditions.rate) and conditions.rate.lower().endswith("bit")):
        raise ValueError(f"{conditions.rate!r} is not a link's rate; write it like 10mbit")
    return conditions


def _pace(table: dict[str, Any]) -> tuple[Pattern, float, int]:
    """The pattern, and how many datagrams of what size it sends each second."""
    with _under("pattern"):
        pattern = cast(Pattern, values.choice(table.get("pattern", "even"), get_args(Pattern)))
        for key in {"even": (), "video": ("size",), "voice": ("size", "rate")}[pattern]:
            if key in table:
                raise ValueError(f"{pattern} has a {key} of its own")
    if pattern == "voice":
        return pattern, 1 / offers.VOICE_GAP, offers.VOICE_DATAGRAM_BYTES
    with _under("size"):
        size = values.whole(table.get("size", USUAL_SIZE), numbered.SMALLEST, MAX_SIZE)
    with _under("rate"):
        if (rate := values.rate(_required(table, "rate", '"2mbit"'))) is None:
            raise ValueError("traffic has a fixed rate, like 2mbit or 200pps")
    return pattern, rate.bytes_per_second(size) / size, size


def _check_routes(hops: dict[str, tuple[str, ...]], source: str, destination: str) -> None:
    if destination in hops:
        raise ValueError(f"the traffic ends at {destination}, which has no next hop")
    for node in source, *(hop for following in hops.values() for hop in following):
        if node not in hops and node != destination:
            raise ValueError(f"{node} has no next hop")
    try:
        graphlib.TopologicalSorter(hops).prepare()
    except graphlib.CycleError as error:
        raise ValueError(f"the hops go round: {', '.join(reversed(error.args[1]))}") from None


def _node_settings(given: object) -> Settings:
    for key in _table(given).keys() & LABS_OWN_SETTINGS:
        with _under(key):
            hint = f'; for a mesh, write mesh = "{key}" at the top' if key in get_args(Mesh) else ""
            raise ValueError(f"the lab sets this itself{hint}")
    return _table(given)


def _time(given: object) -> float:
    if not (time := TIME.fullmatch(values.text(given).lower())):
        raise ValueError(f'{values.text(given)!r} is not a time with a unit; write it like "30s" or "2min"')
    return float(time[1]) * SECONDS[time[2]]


def _name(given: str) -> str:
    if not re.fullmatch(NAME, given):
        raise ValueError(f"{given!r} is not a name: a small letter, then up to 31 of them, digits or _")
    return given


def _table(given: object) -> dict[str, Any]:
    if not isinstance(given, dict):
        raise ValueError("must be a table")
    return given


def _required(table: dict[str, Any], key: str, example: str) -> object:
    if key not in table:
        raise ValueError(f"is missing; add the like of {key} = {example}")
    return table[key]


def _check_keys(table: dict[str, Any], known: Iterable[str]) -> None:
    for key in table:
        if key not in known:
            with _under(key):
                raise ValueError(f"no such key{_suggestion(key, known)}")


def _suggestion(word: str, known: Iterable[str]) -> str:
    close = closest(word.lower(), known, cutoff=0.6)
    return f"; did you mean {close!r}?" if close else ""
