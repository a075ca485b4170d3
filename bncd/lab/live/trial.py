"""One measurement: build a chain, offer it a steady load, and see what comes out."""

from __future__ import annotations

import os
import random
import statistics
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

from bncd.lab.air import Air, Station
from bncd.lab.live.carriers import Carrier, Place, rank_a_packet
from bncd.lab.live.emulator import EmulatedLink, Emulator
from bncd.lab.live.processes import ChainError, NodeProcesses, unused_ports, waiting_seconds
from bncd.lab.live.traffic import DATAGRAM_BYTES, Traffic
from bncd.lab.wire import Wire, WireModel

START_TIMEOUT = 90.0  # a small board may have to start a dozen Pythons at once
STEP_SECONDS = 0.2  # how often progress is shown and the nodes are checked
TELLING_STALL = 0.05  # a third of a link's queue
# Shares of the time. A node that wakes late leaves its link idle, and on a full link never makes that up.
TELLING_WAIT, TELLING_CPU = 0.25, 0.8


@dataclass(frozen=True)
class Trial:
    carrier: Carrier | None  # None is plain forwarding: each link feeds the next
    link: WireModel  # a capacity's moments count from the first datagram
    hops: int
    load: float  # datagram bytes offered, as a share of the link's rate
    seconds: float
    warmup: float = 3.0  # of traffic that is not counted, while the nodes learn the path
    patience: float = 1.5  # how long stragglers are awaited
    seed: int = 1
    emulated: bool = True  # if not, nodes send straight to each other, and `link` gives only their rate
    relay_core: int | None = None  # a core for the first relay alone
    back: WireModel | None = None  # the way back, where it differs from `link`
    shared_air: bool = False  # all the nodes take turns on one half-duplex channel
    counts_rank: bool = False  # for bncd's throughput, which is final only after all the patience


@dataclass(frozen=True)
class Outcome:
    offered: int  # datagrams
    delivered: int
    damaged: int
    duplicates: int
    goodput: float  # datagram bytes delivered, as a share of the link's rate
    median_delay: float | None
    p99_delay: float | None
    cpu: list[float]  # each node's share of one core, from source to destination
    memory: list[int]  # each node's peak, in bytes
    emulator_cpu: float  # near 1, this process was the limit and the other figures mean little
    overflow: float = 0.0  # the share of the packets sent forward that a queue or a policer refused
    throughput: float = 0.0  # with `counts_rank`, the rank that arrived for each packet of the source's
    stall: float = 0.0  # the longest that the emulator was held up
    waiting: float = 0.0  # the largest share of the time that a process waited for a core

    @property
    def loss(self) -> float:
        return 1 - self.delivered / self.offered if self.offered else 0.0

    @property
    def doubt(self) -> str | None:
        """Why the figures may be the machine's and not the links'."""
        if self.stall >= TELLING_STALL:
            return f"the machine was too busy, and held the links up for {self.stall * 1000:.0f} ms"
        if self.waiting >= TELLING_WAIT:
            return f"the machine was too busy: a process waited for a core {self.waiting:.0%} of the time"
        if (cpu := max([*self.cpu, self.emulator_cpu])) >= TELLING_CPU:
            return f"the machine was too busy: a process took {cpu:.0%} of a core"
        return None


Watcher = Callable[[float, Traffic], None]  # takes the share of the trial that is done


def run_trial(trial: Trial, watcher: Watcher = lambda done, traffic: None) -> Outcome:
    """Raises ChainError if a node fails."""
    with ExitStack() as cleanup:
        chain = _Chain(trial, watcher, cleanup)
        chain.start()
        return chain.measure()


def _shares(before: list[float], after: list[float], seconds: float) -> list[float]:
    return [(later - earlier) / seconds for earlier, later in zip(before, after, strict=True)]


class _Chain:
    def __init__(self, trial: Trial, watcher: Watcher, cleanup: ExitStack) -> None:
        self._trial, self._watcher, self._cleanup = trial, watcher, cleanup
        self._emulator = cleanup.enter_context(Emulator())
        self._traffic = Traffic(self._emulator, trial.seed)
        self._links: list[EmulatedLink] = []
        air = Air(self._emulator.call_at)
        self._stations = [Station(air) if trial.shared_air else None for _ in range(trial.hops + 1)]
        self._wires: list[tuple[Wire, WireModel]] = []
        self._nodes: list[NodeProcesses] = []
        self._places: list[Place] = []
        self._entry = self._traffic.port
        self._traffic_start: float | None = None

    def start(self) -> None:
        carrier = self._trial.carrier
        if carrier is None:
            for hop in reversed(range(self._trial.hops)):
                self._entry = self._lay_link(hop, self._entry)
            return
        places = self._places = self._lay_places()
        self._entry = places[0].application
        self._launch(carrier, places)
        self._await_ready(carrier, places)
        self._grant_grace(carrier.grace_seconds)
        if self._trial.relay_core is not None:
            self._isolate_relay(self._trial.relay_core)

    def measure(self) -> Outcome:
        trial, traffic = self._trial, self._traffic
        self._traffic_start = time.monotonic()
        self._start_capacities(self._traffic_start)
        self._emulator.take_lateness()
        traffic.start(self._entry, trial.load * trial.link.rate, trial.warmup + trial.seconds)
        self._run(trial.warmup)
        first, cpu_before, waited_before = len(traffic.sent_at), self._cpu_seconds(), self._waiting_seconds()
        packets_before, overflows_before = self._forward_counts()
        self._run(trial.seconds)
        packets, overflows = self._forward_counts()
        cpu = _shares(cpu_before, self._cpu_seconds(), trial.seconds)
        waiting = _shares(waited_before, self._waiting_seconds(), trial.seconds)
        self._run(trial.patience, until=lambda: traffic.all_arrived and not trial.counts_rank)

        delays = sorted(delay for number, delay in traffic.delays.items() if number >= first)
        return Outcome(
            offered=len(traffic.sent_at) - first,
            delivered=len(delays),
            damaged=traffic.checker.damaged,
            duplicates=traffic.checker.duplicates,
            goodput=len(delays) * DATAGRAM_BYTES / (trial.link.rate * trial.seconds),
            median_delay=statistics.median(delays) if delays else None,
            p99_delay=delays[len(delays) * 99 // 100] if delays else None,
            cpu=cpu[:-1],
            memory=[node.peak_memory_bytes() for node in self._nodes],
            emulator_cpu=cpu[-1],
            overflow=(overflows - overflows_before) / max(packets - packets_before, 1),
            stall=self._emulator.take_lateness(),
            waiting=min(max(waiting), 1.0),
            throughput=rank_a_packet(self._places[0], self._places[-1]) if trial.counts_rank else 0.0,
        )

    def _lay_link(self, hop: int, far_port: int) -> int:
        """Returns the port that leads to `far_port`."""
        trial = self._trial
        if not trial.emulated:
            return far_port
        forward = self._lay_wire(trial.link, hop, f"{trial.seed}/{hop}/>")
        back = self._lay_wire(trial.back or trial.link, hop + 1, f"{trial.seed}/{hop}/<")
        self._links.append(EmulatedLink(self._emulator, forward, back, far_port))
        return self._links[-1].port

    def _lay_wire(self, model: WireModel, sender: int, seed: str) -> Wire:
        """Its rate is steady while the nodes start, which takes an unknown time."""
        wire = Wire(replace(model, capacity=None), random.Random(seed))
        wire.station = self._stations[sender]
        self._wires.append((wire, model))
        return wire

    def _start_capacities(self, now: float) -> None:
        for wire, model in self._wires:
            if model.capacity:
                wire.change(replace(model, capacity=model.capacity.starting_at(now)))

    def _forward_counts(self) -> tuple[int, int]:
        """Packets sent, and packets refused."""
        links = self._links
        return sum(link.forward_packets for link in links), sum(link.forward.overflows for link in links)

    def _lay_places(self) -> list[Place]:
        ports = unused_ports()
        places = [Place(next(ports), None, self._traffic.port, next(ports), is_source=False)]
        for hop in reversed(range(self._trial.hops)):
            onward = self._lay_link(hop, places[0].listen)
            places.insert(0, Place(next(ports), onward, next(ports), next(ports), is_source=hop == 0))
        return places

    def _launch(self, carrier: Carrier, places: list[Place]) -> None:
        folder = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix="bncd-")))
        names = ["source", *(f"relay at hop {hop}" for hop in range(1, self._trial.hops)), "destination"]
        for name, place in zip(names, places, strict=True):
            node = NodeProcesses(name, carrier.commands(place, self._trial.link.rate, folder), folder)
            self._nodes.append(self._cleanup.enter_context(node))
            node.start()

    def _await_ready(self, carrier: Carrier, places: list[Place]) -> None:
        deadline = time.monotonic() + START_TIMEOUT
        for node, place in zip(self._nodes, places, strict=True):
            while not carrier.is_ready(place):
                if time.monotonic() > deadline:
                    raise ChainError(f"the {node.name} was not ready after {START_TIMEOUT:.0f} s")
                self._run(STEP_SECONDS)

    def _grant_grace(self, seconds: float) -> None:
        for link in self._links:
            link.bypassed = True
        self._run(seconds)
        for link in self._links:
            link.bypassed = False

    def _isolate_relay(self, core: int) -> None:
        all_cores = os.sched_getaffinity(0)
        self._cleanup.callback(os.sched_setaffinity, 0, all_cores)
        os.sched_setaffinity(0, all_cores - {core})
        for index, node in enumerate(self._nodes):
            node.pin({core} if index == 1 else all_cores - {core})

    def _cpu_seconds(self) -> list[float]:
        return [*(node.cpu_seconds() for node in self._nodes), time.process_time()]

    def _waiting_seconds(self) -> list[float]:
        return [*(node.waiting_seconds() for node in self._nodes), waiting_seconds(os.getpid())]

    def _run(self, seconds: float, until: Callable[[], bool] = lambda: False) -> None:
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0 and not until():
            self._emulator.run_for(min(left, STEP_SECONDS))
            for node in self._nodes:
                node.check_alive()
            self._watcher(self._share_done(), self._traffic)

    def _share_done(self) -> float:
        if self._traffic_start is None:
            return 0.0
        total = self._trial.warmup + self._trial.seconds + self._trial.patience
        return min((time.monotonic() - self._traffic_start) / total, 1.0)
