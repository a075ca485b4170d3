"""The endpoint behind --tun: each IP packet of a TUN interface is one message."""

from __future__ import annotations

import errno
import os
from collections import defaultdict
from collections.abc import Iterator
from functools import partial

from bncd.daemon.endpoints.endpoint import Endpoint, Kind
from bncd.daemon.endpoints.ip.hub import Hub
from bncd.daemon.endpoints.ip.members import Members
from bncd.daemon.endpoints.ip.mtu import fitting_mtu
from bncd.daemon.endpoints.ip.own_packets import OwnPackets
from bncd.daemon.endpoints.ip.packets import destination_of, lane_of, unreachable
from bncd.daemon.endpoints.ip.spoke import Spoke
from bncd.daemon.endpoints.port import Port
from bncd.daemon.io.backlog import MAX_PACKETS, Waiting
from bncd.daemon.io.tun import TunDevice
from bncd.daemon.io.udp import READ_BOUND
from bncd.daemon.settings.schema import TunnelSettings

MAX_PACKET_BYTES = 65_535  # in case the user raises the MTU
ERRORS_PER_SECOND = 1000  # as Linux limits its own ICMP messages

_Runs = dict[tuple[bytes, int], list[bytes]]  # by destination and lane


class TunEndpoint(Endpoint):
    """It borrows its device, which may outlive it and serve another tunnel."""

    kind = Kind.IP

    def __init__(
        self,
        port: Port,
        device: TunDevice,
        tunnel: TunnelSettings,
        listen_port: int,
        earlier: Endpoint | None,
        *,
        is_spoke: bool,
    ) -> None:
        """`earlier` is the tunnel's endpoint from before a reload. A spoke sends everything to one node."""
        super().__init__(port)
        self._device = device
        self._far_ends: Spoke | Hub
        if is_spoke:
            self._far_ends = Spoke(port, tunnel)
        elif isinstance(earlier, TunEndpoint) and isinstance(earlier._far_ends, Hub):
            self._far_ends = earlier._far_ends
            self._far_ends.reconfigure(tunnel)
        else:
            self._far_ends = Hub(port, tunnel)
        ends = self._far_ends
        self._forward = (Members(port, tunnel, ends) if isinstance(ends, Hub) else ends).send
        self._own_packets = OwnPackets(port, tunnel, listen_port)
        self._errors_left = ERRORS_PER_SECOND
        self._accepting = True
        self.resume()

    def deliver(self, flow: int, messages: list[bytes], now: float) -> None:
        self._write(self._far_ends.receive(flow, messages, now))

    def deliver_from_member(self, messages: list[bytes]) -> None:
        """A member is sent to by its address, so its packets teach the hub nothing."""
        self._write(messages)

    def pass_over(self, flow: int, now: float) -> None:
        """The flow carries files, so it has no use for IP packets."""
        if isinstance(self._far_ends, Hub):
            self._far_ends.pass_over(flow, now)

    def tidy(self, now: float) -> None:
        self._far_ends.tidy(now)
        self._own_packets.review(now)
        self._errors_left = ERRORS_PER_SECOND
        if mtu := self._device.own_mtu:
            self._device.change_mtu(fitting_mtu(mtu, self.port.easy_bytes()))

    def pause(self) -> None:
        self.port.loop.unwatch(self._device.descriptor)

    def resume(self) -> None:
        if self._accepting:
            self.port.watch(self._device.descriptor, self._read, None, self._read_backlog)

    def stop_accepting(self) -> None:
        self._accepting = False
        self.pause()

    def close(self) -> None:
        self.stop_accepting()

    def _write(self, messages: list[bytes]) -> None:
        for message in messages:
            try:
                os.write(self._device.descriptor, message[1:])
            except OSError as error:
                # The kernel refuses what is not IP, and everything while the interface is down or gone.
                self.port.drops.add("malformed" if error.errno == errno.EINVAL else "no_route")

    def _read(self, now: float) -> bool:
        runs, more = self._take()
        for (destination, lane), messages in runs.items():
            self._send(destination, lane, messages, now)
        return more

    def _read_backlog(self, since: float, _now: float) -> Iterator[Waiting]:
        """An interface does not say when a packet came, so each is taken to be as old as it can be."""
        for _ in range(MAX_PACKETS // READ_BOUND):
            runs, more = self._take()
            for (destination, lane), messages in runs.items():
                yield Waiting(since, len(messages), partial(self._send, destination, lane, messages))
            if not more:
                break

    def _take(self) -> tuple[_Runs, bool]:
        """Also says whether more may wait."""
        runs: _Runs = defaultdict(list)
        descriptor, prefix, more = self._device.descriptor, self.kind.value, False
        try:
            for _ in range(READ_BOUND):
                packet = os.read(descriptor, MAX_PACKET_BYTES)
                message = prefix + packet
                runs[destination_of(message), lane_of(packet)].append(message)
            more = True
        except BlockingIOError:
            pass
        except OSError:  # the interface has been removed, and will be made again
            self.pause()
        return runs, more

    def _send(
        self, destination: bytes, lane: int, messages: list[bytes], now: float, waited: float = 0.0
    ) -> None:
        if destination in self._own_packets.suspects:
            messages = self._own_packets.sift(destination, messages, now)
        if messages and not self._forward(destination, messages, lane, now - waited):
            self._refuse(messages)

    def _refuse(self, messages: list[bytes]) -> None:
        self.port.drops.add("no_owner", len(messages))
        errors = list(filter(None, map(unreachable, messages[: self._errors_left])))
        self._errors_left -= len(errors)
        self._write(errors)
