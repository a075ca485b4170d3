"""`bncd fit`: a channel model from a trace."""

from typing import BinaryIO

import click
from rich.console import Console

from bncd.channel import Channel, fit
from bncd.cli.planning import json_option, number_table, percent, print_json
from bncd.lab.confidence import Interval, count_bursts, estimates, intervals
from bncd.lab.traces.reading import read_trace
from bncd.lab.traces.sequence import Trace, TraceError
from bncd.lab.traces.table import Flags

MEANINGS = {
    "loss": "share of packets lost",
    "burst": "mean run of losses",
    "p": "chance of turning bad",
    "q": "chance of turning good",
    "g": "loss when good",
    "b": "loss when bad",
}
REPAIRS = ("duplicates", "reordered", "wraps", "restarts", "strays", "skipped_lines")
# With fewer bursts, or fewer spells of the bad state, the estimates are rough and so are their intervals.
ENOUGH_EVENTS = 30


@click.command("fit")
@click.argument("source", metavar="[TRACE]", type=click.File("rb"), default="-")
@click.option("--column", metavar="NAME|N", help="A table's column of sequence numbers, by name or from 1.")
@click.option("--outcome", metavar="NAME|N", help="The column that says whether each row's packet arrived.")
@click.option("--lost", metavar="VALUE", multiple=True, help="What marks a loss there. It may be repeated.")
@click.option("--arrivals", is_flag=True, help="Take every row as a packet that arrived, however it looks.")
@click.option("--encoding", metavar="NAME", default=Flags.encoding, help="Of the text, like utf-16. [utf-8]")
@json_option
def command(
    source: BinaryIO,
    column: str | None,
    outcome: str | None,
    lost: tuple[str, ...],
    arrivals: bool,
    encoding: str,
    as_json: bool,
) -> None:
    """Fit a Gilbert-Elliott channel to a trace, from a file or standard input.

    A trace is a node's recording, the output of ping, a list of the sequence numbers that were received, or
    a table. Where a table's header does not say what a column is, a flag must.

    \b
    ping -c 3000 -i 0.01 relay.local | bncd fit
    bncd fit received.csv --column seq
    bncd fit zeros-and-ones.txt --lost 0
    """
    if source.isatty():
        raise click.UsageError("name a trace file, or pipe one in")
    try:
        trace = read_trace(source, Flags(column, outcome, lost, arrivals, encoding))
    except TraceError as error:
        raise click.UsageError(str(error)) from None
    for doubt in trace.doubts:
        click.echo(f"bncd: warning: {doubt}", err=True)
    channel, log_likelihood = fit(trace.outcomes)
    values, ranges = estimates(trace.outcomes, channel), intervals(trace.outcomes, channel)
    repairs = {name: getattr(trace, name) for name in REPAIRS}
    if as_json:
        model = {"log_likelihood": log_likelihood, "independent": channel.is_independent, "intervals": ranges}
        spellings = {"channel": str(channel), "netem": channel.netem}
        reading = {"read_as": trace.reading, "warnings": trace.doubts}
        print_json({"packets": len(trace.outcomes), **values, **model, **spellings, **repairs, **reading})
        return

    table = number_table("", "Estimate", "90% interval")
    table.add_column()
    for name, value in values.items():
        table.add_row(name, _show(name, value), _show_range(name, ranges.get(name)), MEANINGS[name])
    repaired = ", ".join(f"{name.replace('_', ' ')}: {count:,}" for name, count in repairs.items() if count)
    console = Console(highlight=False, markup=False, emoji=False)
    counts = f"{len(trace.outcomes):,} packets, {trace.outcomes.count(0):,} lost"
    console.print(f"{counts} ({repaired})" if repaired else counts, trace.reading, sep="\n", soft_wrap=True)
    console.print(table)
    console.print(f"{_verdict(trace, channel)} Log-likelihood {log_likelihood:.2f}.")
    console.print(f"\n  --channel {channel}", soft_wrap=True)
    console.print(f"  tc qdisc add dev eth0 root netem loss {channel.netem}", soft_wrap=True)


def _show(name: str, value: float) -> str:
    return percent(value) if name == "loss" else f"{value:.3g}"


def _show_range(name: str, interval: Interval | None) -> str:
    return " to ".join(_show(name, end) for end in interval) if interval else ""


def _verdict(trace: Trace, channel: Channel) -> str:
    if channel.loss == 0:
        return "Nothing was lost."
    if channel.is_independent:
        finding, events = "No bursts: the loss looks independent.", count_bursts(trace.outcomes)
    else:
        finding = "Two states fit clearly better than independent loss."
        events = round(len(trace.outcomes) * channel.bad_share * channel.q)
    if events >= ENOUGH_EVENTS:
        return finding
    kind = "runs of losses" if channel.is_independent else "bad spells"
    return f"{finding} Record for longer to be sure: the trace has few {kind} (about {events})."
