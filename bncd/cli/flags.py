"""The flags that `run`, `check` and `send` share. Their values are parsed with the other settings."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from typing import TypeVar

import click

from bncd.daemon.errors import StartError
from bncd.daemon.settings.schema import SettingsError

Command = TypeVar("Command", bound=Callable[..., object])

# Flag, value and help. No flag has a default of its own, or it would hide a variable's or the file's value.
_CONFIG = [
    ("--config", "FILE", "Settings in TOML. Flags win over BNCD_* variables, which win over the file.")
]
_ENDS = [
    ("--listen", "HOST:PORT", "Where peers reach this node. [every address, port 4256]"),
    ("--app-listen", "HOST:PORT", "At the source: where the UDP application sends."),
    ("--app-target", "HOST:PORT", "At the destination: where its datagrams go."),
    ("--tun", "NAME", "At both ends: carry IP packets through an interface of this name."),
    ("--tun-address", "CIDR", "An address for that interface; may be repeated."),
    ("--receive-dir", "DIR", "At the destination: store the files that 'bncd send' sends."),
    ("--receive-limit", "SIZE", "The largest file to accept, like 2GB."),
    ("--delivery", "ordered|immediate", "Whether a datagram waits for earlier ones. [ordered]"),
    ("--metrics", "HOST:PORT|off", "HTTP: /metrics, /healthz, /status and a live page. [127.0.0.1:4257]"),
]
_LINK = [
    ("--next", "HOST[:PORT]", "The next hop: a name, an IPv4 or IPv6 address, or a peer of the file."),
    ("--tunnel", "NAME", "The tunnel that these flags describe. [default]"),
    ("--key-file", "FILE", "The key that the chain shares, from 'bncd keygen'."),
    ("--insecure", None, "Run with no key."),
    ("--rate", "RATE", "Each link's cap, IP headers included, like 20mbit or 2000pps. [10mbit]"),
    ("--mtu", "BYTES", "The largest IP packet sent. [1400]"),
    ("--latency", "TIME", "The longest that a datagram is worth waiting for, one way. [1s]"),
    ("--feedback", "on|off", "Off for one-way links: no reports are sent or expected. [on]"),
    ("--channel", "SPEC", "The loss to assume until reports come, like 10% or loss=45%,burst=2.5. [20%]"),
    ("--hops", "N", "The links to assume until reports come. [4]"),
    ("--scheme", "ar-ibi|br-bi", "This node's recoding and interleaving. [ar-ibi]"),
    ("--batch-size", "M", "Rows in a batch. [chosen by the source]"),
    ("--block-size", "L", "Batches in a block. [chosen by the source]"),
    ("--block-packets", "T", "Store whole blocks and send each as exactly T packets, with no top-ups."),
]


def _add(command: Command, flags: list[tuple[str, str | None, str]]) -> Command:
    for flag, value, text in reversed(flags):
        if value is None:
            option = click.option(flag, is_flag=True, default=None, help=text)
        else:
            option = click.option(flag, metavar=value, multiple=flag == "--tun-address", help=text)
        command = option(command)
    return command


def node_flags(command: Command) -> Command:
    return _add(command, [*_CONFIG, *_ENDS, *_LINK])


def sender_flags(command: Command) -> Command:
    return _add(command, [*_CONFIG, *_LINK])


@contextlib.contextmanager
def usage_errors() -> Iterator[None]:
    """Bad settings end in exit status 2, and a node that cannot start in 1."""
    try:
        yield
    except SettingsError as error:
        raise click.UsageError(str(error)) from None
    except StartError as error:
        raise click.ClickException(str(error)) from None
