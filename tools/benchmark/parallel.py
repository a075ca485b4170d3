"""One trial of two nodes with several links between them."""

import random
import statistics
import tempfile
import time
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import ClassVar, NamedTuple

from bncd.lab.live.carriers import Bncd, Place
from bncd.lab.live.emulator import LOOPBACK, EmulatedLink, Emulator
from bncd.lab.live.processes import ChainError, NodeProcesses, unused_ports
from bncd.lab.live.traffic import DATAGRAM_BYTES, Traffic
from bncd.lab.live.trial import START_TIMEOUT, STEP_SECONDS
from bncd.lab.wire import Wire, WireModel
from tools.benchmark.peers import Rist, url

MBIT = 1e6 / 8
PATIENCE = 2.0  # for stragglers


class Outage(NamedTuple):
    """A link loses everything, both ways, and nobody is told."""

    link: int
    start: float  # from the first datagram
    seconds: float


class BncdBond(Bncd):
    def __init__(self):
        super().__init__(told_rate=False)

    def source(self, place, links, folder):
        onward = ",".join(f"{LOOPBACK}:{port}" for port in links)
        (command,) = self.commands(place, 0, folder)
        return [f"--next={onward}" if word.startswith("--next=") else word for word in command]

    def destination(self, place, links, folder):
        (command,) = self.commands(place, 0, folder)
        return command


@dataclass
class RistBond(Rist):
    """It either sends everything on each link, or shares it out by what each link is known to deliver."""

    duplicates: bool
    # A dead link must be dropped well within the buffer's time, or its share is lost.
    QUICK_TIMEOUT: ClassVar = {"session-timeout": 250, "keepalive-interval": 50}

    def source(self, place, links, folder):
        peers = [url("rist", port, **self._tuned_for(model)) for port, model in links.items()]
        datagrams = url("udp", place.application, listens=True)
        return ["ristsender", *self.QUIET, "-i", datagrams, "-o", ",".join(peers)]

    def destination(self, place, links, folder):
        slowest = max(links.values(), key=lambda model: model.delay)
        together = replace(slowest, rate=sum(model.rate for model in links.values()))
        link = url("rist", place.listen, listens=True, **self._tuned_for(together))
        return ["ristreceiver", *self.QUIET, "-i", link, "-o", url("udp", place.application)]

    def _tuned_for(self, model):
        retry_ms = round(2000 * model.delay) + 20  # with room for the link's queue
        weight = 0 if self.duplicates else round(model.rate / MBIT * (1 - model.channel.loss))
        own = {"rtt-min": retry_ms, "rtt-max": retry_ms, "weight": weight}
        return self._tuning(model.rate) | own | self.QUICK_TIMEOUT


@dataclass(frozen=True)
class ParallelTrial:
    program: BncdBond | RistBond
    links: tuple[WireModel, ...]
    offered_mbit: float
    warmup: float
    seconds: float
    seed: int
    outages: tuple[Outage, ...] = ()


def run_parallel(trial):
    """Returns a row's figures. Raises ChainError if a node fails."""
    with ExitStack() as cleanup:
        pair = _Pair(trial, cleanup)
        pair.connect()
        return pair.measure()


class _Pair:
    def __init__(self, trial, cleanup):
        self._trial = trial
        self._emulator = cleanup.enter_context(Emulator())
        self._traffic = Traffic(self._emulator, trial.seed)
        ports = unused_ports()
        self._far = Place(next(ports), None, self._traffic.port, next(ports), is_source=False)
        self._links = [self._lay_link(number, model) for number, model in enumerate(trial.links)]
        self._near = Place(next(ports), self._links[0].port, next(ports), next(ports), is_source=True)

        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="bncd-")))
        models = {link.port: link.forward.model for link in self._links}
        commands = {
            "source": trial.program.source(self._near, models, folder),
            "destination": trial.program.destination(self._far, models, folder),
        }
        self._nodes = [
            cleanup.enter_context(NodeProcesses(name, [command], folder))
            for name, command in commands.items()
        ]

    def connect(self):
        program, deadline = self._trial.program, time.monotonic() + START_TIMEOUT
        for node in self._nodes:
            node.start()
        while not (program.is_ready(self._near) and program.is_ready(self._far)):
            if time.monotonic() > deadline:
                raise ChainError(f"the nodes were not ready after {START_TIMEOUT:.0f} s")
            self._run(STEP_SECONDS)
        for link in self._links:
            link.bypassed = True
        self._run(program.grace_seconds)
        for link in self._links:
            link.bypassed = False

    def measure(self):
        trial, traffic, start = self._trial, self._traffic, time.monotonic()
        for outage in trial.outages:
            self._schedule(outage, start)
        traffic.start(self._near.application, trial.offered_mbit * MBIT, trial.warmup + trial.seconds)
        self._run(trial.warmup)
        first, sent_before, cpu_before = len(traffic.sent_at), self._sent_bytes(), time.process_time()
        self._run(trial.seconds)
        sent, cpu = self._sent_bytes() - sent_before, time.process_time() - cpu_before
        self._run(PATIENCE)

        if traffic.checker.damaged:
            raise ChainError(f"{traffic.checker.damaged} datagrams arrived damaged")
        delays = {number: delay for number, delay in traffic.delays.items() if number >= first}
        if len(delays) < 2:
            raise ChainError("next to nothing arrived")
        arrivals = sorted(traffic.sent_at[number] + delay for number, delay in delays.items())
        percentiles = statistics.quantiles(delays.values(), n=100)
        return {
            "delivered_mbit": round(len(delays) * DATAGRAM_BYTES / MBIT / trial.seconds, 1),
            "loss": round(1 - len(delays) / (len(traffic.sent_at) - first), 5),
            "p50_ms": round(percentiles[49] * 1000, 1),
            "p99_ms": round(percentiles[98] * 1000, 1),
            "gap_ms": round(max(later - earlier for earlier, later in pairwise(arrivals)) * 1000, 1),
            "sent_mbit": round(sent / MBIT / trial.seconds, 1),
            "duplicates": traffic.checker.duplicates,
            "emulator_cpu": round(cpu / trial.seconds, 3),
        }

    def _lay_link(self, number, model):
        forward, back = (Wire(model, random.Random(f"{self._trial.seed}/{number}/{way}")) for way in "><")
        return EmulatedLink(self._emulator, forward, back, self._far.listen)

    def _schedule(self, outage, start):
        link, model = self._links[outage.link], self._trial.links[outage.link]
        for wire in (link.forward, link.back):
            self._emulator.call_at(start + outage.start, partial(wire.change, replace(model, mtu=0)))
            self._emulator.call_at(start + outage.start + outage.seconds, partial(wire.change, model))

    def _sent_bytes(self):
        return sum(link.forward_bytes for link in self._links)

    def _run(self, seconds):
        self._emulator.run_for(seconds)
        for node in self._nodes:
            node.check_alive()
