"""The endpoint behind --tun: each IP packet of a TUN interface is one message."""

from __future__ import annotations

import errno
import os
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

from bncd.daemon.endpoints.endpoint import Endpoint, Kind
from bncd.daemon.endpoints.ip import fitting_mtu, lane_of
from bncd.daemon.endpoints.port import Port
from bncd.daemon.errors import StartError
from bncd.daemon.io.backlog import MAX_PACKETS, Waiting
from bncd.daemon.io.tun import TunDevice
from bncd.daemon.io.udp import READ_BOUND

MAX_PACKET_BYTES = 65_535  # in case the user raises the MTU


class TunEndpoint(Endpoint):
    """It borrows its device, which may outlive it and serve another tunnel."""

    kind = Kind.IP

    def __init__(self, port: Port, device: TunDevice, starts: bool) -> None:
        super().__init__(port)
        self._device, self._starts = device, starts
        self._failure: StartError | None = None
        port.watch(device.descriptor, self._read, None, self._read_backlog)

    def deliver(self, flow: int, messages: list[bytes], now: float) -> None:
        for message in messages:
            try:
                os.write(self._device.descriptor, message[1:])
            except OSError as error:
                # The kernel refuses what is not IP, and everything while the interface is down.
                self.port.drops.add("malformed" if error.errno == errno.EINVAL else "no_route")

    def tidy(self, now: float) -> None:
        if self._failure is not None:
            raise self._failure
        if mtu := self._device.own_mtu:
            self._device.change_mtu(fitting_mtu(mtu, self.port.easy_bytes()))

    def stop_accepting(self) -> None:
        self.port.loop.unwatch(self._device.descriptor)

    def close(self) -> None:
        self.stop_accepting()

    def _read(self, now: float) -> bool:
        lanes, more = self._take()
        for lane, messages in lanes.items():
            self._send(messages, lane, now)
        return more

    def _read_backlog(self, since: float, _now: float) -> Iterator[Waiting]:
        """An interface does not say when a packet came, so each is taken to be as old as it can be."""
        for _ in range(MAX_PACKETS // READ_BOUND):
            lanes, more = self._take()
            for lane, messages in lanes.items():
                yield Waiting(since, len(messages), partial(self._send, messages, lane))
            if not more:
                break

    def _take(self) -> tuple[dict[int, list[bytes]], bool]:
        """Messages by lane, and whether more may wait."""
        lanes: defaultdict[int, list[bytes]] = defaultdict(list)
        descriptor, prefix, more = self._device.descriptor, self.kind.value, False
        try:
            for _ in range(READ_BOUND):
                packet = os.read(descriptor, MAX_PACKET_BYTES)
                lanes[lane_of(packet)].append(prefix + packet)
            more = True
        except BlockingIOError:
            pass
        except OSError:
            self._failure = StartError(f"the interface {self._device.name} was removed")
            self.stop_accepting()
        return lanes, more

    def _send(self, messages: list[bytes], lane: int, now: float, waited: float = 0.0) -> None:
        if self._starts:
            self.port.submit(messages, now - waited, lane)
        elif not ((flows := self.port.flows()) and self.port.reply(flows[0], messages, now - waited, lane)):
            self.port.drops.add("no_client", len(messages))
