"""`bncd demo`: what recoding, AR-IBI and top-ups each gain, on the same emulated chain."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import click
from click.core import ParameterSource
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn
from rich.table import Table

from bncd.channel import Channel
from bncd.cli.flags import parsed_by
from bncd.cli.planning import json_option, print_json
from bncd.daemon.settings import values
from bncd.daemon.settings.summary import bit_rate
from bncd.lab.live.carriers import Bncd
from bncd.lab.live.gains import Gain, gain
from bncd.lab.live.limits import MAX_LIVE_HOPS, MAX_LIVE_RATE, has_steady_rate, patience, usual_load
from bncd.lab.live.traffic import DATAGRAM_BYTES, Traffic
from bncd.lab.live.trial import Outcome, Trial, run_trial
from bncd.lab.machine import LabError
from bncd.lab.replay import LossTrace
from bncd.lab.sizes import size_text
from bncd.lab.specs import LinkRate, emulable, link_models, parse_link, parse_rate, wifi_spec
from bncd.lab.wire import WireModel


class Stage(NamedTuple):
    """One column. It differs from the one before only by what it `adds`."""

    key: str  # in JSON
    flags: tuple[str, ...] | None  # None runs no nodes
    adds: str = ""


FORWARDING, BASELINE, PAPERS, DEFAULT = "plain forwarding", "BR-BI", "AR-IBI", "+ top-ups"
STAGES = {
    FORWARDING: Stage("forward", None),
    BASELINE: Stage("br-bi", ("--scheme=br-bi",), "recoding at every hop"),
    PAPERS: Stage("ar-ibi", ("--top-ups=off",), "adaptive recoding and intrablock interleaving"),
    DEFAULT: Stage("ar-ibi+top-ups", (), "top-ups and early forwarding"),
}
LINK_DELAY = 0.005


@click.command()
@click.option(
    "--hops", type=click.IntRange(1, MAX_LIVE_HOPS), default=4, show_default=True, help="Links in the chain."
)
@click.option(
    "--channel",
    metavar="SPEC",
    default="harsh",
    show_default=True,
    callback=parsed_by(lambda spec: emulable(parse_link(spec))),
    help="Each link's loss, in both directions: clean, mild, harsh, 10%, loss=20%,burst=3 or trace:FILE. "
    "Or one shared Wi-Fi channel: wifi, or wifi:rate=24mbit,loss=30%,fades=1s/150ms.",
)
@click.option(
    "--rate",
    metavar="RATE",
    default="10mbit",
    show_default=True,
    callback=parsed_by(parse_rate),
    help="Each link's rate, or trace:FILE in Mahimahi's format.",
)
@click.option(
    "--latency",
    metavar="TIME",
    default="1s",
    show_default=True,
    callback=parsed_by(values.latency),
    help="The longest that a datagram may take.",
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
@json_option
def command(
    hops: int,
    channel: Channel | LossTrace | WireModel,
    rate: LinkRate,
    latency: float,
    load: int | None,
    seconds: int,
    seed: int,
    as_json: bool,
) -> None:
    """Run real nodes on loopback behind emulated lossy links, and compare the schemes."""
    link, back = link_models(channel, rate, LINK_DELAY)
    if link.is_radio and click.get_current_context().get_parameter_source("rate") != ParameterSource.DEFAULT:
        raise click.UsageError("in place of --rate, give a Wi-Fi link its own: --channel wifi:rate=24mbit")
    if link.rate > MAX_LIVE_RATE:
        raise click.UsageError(f"the emulator cannot keep up with a --rate above {bit_rate(MAX_LIVE_RATE)}")
    share = load / 100 if load else usual_load(link, hops)
    if share * link.rate * seconds < 2 * DATAGRAM_BYTES:
        raise click.UsageError("too few datagrams would be sent: raise --rate, --load or --seconds")
    wait = patience(latency, hops * link.delay)
    trial = Trial(None, link, hops, share, seconds, patience=wait, seed=seed, back=back)

    console = Console(highlight=False, quiet=as_json)
    console.print(_describe(trial, latency), soft_wrap=True)
    try:
        outcomes = _run_all({name: _staged(trial, stage, latency) for name, stage in STAGES.items()})
    except LabError as error:
        raise click.ClickException(str(error)) from None
    console.print(_table(outcomes, link.rate))
    _check(outcomes)
    gains = {
        later: gain(outcomes[earlier], outcomes[later], seconds) for earlier, later in pairwise(outcomes)
    }
    for name, each in gains.items():
        console.print(_finding(name, each, outcomes), soft_wrap=True)
    console.print(
        f"\nAll {sum(o.delivered for o in outcomes.values()):,} datagrams that arrived were intact."
    )
    if as_json:
        spec = wifi_spec(link) if link.is_radio else str(channel)
        links = {"hops": hops, "channel": spec, "rate": round(link.rate * 8), "delay": link.delay}
        traffic = {"load": share, "latency": latency, "seconds": seconds, "seed": seed}
        print_json({"settings": links | traffic, "schemes": _figures(outcomes, gains)})


def _staged(trial: Trial, stage: Stage, latency: float) -> Trial:
    if stage.flags is None:
        return replace(trial, warmup=0)  # it has nothing to learn
    is_steady = has_steady_rate(trial.link)
    return replace(trial, carrier=Bncd(*stage.flags, f"--latency={latency:f}s", told_rate=is_steady))


def _describe_loss(link: WireModel) -> str:
    channel = link.channel
    if link.is_radio:
        text = f"all on one Wi-Fi channel. Each try fails with a chance of {channel.loss:.0%}"
        if link.fades:
            heard, unheard = link.fades
            text += f",\nand each link fades for about {unheard:g} s after every {heard:g} s"
        return text
    bursts = f" in bursts of {channel.burst:.2g}" if channel.loss and math.isfinite(channel.burst) else ""
    spec = f" ({channel.spec})" if bursts and isinstance(channel, Channel) else ""
    return f"each losing {channel.loss:.0%} of its packets{bursts}{spec}"


def _describe(trial: Trial, latency: float) -> str:
    links = "1 link" if trial.hops == 1 else f"{trial.hops} links"
    rate = bit_rate(trial.link.rate) + (" on average" if trial.link.capacity else "")
    return (
        f"{links} of {rate}, {_describe_loss(trial.link)}.\n"
        f"The application offers {bit_rate(trial.load * trial.link.rate)} for {trial.seconds:g} s, "
        f"and a datagram may take {latency:g} s.\n"
        "BR-BI and AR-IBI store each block and plan it once, as in the paper.\n"
        "The last column is bncd's default, which forwards at once and repairs on request."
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
    table = Table("", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)  # to fit 80 columns
    for name in outcomes:
        table.add_column(name, justify="right")
    rows: dict[str, Callable[[Outcome], str]] = {
        "Delivered": lambda outcome: f"{1 - outcome.loss:.1%}",
        "Goodput": lambda outcome: bit_rate(outcome.goodput * rate),
        "Share of the link": lambda outcome: f"{outcome.goodput:.2f}",
        "Median delay": lambda outcome: _milliseconds(outcome.median_delay),
        "99th percentile": lambda outcome: _milliseconds(outcome.p99_delay),
        "Batch size M": lambda outcome: size_text(outcome.sizes.mean_batch_size),
        "Block size L": lambda outcome: size_text(outcome.sizes.mean_block_size),
    }
    for label, cell in rows.items():
        table.add_row(label, *map(cell, outcomes.values()))
    return table


def _runs_as_baseline(name: str, outcomes: dict[str, Outcome]) -> bool:
    """A block of one batch leaves nothing to share out or interleave."""
    return name == PAPERS and all(outcomes[each].sizes.mean_block_size == 1 for each in (BASELINE, PAPERS))


def _finding(name: str, found: Gain, outcomes: dict[str, Outcome]) -> str:
    adds = STAGES[name].adds
    if _runs_as_baseline(name, outcomes):
        return f"Nothing can come from {adds} here, since each block had one batch."
    if found.margin is None:
        why = "it is too short; raise --seconds"
    elif found.is_clear:
        return f"{found.share * 100:+.1f} ± {found.margin * 100:.1f} points delivered from {adds}."
    elif found.is_spoilt and abs(found.share) > found.margin:
        why = "the machine was too busy"
    elif found.margin:
        why = f"luck alone may make {found.margin * 100:.1f} points"
    else:
        why = "both delivered the same"
    return f"This run shows no gain or loss from {adds}: {why}."


def _figures(outcomes: dict[str, Outcome], gains: dict[str, Gain]) -> dict[str, object]:
    return {
        STAGES[name].key: {
            "offered": outcome.offered,
            "delivered": outcome.delivered,
            "loss": outcome.loss,
            "goodput": outcome.goodput,
            "p50_seconds": outcome.median_delay,
            "p99_seconds": outcome.p99_delay,
            "adds": STAGES[name].adds or None,
            "gain": gains[name].share if name in gains else None,
            "gain_margin": gains[name].margin if name in gains else None,
            "gain_is_clear": name in gains and gains[name].is_clear and not _runs_as_baseline(name, outcomes),
            **outcome.sizes._asdict(),
            "warning": outcome.doubt,
        }
        for name, outcome in outcomes.items()
    }


def _milliseconds(seconds: float | None) -> str:
    return "-" if seconds is None else f"{seconds * 1000:.0f} ms"


def _check(outcomes: dict[str, Outcome]) -> None:
    for name, outcome in outcomes.items():
        if outcome.doubt:
            click.echo(f"warning: during {name}, {outcome.doubt}", err=True)
        if outcome.damaged or outcome.duplicates:
            raise click.ClickException(
                f"{name} delivered {outcome.damaged} damaged datagrams and {outcome.duplicates} duplicates"
            )
    if not outcomes[DEFAULT].delivered:
        raise click.ClickException("nothing crossed the chain with AR-IBI")
