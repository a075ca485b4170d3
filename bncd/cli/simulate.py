"""`bncd simulate`: what each scheme carries, hop by hop."""

import importlib.util
from collections.abc import Mapping
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import click
from rich.console import Console
from rich.progress import Progress

from bncd.channel.markov import EXAMPLE
from bncd.cli.planning import (
    DEFAULT_CHANNEL,
    SPEC_HELP,
    describe,
    json_option,
    number_table,
    parse_channel,
    percent,
    print_json,
)
from bncd.lab import simulator
from bncd.lab.simulator import Simulation, schemes_for_hops, simulate
from bncd.lab.specs import AnyChannel
from bncd.schedule.schemes import SchemeError

DEFAULT_HOPS = 4
DEFAULT_SCHEMES = ("ar-ibi", "br-bi", "ar-si", "forward")


@click.command("simulate", context_settings={"show_default": True})
@click.option(
    "--channel",
    "specs",
    multiple=True,
    default=[DEFAULT_CHANNEL],
    metavar="SPEC",
    help=f"{SPEC_HELP}; also trace:FILE, or '{EXAMPLE}'. Give it once, or once for each link.",
)
@click.option(
    "--hops",
    type=click.IntRange(1, simulator.MAX_HOPS),
    metavar="N",
    help=f"The number of links; {DEFAULT_HOPS} unless the channels or schemes say.",
)
@click.option(
    "--scheme",
    "schemes",
    multiple=True,
    default=DEFAULT_SCHEMES,
    metavar="NAME",
    help="Also ar-only, ibi-only, or your module:function. Repeat it to compare schemes. "
    "A list with commas gives each sending node its own.",
)
@click.option(
    "--batch-size",
    type=click.IntRange(1, simulator.MAX_BATCH_SIZE),
    default=16,
    metavar="M",
    help="Rows in a batch.",
)
@click.option(
    "--block-size",
    type=click.IntRange(1, simulator.MAX_BLOCK_SIZE),
    default=8,
    metavar="L",
    help="Batches in a block.",
)
@click.option(
    "--block-packets",
    type=click.IntRange(1, simulator.MAX_BLOCK_PACKETS),
    metavar="T",
    help="Packets sent for a block; M times L unless given.",
)
@click.option(
    "--blocks",
    type=click.IntRange(1, simulator.MAX_BLOCKS),
    default=10_000,
    metavar="N",
    help="Blocks to send.",
)
@click.option(
    "--seed", type=click.IntRange(0), default=0, metavar="S", help="The same seed gives the same losses."
)
@click.option(
    "--exact-rank",
    "exact",
    is_flag=True,
    help="Draw ranks over GF(256), instead of taking i arrivals of rank r as min(i, r).",
)
@click.option(
    "--plot", type=click.Path(dir_okay=False, path_type=Path), help="Draw the throughput, as .png or .svg."
)
@json_option
def command(
    specs: tuple[str, ...],
    hops: int | None,
    schemes: tuple[str, ...],
    plot: Path | None,
    as_json: bool,
    **options: Any,
) -> None:
    """Simulate the rank that crosses a line of lossy links, without top-ups.

    \b
    bncd simulate --channel loss=45%,burst=2.5 --hops 8 --plot throughput.png
    bncd simulate --channel loss=45%,burst=2.5 --scheme ar-ibi --scheme my_module:my_function
    bncd simulate --channel 5% --channel 30% --channel 10% --scheme ar-ibi,br-bi,ar-ibi
    """
    chains = {scheme: [name.strip() for name in scheme.split(",")] for scheme in schemes}
    if hops is None:
        longest = max(len(specs), *map(len, chains.values()))
        hops = longest if longest > 1 else DEFAULT_HOPS
    if hops > simulator.MAX_HOPS:
        raise click.UsageError(f"there are {hops:,} links, and the limit is {simulator.MAX_HOPS:,}")
    if len(specs) not in (1, hops):
        raise click.UsageError(f"--channel: {len(specs)} channels for {hops} hops; give one, or one for each")
    channels = [parse_channel(spec) for spec in specs] * (hops // len(specs))
    chains = {scheme: _for_each_node(names, hops) for scheme, names in chains.items()}
    if plot:
        _check_plot(plot)

    errors = Console(stderr=True)
    with Progress(console=errors, transient=True, disable=not errors.is_terminal) as progress:
        advance = partial(
            progress.advance, progress.add_task("Simulating", total=len(chains) * options["blocks"])
        )
        try:
            results = {
                scheme: simulate(channels, names, progress=advance, **options)
                for scheme, names in chains.items()
            }
        except SchemeError as error:
            raise click.ClickException(str(error)) from None

    title = _title(channels, options)
    if as_json:
        keys = [field.name for field in fields(Simulation)]
        print_json(
            {key: {scheme: getattr(result, key) for scheme, result in results.items()} for key in keys}
        )
    else:
        _print_tables(title, channels, results)
    if plot:
        from bncd.lab.plots import plot_throughput

        plot_throughput({scheme: result.throughput for scheme, result in results.items()}, title, plot)


def _for_each_node(names: list[str], hops: int) -> list[str]:
    names = names * hops if len(names) == 1 else names
    try:
        schemes_for_hops(names, hops)
    except ValueError as error:
        raise click.UsageError(f"--scheme: {error}") from None
    return names


def _check_plot(path: Path) -> None:
    """Fails before the simulation, not after it."""
    if path.suffix.lower() not in (".png", ".svg"):
        raise click.UsageError(f"--plot: {path} must end in .png or .svg")
    if not path.parent.is_dir():
        raise click.UsageError(f"--plot: there is no directory {path.parent}")
    if importlib.util.find_spec("matplotlib") is None:
        raise click.ClickException(
            "--plot needs matplotlib; run 'pip install matplotlib' where bncd is installed"
        )


def _title(channels: list[AnyChannel], options: Mapping[str, Any]) -> str:
    links = describe(channels[0]) if len(set(channels)) == 1 else "Links that differ"
    batch_size, block_size = options["batch_size"], options["block_size"]
    packets = options["block_packets"] or batch_size * block_size
    return f"{links}\nM = {batch_size}, L = {block_size}, T = {packets}; {options['blocks']:,} blocks"


def _print_tables(title: str, channels: list[AnyChannel], results: Mapping[str, Simulation]) -> None:
    runs = results.values()
    means, variances = number_table("Hop", "Loss", *results), number_table("Hop", *results)
    for hop, channel in enumerate(channels):
        means.add_row(str(hop + 1), percent(channel.loss), *(f"{run.throughput[hop]:.4f}" for run in runs))
        variances.add_row(str(hop + 1), *(f"{run.variance[hop]:.5f}" for run in runs))
    needs = number_table("", *results)
    needs.add_row("Buffer (batches)", *(str(run.buffer) for run in runs))
    needs.add_row("Delay (slots)", *(str(run.delay) for run in runs))

    console = Console(highlight=False, markup=False, emoji=False)
    console.print(f"{title}\n", soft_wrap=True)
    console.print("Throughput, as mean rank per slot", means)
    console.print("Its variance from block to block", variances)
    console.print("The most that one node needed for sending", needs)
