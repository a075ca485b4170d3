"""A feed to six screens on one channel, by plain multicast, and by bncd with and without group frames."""

import selectors
import statistics
import time
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import combinations

from bncd.lab import numbered
from bncd.lab.kernel.namespaces import RADIO
from bncd.lab.live.traffic import DATAGRAM_BYTES
from bncd.lab.machine import LOOPBACK
from bncd.lab.scenario import Link
from bncd.lab.wire import wifi
from tools.benchmark.routers import Mesh, Router
from tools.benchmark.uses import Case, compare
from tools.channels import MBIT

CAMERA, SCREENS = "a", "bcdefg"
ENTRANCE, EXIT, ALL_HOSTS = 5000, 5001, "224.0.0.1"
FEED_MBIT = (1.5, 3.0)
DRAINING_SECONDS = 1.5
ROOM = Case(CAMERA + SCREENS, [Link(*pair, wifi(24, 0.15)) for pair in combinations(CAMERA + SCREENS, 2)])


@dataclass
class Feed(Mesh):
    target = LOOPBACK, ENTRANCE

    def start(self, site, route):
        site.hosts[CAMERA].flags |= {"app_listen": f"{LOOPBACK}:{ENTRANCE}", "to": ",".join(SCREENS)}
        for name in SCREENS:
            site.hosts[name].flags["app_target"] = f"{LOOPBACK}:{EXIT}"
        super().start(site, route)


class Multicast(Router):
    target = ALL_HOSTS, EXIT

    def start(self, site, route):
        site.hosts[CAMERA].sh(f"ip route add {ALL_HOSTS} dev {RADIO}")


def room_feed(pace, only=()):
    programs = {"plain multicast": Multicast(), "bncd, unicast": Feed(("--broadcast=off",)), "bncd": Feed()}
    for mbit in FEED_MBIT:
        yield from compare({f"{mbit:g} Mbit/s": ROOM}, programs, partial(watch, mbit), pace, only)


def watch(mbit, site, _route, program, pace):
    """The figures are those of the screen that fares worst."""
    gap = DATAGRAM_BYTES / (mbit * MBIT)
    sent_at = []
    with ExitStack() as stack:
        camera = stack.enter_context(site.hosts[CAMERA].open_socket())
        screens = Screens([stack.enter_context(site.hosts[name].open_socket()) for name in SCREENS], sent_at)
        began, air_before = time.monotonic(), site.air.busy_seconds
        for number in range(round(pace.seconds / gap)):
            screens.listen_until(began + number * gap)
            sent_at.append(time.monotonic())
            camera.sendto(numbered.datagram(b"tv", number, DATAGRAM_BYTES), program.target)
        air = (site.air.busy_seconds - air_before) / pace.seconds
        screens.listen_until(time.monotonic() + DRAINING_SECONDS)
    quantiles = [statistics.quantiles(delays, n=100) for delays in screens.delays if len(delays) > 1]
    return {
        "loss": 1 - min(map(len, screens.delays)) / len(sent_at),
        "p50_ms": round(max((each[49] for each in quantiles), default=0) * 1000),
        "p99_ms": round(max((each[98] for each in quantiles), default=0) * 1000),
        "air": round(air, 3),
    }


class Screens:
    """Keeps the delay of each datagram that has reached a screen intact."""

    def __init__(self, sockets, sent_at):
        self.delays = [[] for _ in sockets]
        self._sent_at, self._selector = sent_at, selectors.SelectSelector()
        for screen, delays in zip(sockets, self.delays, strict=True):
            screen.bind(("", EXIT))
            self._selector.register(screen, selectors.EVENT_READ, (numbered.Checker(), delays))

    def listen_until(self, moment):
        while ready := self._selector.select(moment - time.monotonic()):
            for key, _ in ready:
                checker, delays = key.data
                number = checker.take(key.fileobj.recv(DATAGRAM_BYTES + 1), len(self._sent_at))
                if number is not None:
                    delays.append(time.monotonic() - self._sent_at[number])
