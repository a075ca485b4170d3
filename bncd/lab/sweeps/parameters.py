"""Everything that a sweep can vary, declared once. Its flag, keyword, column and axis follow from that."""

from __future__ import annotations

import hashlib
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from bncd.channel import Channel, MarkovChannel
from bncd.channel.spec import read_number
from bncd.daemon.settings import values
from bncd.lab import simulator
from bncd.lab.replay import LossTrace
from bncd.lab.specs import AnyChannel, LinkRate, parse_link, parse_rate, wifi_spec
from bncd.lab.wire import WireModel
from bncd.schedule.importing import import_scheme
from bncd.schedule.schemes import scheme_name

RANKS, NODES = ("ranks",), ("virtual", "live")
ENGINES = RANKS + NODES
AUTO = "auto"
LEAST_LOAD, MOST_LOAD = 0.001, 2.0
MAX_SECONDS = 3600
MAX_LATENCY_BLOCKS = 10_000

Point = dict[str, Any]  # a value for each parameter that its engine takes; None leaves the choice to bncd


@dataclass(frozen=True)
class Spelt:
    """A channel, a rate or a user's scheme, with the words by which the results name it."""

    text: str
    value: AnyChannel | WireModel | LinkRate | Path = field(compare=False)  # a scheme has its folder
    digest: str = ""  # of its file, so that results are not taken for those of another file of that name


class Parameter(NamedTuple):
    placeholder: str
    parse: Callable[[Any], object]  # raises ValueError
    default: str
    help: str
    engines: tuple[str, ...] = ENGINES
    unit: str = ""  # of a bare number, in Python and in the results
    axis: str = ""  # its label, if it is a number that figures can be drawn against


def _choice(*choices: str) -> Callable[[Any], object]:
    return partial(values.choice, choices=choices)


def _whole(high: int, low: int = 1) -> Callable[[Any], object]:
    return partial(values.whole, low=low, high=high)


def _or_auto(parse: Callable[[Any], object]) -> Callable[[Any], object]:
    return lambda value: None if value is None or values.text(value).lower() == AUTO else parse(value)


def _channel(value: object) -> Spelt:
    channel = value if isinstance(value, AnyChannel) else parse_link(values.text(value))
    if isinstance(channel, WireModel):
        return Spelt(wifi_spec(channel), channel)
    text = _markov_spec(value) if isinstance(value, MarkovChannel) else values.text(value)
    return Spelt(text, channel, "" if isinstance(channel, Channel | MarkovChannel) else _digest(channel))


def _markov_spec(channel: MarkovChannel) -> str:
    states = zip(channel.losses, channel.transitions, strict=True)
    return "markov " + "; ".join(f"{loss}: {' '.join(map(str, row))}" for loss, row in states)


def _rate(value: object) -> Spelt:
    rate = parse_rate(values.text(value))
    if rate.capacity is None:
        return Spelt(f"{rate.mean * 8:.0f}", rate)
    return Spelt(values.text(value), rate, _digest(rate))


def _scheme(value: object) -> str | Spelt:
    """A run may happen in another process, so it is given the name and imports the scheme again."""
    name = scheme_name(_name_of(value) if callable(value) else values.text(value), simulator.SCHEMES)
    if name in simulator.SCHEMES:
        return name
    import_scheme(name)
    module_name = name.partition(":")[0]
    module = sys.modules[module_name]
    if not (source := getattr(module, "__file__", None)) or not Path(source).is_file():
        raise ValueError(f"{name} is in no file, which a sweep needs; put it in a module")
    file, depth = Path(source).absolute(), module_name.count(".") + hasattr(module, "__path__")
    return Spelt(name, file.parents[depth], _digest(file.read_bytes()))


def _name_of(function: object) -> str:
    module, name = getattr(function, "__module__", ""), getattr(function, "__name__", "")
    if getattr(sys.modules.get(module), name, None) is not function:
        raise ValueError("a sweep needs a function that is defined at the top of a module, with def")
    return f"{module}:{name}"


def _digest(source: LossTrace | LinkRate | bytes) -> str:
    content = source.outcomes if isinstance(source, LossTrace) else repr(source).encode()
    return "sha256:" + hashlib.sha256(content).hexdigest()[:12]


def _load(value: object) -> float:
    share = read_number(values.text(value))
    if not LEAST_LOAD <= share <= MOST_LOAD:
        raise ValueError(f"{values.text(value)!r} is not from 0.1% to 200%; write it like 40% or 0.4")
    return share


PARAMETERS = {
    "engine": Parameter(
        "NAME",
        _choice(*ENGINES),
        "ranks",
        "ranks (the simulator), virtual (real nodes in virtual time) or live (real daemons).",
    ),
    "channel": Parameter(
        "SPEC",
        _channel,
        "20%",
        "Each link's loss, like loss=45%,burst=2.5 or trace:FILE; or wifi:loss=10%. Repeat it for more.",
    ),
    "hops": Parameter("N", _whole(simulator.MAX_HOPS), "4", "Links in the chain.", axis="Hops"),
    "scheme": Parameter(
        "NAME",
        _scheme,
        "ar-ibi",
        "ar-ibi, br-bi, ar-only, ibi-only or your module:function; on ranks also ar-si or forward.",
    ),
    "top_ups": Parameter(
        "on|off", _or_auto(values.switch), AUTO, "Repair on request; auto is on wherever there can be any."
    ),
    "baum_welch": Parameter("on|off", values.switch, "on", "With off, nodes plan for the mean loss alone."),
    "batch_size": Parameter(
        "M",
        _or_auto(_whole(simulator.MAX_BATCH_SIZE)),
        AUTO,
        "Rows in a batch; auto is the source's choice, and 16 on ranks.",
        axis="Batch size M",
    ),
    "block_size": Parameter(
        "L",
        _or_auto(_whole(simulator.MAX_BLOCK_SIZE)),
        AUTO,
        "Batches in a block; auto is the source's choice, and 8 on ranks.",
        axis="Block size L",
    ),
    "block_packets": Parameter(
        "T",
        _or_auto(_whole(simulator.MAX_BLOCK_PACKETS)),
        AUTO,
        "Packets sent for a block; auto is each node's choice, and M times L on ranks.",
        axis="Packets for a block T",
    ),
    "blocks": Parameter("N", _whole(simulator.MAX_BLOCKS), "10000", "Blocks in a run.", RANKS, axis="Blocks"),
    "exact_rank": Parameter("on|off", values.switch, "off", "Draw ranks over GF(256).", RANKS),
    "rate": Parameter(
        "RATE",
        _rate,
        "10mbit",
        "Each link's rate, or trace:FILE in Mahimahi's format.",
        NODES,
        "bit",
        "Rate (bit/s)",
    ),
    "delay": Parameter("TIME", values.delay, "5ms", "Each link's delay.", NODES, "s", "Link delay (s)"),
    "load": Parameter(
        "SHARE",
        _or_auto(_load),
        AUTO,
        "What is offered, like 40% of the rate; auto is 80% of what one link, or the shared air, delivers.",
        NODES,
        axis="Load (share of the rate)",
    ),
    "latency": Parameter(
        "TIME", values.latency, "1s", "The longest that a datagram may take.", NODES, "s", "Latency (s)"
    ),
    "latency_blocks": Parameter(
        "N",
        _or_auto(_whole(MAX_LATENCY_BLOCKS)),
        AUTO,
        "In place of latency: N times M times L slots, so that it grows with the block.",
        NODES,
        axis="Latency (blocks)",
    ),
    "delivery": Parameter(
        "ordered|immediate",
        _choice("ordered", "immediate"),
        "ordered",
        "Whether a datagram waits for earlier ones.",
        NODES,
    ),
    "feedback": Parameter(
        "on|off", values.switch, "on", "With off no reports are sent, and nodes are told the channel.", NODES
    ),
    "pacing": Parameter(
        "auto|exact", _choice("auto", "exact"), "auto", "With exact, one packet leaves in each slot.", NODES
    ),
    "warmup": Parameter(
        "N",
        _whole(MAX_SECONDS, 0),
        "3",
        "Seconds of traffic that are not counted.",
        NODES,
        axis="Warm-up (s)",
    ),
    "seconds": Parameter("N", _whole(MAX_SECONDS), "6", "Seconds that are measured.", NODES, axis="Seconds"),
}


def cell(value: object) -> str:
    """A parameter's value, as the results have it."""
    if isinstance(value, Spelt):
        return value.text
    if isinstance(value, bool):
        return "on" if value else "off"
    if isinstance(value, float):
        return f"{value:.10g}"
    return AUTO if value is None else str(value)
