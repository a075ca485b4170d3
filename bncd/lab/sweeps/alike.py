"""Finds schemes that a sweep compares where they cannot differ, lest a tie pass for a finding."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

from bncd.channel import Channel
from bncd.lab.sweeps.engines import Figures
from bncd.lab.sweeps.parameters import Point, cell
from bncd.schedule.schemes import AR_IBI, AR_ONLY, BUILT_IN

MOST_NAMED = 3  # comparisons, in one note

Runs = Sequence[dict[str, Any]]  # of one point, by seed


def notes_on_schemes(results: Sequence[tuple[Point, Runs]], varied: Sequence[str]) -> Iterator[str]:
    """A note for each pair of schemes and each cause. The `varied` settings tell the points apart."""
    rivals: dict[tuple[object, ...], list[tuple[Point, Runs]]] = defaultdict(list)
    for point, runs in results:
        rivals[tuple(item for item in point.items() if item[0] != "scheme")].append((point, runs))

    places: dict[tuple[str, str, str], list[str]] = defaultdict(list)
    for group in rivals.values():
        for (one, runs), (other, other_runs) in combinations(group, 2):
            if tie := _tie(one, runs, other, other_runs):
                place = ", ".join(
                    f"{key} {cell(one[key])}" for key in varied if key != "scheme" and key in one
                )
                places[cell(one["scheme"]), cell(other["scheme"]), tie].append(place)

    for (first, second, tie), found in places.items():
        more = f"; and {len(found) - MOST_NAMED:,} more" if len(found) > MOST_NAMED else ""
        where = f"With {'; '.join(found[:MOST_NAMED])}{more}: " if any(found) else ""
        yield f"{where}{first} and {second} {tie}."


def _tie(one: Point, runs: Runs, other: Point, other_runs: Runs) -> str:
    """Why two points that differ only in their scheme are the same experiment, if they are."""
    names, channel = {cell(one["scheme"]), cell(other["scheme"])}, one["channel"].value
    has_one_batch = all(run["mean_block_size"] == 1 for run in (*runs, *other_runs))
    if names <= BUILT_IN.keys() and has_one_batch and not one["top_ups"]:  # a plan of top-ups spans blocks
        return "cannot differ, since a block of one batch leaves nothing to share out or interleave"
    if names == {AR_IBI.name, AR_ONLY.name} and isinstance(channel, Channel) and channel.is_independent:
        return (
            "cannot differ in the rank that arrives, since interleaving does nothing against independent loss"
        )
    pairs = zip(runs, other_runs, strict=True)
    if all(run[name] == rival[name] for run, rival in pairs for name in Figures._fields):
        return "gave the very same figures in every run, so nothing there tells them apart"
    return ""
