"""The paper's settings and results."""

import csv
from pathlib import Path

from bncd import Channel

EFFICIENCIES = [
    (measure, utility) for measure in ("all-pairs", "neighbours") for utility in ("pe1", "pe2", "ln", "atan")
]
SIZES = (4, 8)
HOPS = 8
BLOCKS = 100_000
# The throughput table is for this hop, and its variances are between means of this many blocks.
TABLE_HOP = 4
BLOCKS_PER_SAMPLE = 100
VARIANCE_UNIT = 1e-5


def table(name):
    with Path(__file__).with_name(f"{name}.csv").open() as file:
        return list(csv.DictReader(file))


def channel_of(row):
    return Channel.parse(f"loss={row['loss']},burst={row['burst']},g=0.1,b=0.8")


def counts_of(row):
    return [int(count) for count in row["counts"].split()]
