"""What `bncd schedule`, `simulate` and `fit` share."""

import json
from collections.abc import Mapping

import click
from rich import box
from rich.table import Column, Table

from bncd.channel import MarkovChannel
from bncd.lab import specs
from bncd.lab.replay import LossTrace
from bncd.lab.specs import AnyChannel

SPEC_HELP = (
    "clean, mild, harsh, 10%, loss=45%,burst=2.5, p=0.1,q=0.1,g=0.1,b=0.8 or 'gemodel 10% 10% 80% 10%'"
)
# What a node assumes until reports say otherwise.
DEFAULT_CHANNEL = "20%"

json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def parse_channel(spec: str) -> AnyChannel:
    try:
        return specs.parse_channel(spec)
    except ValueError as error:
        raise click.UsageError(f"--channel: {error}") from None


def describe(channel: AnyChannel) -> str:
    if isinstance(channel, LossTrace):
        loss, packets = percent(channel.loss), len(channel.outcomes)
        return f"{loss} loss in bursts of {channel.burst:.3g} ({packets:,} packets of {channel.name})"
    if isinstance(channel, MarkovChannel):
        return f"{percent(channel.loss)} loss from a chain of {len(channel.losses)} states"
    if channel.is_independent:
        return f"{percent(channel.loss)} independent loss"
    return f"{percent(channel.loss)} loss in bursts of {channel.burst:.3g} ({channel})"


def percent(share: float) -> str:
    return f"{share * 100:.3g}%"


def print_json(result: Mapping[str, object]) -> None:
    click.echo(json.dumps(result, allow_nan=False))


def number_table(*headers: str) -> Table:
    columns = (Column(header, justify="right", overflow="fold") for header in headers)
    return Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False)
