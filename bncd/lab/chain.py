"""A line of nodes in virtual time, and numbered traffic that checks what it delivers."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from itertools import pairwise
from random import Random

from bncd.lab.host import Arrival, Host
from bncd.lab.network import Network
from bncd.lab.wire import WireModel
from bncd.protocol.config import KEY_BYTES, LinkConfig, NodeConfig, Rate, TunnelConfig
from bncd.protocol.context import FirstNumbers

TUNNEL = "default"
KEY = bytes(range(KEY_BYTES))
NUMBER_BYTES = 8
FILLER = Random(0).randbytes(1 << 17)


class Chain(Network):
    """Hosts n0, n1, ... carry one tunnel. Each link's settings match its model unless `link` is given."""

    def __init__(
        self,
        model: WireModel,
        hops: int = 4,
        seed: int = 1,
        *,
        link: LinkConfig | None = None,
        tunnel: TunnelConfig | None = None,
        first: FirstNumbers | None = None,
        now: float = 0.0,
    ) -> None:
        super().__init__(seed, now)
        link = link or LinkConfig((KEY,), Rate(model.rate), model.mtu)
        tunnel = tunnel or TunnelConfig()
        names = [f"n{index}" for index in range(hops + 1)]
        for name, following in pairwise(names):
            onward = replace(tunnel, next=following, starts=name == names[0])
            self.add_host(name, NodeConfig(link, {following: link}, {TUNNEL: onward}), first)
            self.connect(name, following, model)
        self.add_host(names[-1], NodeConfig(link, {}, {TUNNEL: tunnel}), first)
        self.line = list(self.hosts.values())
        self.forward = [self.ways[near, far] for near, far in pairwise(names)]
        self.back = [self.ways[far, near] for near, far in pairwise(names)]

    def start(self) -> None:
        for host in self.line:
            host.start()

    def traffic(self, *, echo: bool = False) -> Traffic:
        return Traffic(self, self.line[0], self.line[-1], echo=echo)


class Traffic:
    """Numbered messages from one host to another or, with `echo`, there and back."""

    def __init__(
        self, network: Network, source: Host, destination: Host, tunnel: str = TUNNEL, *, echo: bool = False
    ) -> None:
        self.sent: list[tuple[float, int]] = []  # the time and size of each
        self.arrived: dict[int, float] = {}
        self.corrupt = self.duplicates = self.reordered = 0
        self._network, self._source, self._tunnel = network, source, tunnel
        self._newest = -1
        self._tag = network.rng.randbytes(2)  # tells this traffic from others that end at the same host
        if echo:
            destination.on_delivery = lambda delivery: destination.reply(delivery.flow, delivery.message)
        end = source if echo else destination
        others = end.on_delivery
        end.on_delivery = lambda delivery: (self._take if delivery.message[:2] == self._tag else others)(
            delivery
        )

    def send(self, size: int) -> None:
        self.sent.append((self._network.now, size))
        self._source.submit(self._tunnel, self._message(len(self.sent) - 1))

    def offer(self, per_second: float, size: int, seconds: float) -> None:
        """Send evenly from now on, as the network runs."""
        self._offer_next(self._network.now, 0, round(per_second * seconds), 1 / per_second, size)

    def numbers(self, since: float = 0.0, until: float = float("inf")) -> list[int]:
        return [number for number, (moment, _) in enumerate(self.sent) if since <= moment < until]

    def loss(self, since: float = 0.0, until: float = float("inf")) -> float:
        numbers = self.numbers(since, until)
        return sum(number not in self.arrived for number in numbers) / len(numbers)

    def delay(self, quantile: float, since: float = 0.0, until: float = float("inf")) -> float:
        delays = sorted(
            self.arrived[n] - self.sent[n][0] for n in self.numbers(since, until) if n in self.arrived
        )
        return delays[min(int(quantile * len(delays)), len(delays) - 1)]

    def _offer_next(self, start: float, index: int, total: int, gap: float, size: int) -> None:
        self.send(size)
        if index + 1 < total:
            self._network.at(
                start + (index + 1) * gap, partial(self._offer_next, start, index + 1, total, gap, size)
            )

    def _message(self, number: int) -> bytes:
        start = number * 257 % 60_000
        head = self._tag + number.to_bytes(NUMBER_BYTES - len(self._tag))
        return head + FILLER[start : start + self.sent[number][1] - NUMBER_BYTES]

    def _take(self, delivery: Arrival) -> None:
        number = int.from_bytes(delivery.message[len(self._tag) : NUMBER_BYTES])
        if number >= len(self.sent) or delivery.message != self._message(number):
            self.corrupt += 1
        elif number in self.arrived:
            self.duplicates += 1
        else:
            self.arrived[number] = self._network.now
            self.reordered += number < self._newest
            self._newest = max(self._newest, number)
