#!/usr/bin/env python3
"""Checks the folder that experiment.toml, beside this file, has left on a kernel with netem."""

import csv
import json
import sys
from pathlib import Path


def complaints(folder):
    rows = list(csv.DictReader((folder / "seconds.csv").read_text().splitlines()))
    if not json.loads((folder / "summary.json").read_text())["netem"]:
        yield "netem was not used"
    for second, least, most in (1, 0.15, 1), (4, 0.05, 0.15), (11, 0.05, 0.15):
        row = rows[second]
        if float(row["loss"]) or not least <= float(row["p50_seconds"]) < most:
            yield f"second {second} should lose nothing, in {least} to {most} s: {row}"
    if float(rows[7]["loss"]) != 1:
        yield f"second 7 should lose everything: {rows[7]}"
    queue = (folder / "logs/near.commands.log").read_text()
    if "netem" not in queue or any(word in queue for word in ("loss", "delay", "rate")):
        yield f"something is left of the first conditions: {queue}"
    if "heard of" in (summary := (folder / "summary.txt").read_text()):
        yield f"the mesh did not form: {summary}"
    for node in "near", "mid", "far":
        if "link up" not in (folder / f"logs/{node}.log").read_text():
            yield f"{node} has no log of its links"


if __name__ == "__main__":
    sys.exit("\n".join(complaints(Path(sys.argv[1]))) or None)
