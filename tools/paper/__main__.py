"""Reproduce the paper's tables and figures, and write them into copies of their pages in docs.

Run it from the checkout's root: `python -m tools.paper`. It needs the `paper` extra.
"""

import importlib.util
import operator
import os
import re
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import click
from rich.console import Console
from rich.progress import track

from tools.paper import ablation, published, tables

ROOT = Path(__file__).parents[2]
PARTS = ("ablation", "channels", "dispersion", "throughput", "figures")
PAGES = ("paper.md", "benchmark/paper-tables.md")
NEEDS = {"dispersion": "ortools", "figures": "matplotlib"}


def run_in(pool, description, jobs):
    return list(track(pool.imap(operator.call, jobs), description, len(jobs), console=Console(stderr=True)))


def put_table(pages, name, table):
    """Replaces what stands between the table's two marks, on the one page that has them."""
    marks = re.compile(f"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)", re.DOTALL)
    (page,) = (each for each in pages if marks.search(each.read_text()))
    page.write_text(marks.sub(lambda _: f"\n{table}\n\n", page.read_text(), count=1))
    click.echo(f"{table}\n")


@click.command(help=__doc__, context_settings={"show_default": True})
@click.argument("parts", nargs=-1, type=click.Choice(PARTS))
@click.option(
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    default="build/paper",
    help="Give docs to update the manual.",
)
@click.option("--blocks", type=click.IntRange(1), default=published.BLOCKS, help="Blocks in each simulation.")
@click.option("--seed", type=click.IntRange(0), default=1)
@click.option("--solver-seconds", type=click.FloatRange(0), default=180, help="Time to prove each optimum.")
@click.option("--jobs", type=click.IntRange(1), default=os.cpu_count(), help="Processes to use.")
def main(parts, output, blocks, seed, solver_seconds, jobs):
    parts = parts or PARTS
    for part in parts:
        if part in NEEDS and importlib.util.find_spec(NEEDS[part]) is None:
            raise click.ClickException(f"{NEEDS[part]} is missing; run pip install -e '.[paper]'")
    (output / "images").mkdir(parents=True, exist_ok=True)
    pages = [output / name for name in PAGES]
    for name, page in zip(PAGES, pages, strict=True):
        page.parent.mkdir(exist_ok=True)
        page.write_text((ROOT / "docs" / name).read_text())

    with get_context("spawn").Pool(jobs) as pool:
        run = partial(run_in, pool)
        if "ablation" in parts:
            put_table(pages, "ablation", ablation.table(run, seed))
        if "channels" in parts:
            put_table(pages, "channels", tables.channels())
        if "dispersion" in parts:
            put_table(pages, "dispersion", tables.dispersion(run, seed, solver_seconds))
        if "throughput" in parts:
            for name, table in tables.throughput(run, seed, blocks).items():
                put_table(pages, name, table)
        if "figures" in parts:
            from tools.paper.figures import draw

            for batch_size in published.SIZES:
                draw(run, batch_size, seed, blocks, output / "images" / f"throughput-m{batch_size}.png")
    click.echo(f"Wrote {pages[0]} and {pages[1]}", err=True)


if __name__ == "__main__":
    main()
