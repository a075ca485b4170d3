"""Joins what was sent with what arrived, for each second and for the whole."""

from __future__ import annotations

import csv
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bncd.lab.kernel.conditions import Conditions
from bncd.lab.kernel.shaping import NO_NETEM, NO_SEED
from bncd.lab.live.emulator import TELLING_STALL
from bncd.lab.sizes import Sizes, size_text
from bncd.lab.testbed.experiment import Experiment, Traffic
from bncd.lab.testbed.folder import Folder

RECORDS = np.dtype([("seconds", "<f8"), ("value", "<u4")])  # as `streams` packs them
DELAYS = {"p50_seconds": 50, "p99_seconds": 99, "max_seconds": 100}
FIGURES = ("sent", "delivered", "loss", "offered_bits_per_second", "goodput_bits_per_second", *DELAYS)
# A machine that is later than this has changed the experiment.
MOST_LAG_SECONDS = 0.25

Figures = dict[str, Any]


@dataclass(frozen=True)
class Run:
    started_at: datetime
    seconds: float
    reports: dict[str, dict[str, Any]]  # of each node's agent
    wifi_lag: float  # the longest that the emulated Wi-Fi was held up


class Fates:
    """What became of one stream's datagrams at one destination."""

    def __init__(self, sent: NDArray[np.void], received: NDArray[np.void], seconds: float) -> None:
        """Only what was sent in the first `seconds` counts."""
        sent = sent[sent["seconds"] < seconds]
        received = received[received["value"] < len(sent)]
        self._sent_at, self._bits = sent["seconds"], 8 * sent["value"].astype(np.int64)
        self._arrived_at, self._arrived_bits = received["seconds"], self._bits[received["value"]]
        self._delays = np.full(len(sent), np.nan)
        self._delays[received["value"]] = self._arrived_at - self._sent_at[received["value"]]

    @property
    def seconds_with_arrivals(self) -> int:
        return int(self._arrived_at[-1]) + 1 if len(self._arrived_at) else 0

    def second(self, second: int) -> Figures:
        """Loss and delay are those of the datagrams sent in it; goodput is what arrived in it."""
        sent, arrived = (
            slice(*np.searchsorted(times, [second, second + 1]))
            for times in (self._sent_at, self._arrived_at)
        )
        return self._figures(sent, arrived, 1)

    def whole(self, start: float, stop: float) -> Figures:
        figures = self._figures(slice(None), slice(None), max(stop - start, 1e-9))
        # A gap that never ends lasts until the last datagram is sent.
        moments = np.concatenate([self._sent_at[:1], self._arrived_at, self._sent_at[-1:]])
        return figures | {"longest_gap_seconds": round(float(np.diff(moments).max(initial=0)), 6)}

    def _figures(self, sent: slice, arrived: slice, seconds: float) -> Figures:
        fates = self._delays[sent]
        delays = fates[~np.isnan(fates)]
        figures = {
            "sent": len(fates),
            "delivered": len(delays),
            "loss": round(1 - len(delays) / len(fates), 6) if len(fates) else None,
            "offered_bits_per_second": round(int(self._bits[sent].sum()) / seconds),
            "goodput_bits_per_second": round(int(self._arrived_bits[arrived].sum()) / seconds),
        }
        for name, rank in DELAYS.items():
            figures[name] = round(float(np.percentile(delays, rank)), 6) if len(delays) else None
        return figures


def write_results(folder: Folder, experiment: Experiment, run: Run) -> str:
    """Returns the summary's text."""
    totals = []
    # A sender that lags still sends all, so a whole run has no cut.
    cut = math.inf if run.seconds == experiment.duration else run.seconds
    with (folder.path / "seconds.csv").open("w", newline="") as file:
        table = csv.DictWriter(file, ["traffic", "to", "second", *FIGURES], lineterminator="\n")
        table.writeheader()
        for traffic, node in _streams(experiment):
            sent, received = (_read(folder.record(traffic.name, end)) for end in (traffic.source, node))
            fates = Fates(sent, received, cut)
            names = {"traffic": traffic.name, "to": node}
            for second in range(max(math.ceil(run.seconds), fates.seconds_with_arrivals)):
                table.writerow(names | {"second": second} | fates.second(second))
            whole = fates.whole(traffic.start, min(traffic.stop, run.seconds))
            whole |= _sizes(folder, traffic)._asdict()
            totals.append(names | whole | run.reports[node]["faults"].get(traffic.name, {}))

    summary = {
        "version": version("bncd"),
        "started_at": run.started_at.isoformat(timespec="milliseconds"),
        "seconds": round(run.seconds, 3),
        "netem": _has_netem(run),
        "traffic": totals,
        "warnings": list(_warnings(experiment, run)),
    }
    (folder.path / "summary.json").write_text(json.dumps(summary, indent=2) + "\n")
    text = "".join(f"{line}\n" for line in _lines(summary))
    (folder.path / "summary.txt").write_text(text)
    return text


def _streams(experiment: Experiment) -> Iterator[tuple[Traffic, str]]:
    return ((traffic, node) for traffic in experiment.traffic for node in traffic.destinations)


def _read(path: Path) -> NDArray[np.void]:
    return np.fromfile(path, RECORDS) if path.exists() else np.empty(0, RECORDS)


def _sizes(folder: Folder, traffic: Traffic) -> Sizes:
    """A source that has been stopped leaves no status."""
    path = folder.status(traffic.source)
    tunnels = json.loads(path.read_text())["tunnels"] if path.exists() else []
    return next((Sizes.read(tunnel) for tunnel in tunnels if tunnel["name"] == traffic.name), Sizes())


def _has_netem(run: Run) -> bool:
    return all(report["has_netem"] for report in run.reports.values())


def _warnings(experiment: Experiment, run: Run) -> Iterator[str]:
    if run.seconds < experiment.duration:
        yield f"it was interrupted, and covers {run.seconds:.1f} of its {experiment.duration:g} s"
    if not _has_netem(run) and any(conditions.delay for conditions in experiment.all_conditions()):
        yield NO_NETEM
    is_seeded = any(
        isinstance(each, Conditions) and each.seed is not None for each in experiment.all_conditions()
    )
    if is_seeded and not all(report["takes_seed"] for report in run.reports.values()):
        yield NO_SEED
    if run.wifi_lag >= TELLING_STALL:
        yield f"the machine was too busy: it held the Wi-Fi up for {run.wifi_lag:.2f} s"
    for node, report in run.reports.items():
        if report["unheard"]:
            yield f"it began before {node} had heard of {', '.join(report['unheard'])}"
        for name, lag in report["lags"].items():
            if lag > MOST_LAG_SECONDS:
                yield f"the machine was too busy: {name} was sent up to {lag:.2f} s late"
        due, done = max(report["changes"], key=lambda change: change[1] - change[0], default=(0, 0))
        if done - due > MOST_LAG_SECONDS:
            yield f"the machine was too busy: {node} made the change of {due:g} s at {done:.2f} s"


def _lines(summary: dict[str, Any]) -> Iterator[str]:
    yield f"bncd {summary['version']}, {summary['seconds']:g} s from {summary['started_at']}"
    for each in summary["traffic"]:
        yield f"\n{each['traffic']}, to {each['to']}"
        lost = f", {each['loss']:.2%} lost" if each["sent"] else ""
        yield f"  datagrams    {each['delivered']:,} of {each['sent']:,}{lost}"
        offered, goodput = (each[f"{name}_bits_per_second"] / 1e6 for name in ("offered", "goodput"))
        yield f"  goodput      {goodput:.3f} of {offered:.3f} Mbit/s"
        if each["delivered"]:
            median, p99, most = (each[name] * 1000 for name in DELAYS)
            yield f"  delay        median {median:.1f} ms, p99 {p99:.1f} ms, at most {most:.1f} ms"
        yield f"  longest gap  {each['longest_gap_seconds']:.2f} s"
        if each["mean_batch_size"]:
            batch_size, block_size = map(size_text, Sizes.read(each))
            yield f"  blocks       M = {batch_size} and L = {block_size}, on average"
        if each.get("repeated") or each.get("damaged"):
            yield f"  faults       {each['repeated']:,} repeated, {each['damaged']:,} damaged"
    for warning in summary["warnings"]:
        yield f"\nWarning: {warning}."
