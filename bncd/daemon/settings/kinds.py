"""The kinds of value that a setting can have: how each is read, and how the help shows it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, get_args

from bncd.daemon.settings import values
from bncd.daemon.settings.values import METRICS_PORT, PEER_PORT, Address


class Kind(NamedTuple):
    placeholder: str | None  # in the help; None for a flag that takes no value
    parse: Callable[[object], object]  # raises ValueError
    spell: Callable[[Any], str] = str  # a default, as the user would write it
    repeats: bool = False


def whole(placeholder: str, low: int, high: int) -> Kind:
    return Kind(placeholder, partial(values.whole, low=low, high=high))


def one_of(literal: object) -> Kind:
    choices = get_args(literal)
    return Kind("|".join(choices), partial(values.choice, choices=choices))


def _http_address(value: object) -> Address | None:
    if values.text(value).lower() in ("off", "false"):
        return None
    return values.application_port(value, METRICS_PORT)


FLAG = Kind(None, values.switch)
SWITCH = Kind("on|off", values.switch, lambda on: "on" if on else "off")
NAME = Kind("NAME", values.name)
MEMBER_NAME = Kind("NAME|auto", values.member_name)
MEMBER_NAMES = Kind("NAME,...", values.member_names, repeats=True)
NEIGHBOURS = Kind("HOST[:PORT],...", values.items, repeats=True)
FILE = Kind("FILE", values.path)
FOLDER = Kind("DIR", values.path)
SIZE = Kind("SIZE", values.size)
MEGABYTES = SIZE._replace(spell=lambda size: f"{size / 1e6:g}MB")
LATENCY = Kind("TIME", values.latency, lambda seconds: f"{seconds:g}s")
KEEPALIVE = LATENCY._replace(parse=values.keepalive)
DSCP = Kind("MARK", values.dscp, lambda mark: str(mark or "none"))
RATE = Kind("RATE|auto", values.rate)
CHANNEL = Kind("SPEC", values.channel, lambda channel: f"{channel.loss:.0%}")
INTERFACE_NAME = Kind("NAME", values.interface_name)
INTERFACE_NAMES = Kind("INTERFACE,...", values.interface_names, repeats=True)
INTERFACE_ADDRESSES = Kind("CIDR", values.interfaces, repeats=True)
NETWORKS = Kind("CIDR,...", values.networks, repeats=True)
FWMARK = Kind("MARK", values.fwmark)
# An entry may name a peer, even with a comma, so it is read once the peers are known.
NEXT_HOP = Kind("HOST[:PORT],...", values.entries)
APPLICATION_PORT = Kind("[HOST:]PORT", values.application_port)
LOCAL_ADDRESS = Kind("HOST:PORT", values.local_address)
REMOTE_ADDRESS = Kind("HOST:PORT", values.remote_address)
PEER_ADDRESS = Kind("HOST[:PORT]", partial(values.remote_address, default_port=PEER_PORT))
NODE_ADDRESS = Kind(
    "HOST:PORT",
    partial(values.local_address, default_port=PEER_PORT),
    lambda address: f"{address.host or 'every address'}, port {address.port}",
)
HTTP_ADDRESS = Kind("[HOST:]PORT|off", _http_address)
