"""`bncd schedule`: the order in which one block's packets leave."""

import colorsys
from itertools import pairwise

import click
from rich.console import Console
from rich.table import Table
from rich.text import Text

from bncd.channel import Channel
from bncd.cli.planning import (
    DEFAULT_CHANNEL,
    SPEC_HELP,
    describe,
    json_option,
    number_table,
    parse_channel,
    print_json,
)
from bncd.protocol.config import MAX_BLOCK_PACKETS
from bncd.schedule import MEASURES, UTILITIES, efficiency, expected_rank, interleave, plan_ar_ibi

# The daemon's largest block.
# Steps of this share of the colour wheel keep any number of hues apart.
GOLDEN_RATIO = 0.618034


# Unknown options pass, so that a negative number is refused as a number.
@click.command("schedule", context_settings={"ignore_unknown_options": True})
@click.argument("words", nargs=-1, metavar="NUMBER...")
@click.option(
    "--ranks", is_flag=True, help="The numbers are the batches' ranks, not their counts of packets."
)
@click.option(
    "--block-packets",
    type=click.IntRange(1, MAX_BLOCK_PACKETS),
    metavar="T",
    help="With --ranks: the packets to share out.",
)
@click.option(
    "--channel", "spec", metavar="SPEC", help=f"With --ranks: {SPEC_HELP}.  [default: {DEFAULT_CHANNEL}]"
)
@click.option(
    "--tune/--no-tune", default=True, show_default=True, help="Swap neighbours while the efficiency rises."
)
@click.option(
    "--measure",
    type=click.Choice(MEASURES),
    default="neighbours",
    show_default=True,
    help="Which of a batch's packets the efficiency pairs.",
)
@click.option(
    "--utility",
    type=click.Choice(UTILITIES),
    default="pe1",
    show_default=True,
    help="What a distance x is worth: -1/x, -1/x^2, ln x or arctan x.",
)
@json_option
def command(
    words: tuple[str, ...],
    ranks: bool,
    block_packets: int | None,
    spec: str | None,
    tune: bool,
    measure: str,
    utility: str,
    as_json: bool,
) -> None:
    """Interleave one block, given each batch's count of packets or its rank.

    \b
    bncd schedule 6 5 4 3 3 2 2 2
    bncd schedule --ranks 8 5 3 0 --block-packets 32 --channel loss=45%,burst=2.5
    """
    numbers = _read_numbers(words)
    channel = None
    try:
        if ranks:
            if block_packets is None:
                raise click.UsageError("--ranks needs --block-packets, the number of packets to share out")
            channel = _read_channel(DEFAULT_CHANNEL if spec is None else spec)
            sequence = plan_ar_ibi(
                numbers, block_packets, channel, tune=tune, measure=measure, utility=utility
            ).sequence
        else:
            if block_packets is not None or spec is not None:
                raise click.UsageError("--block-packets and --channel apply only with --ranks")
            if not 1 <= sum(numbers) <= MAX_BLOCK_PACKETS:
                raise click.UsageError(
                    f"the counts must add up to 1 to {MAX_BLOCK_PACKETS}, not {sum(numbers)}"
                )
            sequence = interleave(numbers, tune=tune, measure=measure, utility=utility)
    except ValueError as error:
        raise click.UsageError(str(error)) from None

    slots: list[list[int]] = [[] for _ in numbers]
    for slot, batch in enumerate(sequence):
        slots[batch].append(slot)
    score = efficiency(sequence, measure=measure, utility=utility)
    result: dict[str, object] = {"sequence": [batch + 1 for batch in sequence], "efficiency": score}
    summary = [f"Efficiency: {score:.3f} ({measure}, {utility})"]
    table = _batch_table(slots)
    if channel:
        expected, exact = (
            [expected_rank(*batch, channel, exact=exact) for batch in zip(numbers, slots, strict=True)]
            for exact in (False, True)
        )
        mean, exact_mean = sum(expected) / len(numbers), sum(exact) / len(numbers)
        result |= {"counts": list(map(len, slots)), "expected_rank": mean, "exact_expected_rank": exact_mean}
        summary.append(f"Expected rank: {mean:.3f} a batch ({exact_mean:.3f} exactly, over GF(256))")
        summary.append(f"Channel: {describe(channel)}")
        table = _batch_table(
            slots, Rank=list(map(str, numbers)), Expected=[f"{rank:.3f}" for rank in expected]
        )

    if as_json:
        print_json(result)
        return
    console = Console(highlight=False)
    console.print(Text(" ").join(_label(batch) for batch in sequence), soft_wrap=not console.is_terminal)
    console.print(table)
    console.print("\n".join(summary), soft_wrap=True)


def _read_numbers(words: tuple[str, ...]) -> list[int]:
    items = " ".join(words).replace(",", " ").split()
    if not items:
        raise click.UsageError("give a number for each batch, as in 'bncd schedule 6 5 4 3 3 2 2 2'")
    for item in items:
        if item.startswith("--"):
            raise click.NoSuchOption(item)
        if not item.isdecimal() or len(item) > 9:
            raise click.UsageError(f"{item!r} is not a count or a rank; give whole numbers from 0")
    return [int(item) for item in items]


def _read_channel(spec: str) -> Channel:
    channel = parse_channel(spec)
    if not isinstance(channel, Channel):
        raise click.UsageError("--channel: a plan takes a model of two states; 'simulate' takes others too")
    return channel


def _batch_table(slots: list[list[int]], **columns: list[str]) -> Table:
    table = number_table("Batch", *columns, "Packets")
    table.add_column("Separations")
    for batch, own in enumerate(slots):
        separations = " ".join(str(later - earlier) for earlier, later in pairwise(own))
        table.add_row(
            _label(batch), *(cells[batch] for cells in columns.values()), str(len(own)), separations
        )
    return table


def _label(batch: int) -> Text:
    """A batch's number, in a colour that shows on dark and light terminals."""
    red, green, blue = (round(255 * part) for part in colorsys.hsv_to_rgb(batch * GOLDEN_RATIO % 1, 0.7, 0.8))
    return Text(str(batch + 1), f"bold rgb({red},{green},{blue})")
