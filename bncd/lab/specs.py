"""How an experiment spells a link: its loss and its rate, each as a model or as `trace:FILE`."""

from __future__ import annotations

import re
from pathlib import Path
from typing import NamedTuple

from bncd.channel import Channel, MarkovChannel
from bncd.daemon.settings import values
from bncd.lab.capacity import Capacity
from bncd.lab.replay import LossTrace, read_mahimahi
from bncd.lab.wire import WireModel
from bncd.protocol.config import LinkConfig

AnyChannel = Channel | MarkovChannel | LossTrace

TRACE = re.compile(r"\s*trace:(.*)", re.IGNORECASE | re.DOTALL)


class LinkRate(NamedTuple):
    mean: float  # IP bytes a second
    capacity: Capacity | None = None  # if the rate varies


def parse_channel(spec: str) -> AnyChannel:
    """Raises ValueError, as the others here do."""
    if trace := TRACE.fullmatch(spec):
        return LossTrace.read(_named(trace[1]))
    return MarkovChannel.parse(spec) if spec.lstrip().lower().startswith("markov") else Channel.parse(spec)


def parse_rate(spec: str) -> LinkRate:
    if trace := TRACE.fullmatch(spec):
        capacity = read_mahimahi(Path(_named(trace[1])))
        return LinkRate(capacity.bytes_between(0, capacity.period) / capacity.period, capacity)
    if spec.strip().lower() == "auto" or (rate := values.rate(spec)) is None:
        raise ValueError("an emulated link needs a rate, like 10mbit or trace:FILE")
    return LinkRate(rate.bytes_per_second(LinkConfig.mtu))


def emulable(channel: AnyChannel) -> Channel | LossTrace:
    if isinstance(channel, MarkovChannel):
        raise ValueError("only the rank simulator takes a markov channel")
    return channel


def link_models(channel: Channel | LossTrace, rate: LinkRate, delay: float) -> tuple[WireModel, WireModel]:
    """The way forward and the way back. A capacity trace is of one direction, so the way back is steady."""
    forward = WireModel(channel, rate.mean, delay, capacity=rate.capacity, starts_anywhere=True)
    return forward, WireModel(channel, rate.mean, delay)


def _named(path: str) -> str:
    if not path.strip():
        raise ValueError("name a file, like trace:roof.txt")
    return path.strip()
