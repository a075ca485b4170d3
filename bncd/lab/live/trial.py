"""One measurement: build a chain, offer it a steady load, and see what comes out."""

from __future__ import annotations

import os
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from bncd.lab.live import usage
from bncd.lab.live.carriers import Carrier, Place, rank_a_packet
from bncd.lab.live.emulator import TELLING_STALL
from bncd.lab.live.loopback import Loopback, free_port
from bncd.lab.live.traffic import DATAGRAM_BYTES, Traffic
from bncd.lab.machine import LabError
from bncd.lab.scenario import PERFECT, Flags, Scenario, chain
from bncd.lab.sizes import Sizes
from bncd.lab.wire import WireModel

START_TIMEOUT = 90.0  # a small board may have to start a dozen Pythons at once
STEP_SECONDS = 0.2  # how often progress is shown and the nodes are checked
# Shares of the time. A node that wakes late leaves its link idle, and on a full link never makes that up.
TELLING_WAIT, TELLING_CPU = 0.25, 0.8


class Outage(NamedTuple):
    """A link loses everything, both ways, and nobody is told."""

    link: int  # its place among the scenario's
    start: float  # from the first datagram
    seconds: float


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
    counts_rank: bool = False  # for bncd's throughput, which is final only after all the patience
    beside: tuple[WireModel, ...] = ()  # further links on each hop
    outages: tuple[Outage, ...] = ()

    def scenario(self) -> Scenario[Flags]:
        names = ["source", *(f"relay at hop {hop}" for hop in range(1, self.hops)), "destination"]
        if self.carrier and not self.emulated:
            return chain(names, [PERFECT])
        return chain(names, [self.link, *self.beside], self.back)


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
    longest_gap: float = 0.0  # between two arrivals
    fates: bytes = field(default=b"", repr=False)  # for each datagram offered, 1 if it came and 0 if not
    sizes: Sizes = field(default_factory=Sizes)
    sent: float = 0.0  # IP bytes a second that went forward, on all links together
    logs: str = ""  # of all the nodes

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
    """Raises LabError if a node fails."""
    with Loopback(trial.seed) as loopback:
        run = _Run(trial, watcher, loopback)
        run.start()
        return run.measure()


def _shares(before: list[float], after: list[float], seconds: float) -> list[float]:
    return [(later - earlier) / seconds for earlier, later in zip(before, after, strict=True)]


class _Run:
    def __init__(self, trial: Trial, watcher: Watcher, loopback: Loopback) -> None:
        self._trial, self._watcher, self._loopback = trial, watcher, loopback
        loopback.lay(trial.scenario())
        self._emulator, self._links = loopback.emulator, list(loopback.links.values())
        self._traffic = Traffic(self._emulator, trial.seed)
        self._places = [self._place_of(name) for name in loopback.hosts]
        self._nodes = list(loopback.hosts.values()) if trial.carrier else []
        self._entry = self._places[0].application if trial.carrier else self._places[0].next[0]
        self._traffic_start: float | None = None

    def start(self) -> None:
        carrier = self._trial.carrier
        if carrier is None:
            for place in self._places[1:]:
                self._loopback.skip(place.node.name, None if place.next else place.application)
            return
        for place in self._places:
            for command in carrier.commands(place, self._trial.link.rate):
                place.node.spawn(*command)
        self._await_ready(carrier)
        self._grant_grace(carrier.grace_seconds)
        if self._trial.relay_core is not None:
            self._isolate_relay(self._trial.relay_core)

    def measure(self) -> Outcome:
        trial, traffic = self._trial, self._traffic
        self._traffic_start = time.monotonic()
        self._loopback.start_capacities(self._traffic_start)
        self._schedule_outages(self._traffic_start)
        self._emulator.take_lateness()
        traffic.start(self._entry, trial.load * trial.link.rate, trial.warmup + trial.seconds)
        self._run(trial.warmup)
        first, cpu_before, waited_before = len(traffic.sent_at), self._cpu_seconds(), self._waiting_seconds()
        counts_before = self._forward_counts()
        self._run(trial.seconds)
        packets, overflows, sent = _shares(counts_before, self._forward_counts(), trial.seconds)
        cpu = _shares(cpu_before, self._cpu_seconds(), trial.seconds)
        waiting = _shares(waited_before, self._waiting_seconds(), trial.seconds)
        self._run(trial.patience, until=lambda: traffic.all_arrived and not trial.counts_rank)

        delays = sorted(delay for number, delay in traffic.delays.items() if number >= first)
        arrivals = sorted(traffic.sent_at[n] + delay for n, delay in traffic.delays.items() if n >= first)
        return Outcome(
            offered=len(traffic.sent_at) - first,
            delivered=len(delays),
            damaged=traffic.checker.damaged,
            duplicates=traffic.checker.duplicates,
            goodput=len(delays) * DATAGRAM_BYTES / (trial.link.rate * trial.seconds),
            median_delay=statistics.median(delays) if delays else None,
            p99_delay=delays[len(delays) * 99 // 100] if delays else None,
            cpu=cpu[:-1],
            memory=[sum(map(usage.peak_memory_bytes, pids)) for pids in self._pids()],
            emulator_cpu=cpu[-1],
            overflow=overflows / packets if packets else 0.0,
            stall=self._emulator.take_lateness(),
            waiting=min(max(waiting), 1.0),
            throughput=rank_a_packet(self._nodes[0], self._nodes[-1]) if trial.counts_rank else 0.0,
            longest_gap=max((later - earlier for earlier, later in pairwise(arrivals)), default=0.0),
            fates=bytes(number in traffic.delays for number in range(first, len(traffic.sent_at))),
            sizes=trial.carrier.sizes(self._nodes[0]) if trial.carrier else Sizes(),
            sent=sent,
            logs=self._loopback.logs(),
        )

    def _place_of(self, name: str) -> Place:
        onward = [port for (near, _), port in self._loopback.ports.items() if near == name]
        application = free_port() if onward else self._traffic.port
        return Place(self._loopback.hosts[name], onward, application, is_source=name == "source")

    def _schedule_outages(self, start: float) -> None:
        for outage in self._trial.outages:
            link, begins = self._links[outage.link], start + outage.start
            for wire in link.forward, link.back:
                self._emulator.call_at(begins, partial(wire.change, replace(wire.model, mtu=0)))
                self._emulator.call_at(begins + outage.seconds, partial(wire.change, wire.model))

    def _forward_counts(self) -> list[float]:
        """Packets sent, packets refused, and bytes sent."""
        return [
            sum(link.forward_packets for link in self._links),
            sum(link.forward.overflows for link in self._links),
            sum(link.forward_bytes for link in self._links),
        ]

    def _await_ready(self, carrier: Carrier) -> None:
        deadline = time.monotonic() + START_TIMEOUT
        for place in self._places:
            while not carrier.is_ready(place):
                if time.monotonic() > deadline:
                    raise LabError(f"the {place.node.name} was not ready after {START_TIMEOUT:.0f} s")
                self._run(STEP_SECONDS)

    def _grant_grace(self, seconds: float) -> None:
        for link in self._links:
            link.bypassed = True
        self._run(seconds)
        for link in self._links:
            link.bypassed = False

    def _isolate_relay(self, core: int) -> None:
        all_cores = os.sched_getaffinity(0)
        self._loopback.callback(os.sched_setaffinity, 0, all_cores)
        os.sched_setaffinity(0, all_cores - {core})
        for index, node in enumerate(self._nodes):
            usage.pin(node, {core} if index == 1 else all_cores - {core})

    def _pids(self) -> list[list[int]]:
        return [[process.pid for process in node.processes] for node in self._nodes]

    def _cpu_seconds(self) -> list[float]:
        return [*(sum(map(usage.cpu_seconds, pids)) for pids in self._pids()), time.process_time()]

    def _waiting_seconds(self) -> list[float]:
        return [max(map(usage.waiting_seconds, pids)) for pids in [*self._pids(), [os.getpid()]]]

    def _run(self, seconds: float, until: Callable[[], bool] = lambda: False) -> None:
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0 and not until():
            self._emulator.run_for(min(left, STEP_SECONDS))
            for node in self._nodes:
                node.check_alive(*node.processes)
            self._watcher(self._share_done(), self._traffic)

    def _share_done(self) -> float:
        if self._traffic_start is None:
            return 0.0
        total = self._trial.warmup + self._trial.seconds + self._trial.patience
        return min((time.monotonic() - self._traffic_start) / total, 1.0)
