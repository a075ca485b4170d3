#!/usr/bin/env python3
"""Checks a running chain against the channels in LINK1, LINK2 ..., and then changes its last link."""

import argparse
import json
import os
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

from watching import metric, wait_until

# The host of a Compose chain has no bncd installed, but this file of the checkout needs none.
read_spec = runpy.run_path(str(Path(__file__).resolve().parents[2] / "bncd/channel/spec.py"))["read_spec"]

WINDOW = 10_000  # the packets that a node fits its model to
MOST_MISSING = 0.005
CHANGED = "loss 30% delay 5ms rate 10mbit"

# About four standard deviations of each estimate on the harsh link, over one window.
TOLERANCE = {"loss": 0.05, "p": 0.03, "q": 0.03, "g": 0.05, "b": 0.05}
# The way back carries only reports, so its estimate rests on fewer packets.
TOLERANCE_BACK = 0.1


def expectations(words):
    """Maps each figure that a link's conditions fix to its value and its tolerance."""
    values = read_spec(words.partition(" delay")[0].removeprefix("loss "))
    if "loss" in values:
        return {"loss": (values["loss"], TOLERANCE["loss"])}
    p, q, g, b = (values[name] for name in "pqgb")
    values["loss"] = (p * b + q * g) / (p + q)
    # The harsh link's p and q are 0.1; the error of a rate grows and shrinks with the rate.
    tolerance = TOLERANCE | {name: TOLERANCE[name] * max(values[name] / 0.1, 1 / 3) for name in "pq"}
    return {name: (value, tolerance[name]) for name, value in values.items()}


class Link:
    """A link as its sender sees it: the figures that it plans with have been there and back."""

    def __init__(self, number, sender):
        self.number, self.sender = number, sender
        self.words = os.environ[f"LINK{number}"]

    def read(self, name, **labels):
        following = "destination" if f"LINK{self.number + 1}" not in os.environ else f"relay{self.number}"
        return sum(metric(self.sender, name, peer=following, **labels))

    def comparisons(self):
        expected = expectations(self.words)
        for name, (value, tolerance) in expected.items():
            series = "bncd_link_loss_ratio" if name == "loss" else f"bncd_link_ge_{name}"
            yield name, self.read(series, direction="out"), value, tolerance
        back = self.read("bncd_link_loss_ratio", direction="in")
        yield "loss back", back, expected["loss"][0], TOLERANCE_BACK

    def complaints(self):
        lines, wrong = [], False
        for name, estimate, value, tolerance in self.comparisons():
            lines.append(f"{name} {estimate:.3f} ({value:.3f})")
            wrong |= abs(estimate - value) > tolerance
        self.summary = f"link {self.number}, estimated (set): " + ", ".join(lines)
        if wrong:
            yield self.summary

    def check_delay(self):
        least = 2 * float(re.search(r"delay (\d+)ms", self.words)[1]) / 1000
        if (round_trip := self.read("bncd_link_round_trip_seconds")) < 0.9 * least:
            sys.exit(f"link {self.number}: a round trip of {round_trip} s is under netem's {least} s")


def unfilled_windows(links):
    for link in links:
        if (sent := link.read("bncd_link_packets_total", direction="out")) < WINDOW:
            yield f"link {link.number} has carried only {sent:.0f} packets"


def check_sink(command, least):
    tally = {}

    # A stall of this machine counts as missing until its datagrams have come.
    def complaints():
        reports = subprocess.run(shlex.split(command), check=True, stdout=subprocess.PIPE, text=True).stdout
        tally.update(json.loads(reports.splitlines()[-1]))
        intact = tally["damaged"] == tally["repeated"] == 0 and tally["delay_p50_seconds"]
        if not intact or tally["received"] < least or tally["missing"] > MOST_MISSING * tally["received"]:
            yield f"the data did not arrive as it was sent: {tally}"

    wait_until(complaints, seconds=15)
    print(f"sink: {tally}", flush=True)
    return tally["received"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "senders", metavar="HOST:PORT", nargs="+", help="the metrics of all nodes but the last"
    )
    parser.add_argument("--sink-log", required=True, help="a command that prints the sink's reports")
    parser.add_argument("--set-link", required=True, help="the command that changes a link")
    parser.add_argument("--netem", action="store_true", help="the links have delay too")
    options = parser.parse_args()
    links = [Link(number, sender) for number, sender in enumerate(options.senders, 1)]

    wait_until(lambda: unfilled_windows(links), seconds=600)
    for link in links:
        wait_until(link.complaints, seconds=20)
        print(link.summary, flush=True)
        if options.netem:
            link.check_delay()
    received = check_sink(options.sink_log, least=WINDOW // 4)

    last = links[-1]
    last.words = CHANGED
    # Without netem's "loss", the channel is in bncd's own spelling.
    subprocess.run([options.set_link, str(last.number), *CHANGED.removeprefix("loss ").split()], check=True)
    wait_until(last.complaints, seconds=180)
    print(last.summary, flush=True)
    check_sink(options.sink_log, least=received + 1)


if __name__ == "__main__":
    main()
