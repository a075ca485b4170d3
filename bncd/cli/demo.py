"""`bncd demo`: plain forwarding, BR-BI and AR-IBI on the same emulated chain."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import click
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn
from rich.table import Table

from bncd.channel import Channel
from bncd.daemon.settings import values
from bncd.daemon.settings.summary import bit_rate
from bncd.lab.live.carriers import Bncd, Carrier
from bncd.lab.live.processes import ChainError
from bncd.lab.live.traffic import DATAGRAM_BYTES, Traffic
from bncd.lab.live.trial import Outcome, Trial, run_trial
from bncd.lab.wire import WireModel
from bncd.protocol.config import LinkConfig, Rate

FORWARDING = "plain forwarding"
SCHEMES: dict[str, Carrier | None] = {
    FORWARDING: None,
    "BR-BI": Bncd("--scheme=br-bi"),
    "AR-IBI": Bncd("--scheme=ar-ibi"),
}
LINK_DELAY = 0.005
# Of what one link lets through. With headers this nearly fills it, which is where the schemes differ.
DEFAULT_FILL = 0.8
LEAST_LOAD = 0.01
MAX_HOPS = 16  # each hop is another Python process
MAX_RATE = 200e6 / 8  # past this the emulator is the limit


def _parsed_by(parse: Callable[[str], object]) -> Callable[[click.Context, click.Parameter, str], object]:
    def callback(_context: click.Context, _option: click.Parameter, text: str) -> object:
        try:
            return parse(text)
        except ValueError as error:
            raise click.BadParameter(str(error)) from None

    return callback


@click.command()
@click.option(
    "--hops", type=click.IntRange(1, MAX_HOPS), default=4, show_default=True, help="Links in the chain."
)
@click.option(
    "--channel",
    metavar="SPEC",
    default="p=0.1,q=0.1,g=0.1,b=0.8",
    show_default=True,
    callback=_parsed_by(Channel.parse),
    help="Each link's loss, in both directions: 10%, loss=45%,burst=2.5, or the four parameters.",
)
@click.option(
    "--rate",
    metavar="RATE",
    default="10mbit",
    show_default=True,
    callback=_parsed_by(values.rate),
    help="Each link's rate.",
)
@click.option(
    "--load",
    type=click.IntRange(1, 100),
    metavar="PERCENT",
    help="What the application offers, as a share of the rate.  [default: 80% of what one link delivers]",
)
@click.option(
    "--seconds", type=click.IntRange(1, 600), default=6, show_default=True, help="Measured, for each scheme."
)
@click.option("--seed", type=int, default=1, show_default=True, help="Of the losses and the data.")
def command(hops: int, channel: Channel, rate: Rate, load: int | None, seconds: int, seed: int) -> None:
    """Run real nodes on loopback behind emulated lossy links, and compare the schemes."""
    link = WireModel(channel=channel, rate=rate.bytes_per_second(LinkConfig.mtu), delay=LINK_DELAY)
    if link.rate > MAX_RATE:
        raise click.UsageError(f"the emulator cannot keep up with a --rate above {bit_rate(MAX_RATE)}")
    share = load / 100 if load else max(DEFAULT_FILL * (1 - channel.loss), LEAST_LOAD)
    if share * link.rate * seconds < 2 * DATAGRAM_BYTES:
        raise click.UsageError("too few datagrams would be sent: raise --rate, --load or --seconds")
    trials = {
        name: Trial(carrier, link, hops, share, seconds, seed=seed) for name, carrier in SCHEMES.items()
    }
    trials[FORWARDING] = replace(trials[FORWARDING], warmup=0)  # it has nothing to learn

    console = Console(highlight=False)
    console.print(_describe(trials["AR-IBI"]), soft_wrap=True)
    try:
        outcomes = _run_all(trials)
    except ChainError as error:
        raise click.ClickException(str(error)) from None
    console.print(_table(outcomes, link.rate))
    _check(outcomes)
    console.print(f"All {sum(o.delivered for o in outcomes.values()):,} datagrams that arrived were intact.")


def _describe(trial: Trial) -> str:
    channel = trial.link.channel
    bursts = f" in bursts of {channel.burst:.2g}" if channel.loss and math.isfinite(channel.burst) else ""
    links = "1 link" if trial.hops == 1 else f"{trial.hops} links"
    return (
        f"{links} of {bit_rate(trial.link.rate)}, each losing {channel.loss:.0%} of its packets{bursts}.\n"
        f"The application offers {bit_rate(trial.load * trial.link.rate)} for {trial.seconds:g} s.\n"
        "AR-IBI is bncd's default. BR-BI is the paper's baseline, which never repairs on request."
    )


def _run_all(trials: dict[str, Trial]) -> dict[str, Outcome]:
    console = Console(stderr=True, highlight=False)
    columns = TextColumn("{task.description}"), BarColumn(), TextColumn("{task.fields[state]}")
    # Drawing from a thread would hold up the emulator at random moments.
    with Progress(
        *columns, console=console, auto_refresh=False, transient=True, disable=not console.is_terminal
    ) as progress:
        return {name: _run_one(name, trial, progress) for name, trial in trials.items()}


def _run_one(name: str, trial: Trial, progress: Progress) -> Outcome:
    task = progress.add_task(name, total=1, state="")
    if progress.disable:
        progress.console.print(f"Running {name}...")

    def show(done: float, traffic: Traffic) -> None:
        counts = f"{len(traffic.delays):,} of {len(traffic.sent_at):,} arrived"
        progress.update(task, completed=done, state=counts if done else "starting the nodes", refresh=True)

    outcome = run_trial(trial, show)
    progress.update(task, completed=1)
    return outcome


def _table(outcomes: dict[str, Outcome], rate: float) -> Table:
    table = Table("", box=box.SIMPLE_HEAD)
    for name in outcomes:
        table.add_column(name, justify="right")
    rows: dict[str, Callable[[Outcome], str]] = {
        "Delivered": lambda outcome: f"{1 - outcome.loss:.1%}",
        "Goodput": lambda outcome: bit_rate(outcome.goodput * rate),
        "Share of the link": lambda outcome: f"{outcome.goodput:.2f}",
        "Median delay": lambda outcome: _milliseconds(outcome.median_delay),
        "99th percentile": lambda outcome: _milliseconds(outcome.p99_delay),
    }
    for label, cell in rows.items():
        table.add_row(label, *map(cell, outcomes.values()))
    return table


def _milliseconds(seconds: float | None) -> str:
    return "-" if seconds is None else f"{seconds * 1000:.0f} ms"


def _check(outcomes: dict[str, Outcome]) -> None:
    for name, outcome in outcomes.items():
        if outcome.damaged or outcome.duplicates:
            raise click.ClickException(
                f"{name} delivered {outcome.damaged} damaged datagrams and {outcome.duplicates} duplicates"
            )
    if not outcomes["AR-IBI"].delivered:
        raise click.ClickException("nothing crossed the chain with AR-IBI")
