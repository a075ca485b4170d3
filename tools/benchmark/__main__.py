"""Measure bncd beside its peers. With no PARTS, run them all (about 85 minutes).

Run it from the checkout's root on an idle machine: `python -m tools.benchmark`. It needs the `plot` extra,
and says which of Debian's packages it lacks. Each part replaces its own results and keeps the others'.
"""

import json
import os
import platform
import re
import shutil
from dataclasses import replace
from pathlib import Path

import click

from bncd import field
from bncd.lab.machine import LabError
from tools.benchmark import (
    bonds,
    chains,
    changing,
    inner_loops,
    pacing,
    peers,
    plots,
    room_feed,
    room_file,
    tables,
    tunnel_key,
    uses,
)
from tools.endpoints.site import obstacle

ROOT = Path(__file__).parents[2]
PAGE = ROOT / "docs" / "performance.md"
# In a shorter trial, a queue that is still filling hides that a program cannot keep up.
STEADY_PACE = chains.Pace(warmup=6.0, seconds=60.0, seed=1)
# TCP slows down in place of filling a queue, so these parts need less. Wi-Fi's holds several long fades.
HOST_PACES = {
    "wifi": chains.Pace(4.0, 36.0, 1),
    "feed": chains.Pace(10.0, 30.0, 1),
    "crowd": chains.Pace(15.0, 20.0, 1),
    "tcp": chains.Pace(4.0, 12.0, 1),
    "file": chains.Pace(10.0, 40.0, 1),
}
PARTS = {
    "kernels": inner_loops.kernels,
    "plans": inner_loops.plans,
    "latency": chains.latency,
    "hops": chains.hops,
    "changing": changing.changing,
    "bond": bonds.bond,
    "failover": bonds.failover,
    "wifi": uses.radio,
    "feed": room_feed.room_feed,
    "crowd": uses.crowd,
    "tcp": uses.tcp,
    "file": room_file.room_file,
    "cost": chains.cost,
    "pacing": pacing.pacing,
    "ceiling": chains.ceiling,
    "keys": tunnel_key.cost,
}


def machine():
    model = re.search(r"(?m)^(?:model name|Model)\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return {
        "cpu": model[1] if model else platform.machine(),
        "cores": os.cpu_count(),
        "kernel": field.kernel(),
    }


def check_installed(parts):
    if set(parts) - {"kernels", "plans", "pacing", "ceiling", "keys", *HOST_PACES} and not all(
        map(shutil.which, peers.PROGRAMS)
    ):
        raise click.ClickException("the peers are missing: apt-get install srt-tools rist-tools")
    if "feed" in parts and (problem := obstacle("ping")):
        raise click.ClickException(f"feed {problem}")
    for part, program in ("wifi", "babeld"), ("crowd", "babeld"), ("tcp", "kcptun-client"):
        if part in parts and (problem := obstacle("ping", program)):
            raise click.ClickException(
                f"{part} {problem}; the peers come with: apt-get install babeld kcptun"
            )
    if "file" in parts and (problem := obstacle("ping", *room_file.PROGRAMS)):
        raise click.ClickException(f"file {problem}; the peers come with: apt-get install uftp udpcast")
    if "kernels" in parts and not Path("/usr/include/isa-l").is_dir():
        raise click.ClickException("ISA-L is missing: apt-get install libisal-dev")


def run_part(part, pace, only):
    rows = []
    try:
        for row in PARTS[part](pace, only) if only else PARTS[part](pace):
            rows.append(row)
            click.echo(f"{part}: {tables.markdown(part, [row]).splitlines()[-1]}", err=True)
    except LabError as error:
        raise click.ClickException(str(error)) from None
    if not rows:
        raise click.UsageError(f"no row of {part} has the words {', '.join(only)}")
    return {"machine": machine(), "pace": vars(pace), "rows": rows}


def present(part, rows, folder, docs):
    table = tables.markdown(part, rows)
    click.echo(f"\n{part}\n\n{table}")
    if docs:
        tables.place_in(PAGE, part, table)
    if part in plots.PLOTS:
        plots.PLOTS[part](rows).savefig(folder / f"{part}.png", dpi=120)


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option(
    "--seconds", type=click.FloatRange(0.5), help="Measured in a trial.  [default: 60 in most parts]"
)
@click.option("--warmup", type=click.FloatRange(0), help="Seconds before that.  [default: 6 in most parts]")
@click.option(
    "--only",
    metavar="WORD",
    multiple=True,
    help="Of the parts with whole hosts, the rows that have each WORD.",
)
@click.option("--seed", default=1, show_default=True)
@click.option(
    "--docs", is_flag=True, help="Save in docs/benchmark, not build/benchmark, and fill in the docs."
)
@click.option("--redraw", is_flag=True, help="Measure nothing; make the tables and plots from saved results.")
def main(parts, seconds, warmup, only, seed, docs, redraw):
    parts = parts or list(PARTS)
    folder = ROOT / ("docs" if docs else "build") / "benchmark"
    folder.mkdir(parents=True, exist_ok=True)
    if only and set(parts) - HOST_PACES.keys():
        raise click.UsageError(f"--only goes with the parts {', '.join(HOST_PACES)}")
    steady = {part: HOST_PACES.get(part, STEADY_PACE) for part in parts}
    if not redraw:
        least = max(pace.seconds for pace in steady.values())
        if docs and (only or (seconds or least) < least):
            raise click.UsageError(
                f"the docs show whole tables of steady states, of {least:g} s or more a row"
            )
        check_installed(parts)
    given = {"seconds": seconds, "warmup": warmup, "seed": seed}
    for part in parts:
        saved = folder / f"{part}.json"
        if not redraw:
            pace = replace(steady[part], **{key: value for key, value in given.items() if value is not None})
            saved.write_text(json.dumps(run_part(part, pace, only), indent=1) + "\n")
        if saved.exists():
            present(part, json.loads(saved.read_text())["rows"], folder, docs)


if __name__ == "__main__":
    main()
