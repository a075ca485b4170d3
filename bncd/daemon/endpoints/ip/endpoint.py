"""The endpoint behind --tun: each IP packet of a TUN interface is one message."""

from __future__ import annotations

import errno
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from ipaddress import ip_address

from bncd.daemon.endpoints.endpoint import Endpoint, Kind
from bncd.daemon.endpoints.ip import introductions
from bncd.daemon.endpoints.ip.addresses import FarEnd, Local
from bncd.daemon.endpoints.ip.filter import Filter
from bncd.daemon.endpoints.ip.hub import Hub
from bncd.daemon.endpoints.ip.mtu import fitting_mtu
from bncd.daemon.endpoints.ip.own_packets import OwnPackets
from bncd.daemon.endpoints.ip.packets import Classifier, destination_of, is_for_a_lan, source_of, unreachable
from bncd.daemon.endpoints.ip.refusals import refuse_sources
from bncd.daemon.endpoints.ip.spoke import Spoke
from bncd.daemon.endpoints.ip.tcp import unbundle
from bncd.daemon.endpoints.port import Port, Problem
from bncd.daemon.io.backlog import MAX_PACKETS, Waiting
from bncd.daemon.io.clock import clock
from bncd.daemon.io.tun import TunDevice
from bncd.daemon.io.udp import READ_BOUND
from bncd.daemon.settings.schema import TunnelSettings
from bncd.protocol.config import Ending
from bncd.protocol.lane import FIRST_LANE, Lane
from bncd.protocol.status import Delivery

MAX_PACKET_BYTES = 65_535  # in case the user raises the MTU
ERRORS_PER_SECOND = 1000  # as Linux limits its own ICMP messages

_Runs = dict[tuple[bytes, Lane], list[bytes]]  # by destination and lane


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
        """`earlier` is the tunnel's endpoint from before a reload. A spoke sends everything to one node.

        Call `observe` before the packet loop gets a turn.
        """
        super().__init__(port)
        self.device, self._routes = device, tunnel.route
        kind = Spoke if is_spoke else Hub
        known = earlier._far_ends if isinstance(earlier, TunEndpoint) else None
        self._far_ends: Spoke | Hub = known if known and isinstance(known, kind) else kind(port)
        self._filter: Filter = earlier._filter if isinstance(earlier, TunEndpoint) else Filter(port)
        self._lane_of = Classifier().lane_of
        self._local: Local | None = None
        self._host_problems: list[Problem] = []
        self._own_packets = OwnPackets(port, tunnel, listen_port)
        self._errors_left = ERRORS_PER_SECOND
        self._accepting = True
        self._divert: Callable[[bytes, float], bool] | None = None
        self.resume()

    def observe(self, local: Local, problems: list[str], now: float) -> None:
        """Take the interface's state, and what is wrong with it."""
        if local != self._local:
            self._local = local
            self._far_ends.observe(local, self._routes)
            self._filter.observe(local.host_addresses, local.broadcasts)
        self._host_problems = [Problem(text, stops_data=not local.is_up) for text in problems]
        self.port.report([*self._host_problems, *self._far_ends.problems], now)

    def receive(self, delivery: Delivery, messages: list[bytes], now: float) -> None:
        flow, member = delivery.flow, delivery.origin
        if member is None:
            self._write(self.permitted(flow, self._far_ends.receive(flow, unbundle(messages), now), now))
        elif isinstance(self._far_ends, Hub):
            self._write(self._taken_from_member(self._far_ends, member, flow, unbundle(messages), now))
        else:  # it sends everything to one node, and takes only that one's replies
            self.port.drops.add("wrong_source", len(messages))

    def deliver_introductions(self, flow: int, messages: list[bytes], now: float) -> None:
        for message in messages:
            try:
                subject, ending = introductions.unpack(message)
            except ValueError:
                self.port.drops.add("malformed")
            else:
                if subject is introductions.Subject.INTRODUCTION:
                    ending = self._claimable(flow, ending)
                self._write(self.permitted(flow, self._far_ends.hear(flow, subject, ending, now), now))

    def deliver_multicast(self, member: str, messages: list[bytes], now: float) -> None:
        if isinstance(self._far_ends, Hub):
            self._write(self._far_ends.receive_multicast(member, messages, now))
        else:
            self.port.drops.add("wrong_source", len(messages))

    def permitted(self, flow: int, packets: list[bytes], now: float) -> list[bytes]:
        """Those that the mesh's rules let in. The sender of any other gets an ICMP error."""
        if not self.port.access.has_rules:
            return packets
        taken, refused = self._filter.sift(flow, packets, now)
        for error in self._errors(refused, is_prohibited=True):
            self._far_ends.send(destination_of(error), [error], FIRST_LANE, now)
            self.port.loop.wake()
        return taken

    def divert_to(self, divert: Callable[[bytes, float], bool]) -> None:
        """It is shown each packet from the interface first, and returns True for those that it takes."""
        self._divert = divert

    def ways_to(self, packet: bytes) -> Sequence[FarEnd]:
        """The far ends that lead to this packet's destination. It would go to the first."""
        return self._far_ends.ways_to(destination_of(self.kind + packet))

    def admits(self, delivery: Delivery, packet: bytes, now: float) -> bool:
        """Whether this packet would be taken from the sender of that delivery."""
        far_ends, flow, member, message = self._far_ends, delivery.flow, delivery.origin, self.kind + packet
        if member is None:
            return far_ends.admits(flow, message, now) and bool(self.permitted(flow, [message], now))
        return isinstance(far_ends, Hub) and bool(
            self._taken_from_member(far_ends, member, flow, [message], now)
        )

    def send_plain(self, packet: bytes, now: float) -> None:
        """Sends a packet that was diverted after all."""
        message = self.kind + packet
        self._send(destination_of(message), self._lane_of(message), [message], now)

    def tidy(self, now: float) -> None:
        self._far_ends.tidy(now)
        self.port.report([*self._host_problems, *self._far_ends.problems], now)
        self._own_packets.review(now)
        self._errors_left = ERRORS_PER_SECOND
        if mtu := self.device.own_mtu:
            self.device.change_mtu(fitting_mtu(mtu, self.port.easy_bytes()))

    def pause(self) -> None:
        self.port.loop.unwatch(self.device.descriptor)

    def resume(self) -> None:
        if self._accepting:
            self.port.watch(self.device.descriptor, self._read, None, self._read_backlog)

    def stop_accepting(self) -> None:
        self._accepting = False
        self.pause()
        self._far_ends.leave(clock())

    def close(self) -> None:
        self._accepting = False
        self.pause()
        if isinstance(self._far_ends, Hub):
            self._far_ends.multicast.pause()
        self.port.mesh.announce(self.port.tunnel, None)

    def _claimable(self, flow: int, ending: Ending) -> Ending:
        may_claim = partial(self.port.access.may_claim, flow)
        return Ending(tuple(filter(may_claim, ending.addresses)), tuple(filter(may_claim, ending.offers)))

    def _taken_from_member(
        self, hub: Hub, member: str, flow: int, packets: list[bytes], now: float
    ) -> list[bytes]:
        packets = hub.receive_from_member(member, packets, now)
        if self.port.kernel_routes.is_used and self.port.access.has_certificate:
            packets = self._certified(member, flow, packets, now)
        return self.permitted(flow, packets, now)

    def _certified(self, member: str, flow: int, packets: list[bytes], now: float) -> list[bytes]:
        """With no map, only a member's certificate tells from which addresses it may send."""
        sources = {source_of(packet) for packet in packets}
        false = {source for source in sources if not self.port.access.may_claim(flow, ip_address(source))}
        refused = [packet for packet in packets if source_of(packet) in false]
        refuse_sources(self.port, refused, member, now, is_routine=False)
        return [packet for packet in packets if source_of(packet) not in false]

    def _write(self, messages: list[bytes]) -> None:
        for message in messages:
            try:
                os.write(self.device.descriptor, message[1:])
            except OSError as error:
                # The kernel refuses what is not IP, and everything while the interface is down or gone.
                self.port.drops.add("malformed" if error.errno == errno.EINVAL else "no_route")

    def _read(self, now: float) -> bool:
        runs, more = self._take(now)
        for (destination, lane), messages in runs.items():
            self._send(destination, lane, messages, now)
        return more

    def _read_backlog(self, since: float, now: float) -> Iterator[Waiting]:
        """An interface does not say when a packet came, so each is taken to be as old as it can be."""
        for _ in range(MAX_PACKETS // READ_BOUND):
            runs, more = self._take(now)
            for (destination, lane), messages in runs.items():
                yield Waiting(since, len(messages), partial(self._send, destination, lane, messages))
            if not more:
                break

    def _take(self, now: float) -> tuple[_Runs, bool]:
        """Also says whether more may wait."""
        runs: _Runs = defaultdict(list)
        descriptor, prefix, more = self.device.descriptor, self.kind.value, False
        divert = self._divert
        try:
            for _ in range(READ_BOUND):
                packet = os.read(descriptor, MAX_PACKET_BYTES)
                if divert and divert(packet, now):
                    continue
                message = prefix + packet
                if is_for_a_lan(message):
                    self.port.drops.add_routine("not_carried")
                else:
                    runs[destination_of(message), self._lane_of(message)].append(message)
            more = True
        except BlockingIOError:
            pass
        except OSError:  # the interface has been removed, and will be made again
            self.pause()
        return runs, more

    def _send(
        self, destination: bytes, lane: Lane, messages: list[bytes], now: float, waited: float = 0.0
    ) -> None:
        if destination in self._own_packets.suspects:
            messages = self._own_packets.sift(destination, messages, now)
        if self.port.access.has_rules:
            self._filter.note_sent(messages, now)
        if messages and not self._far_ends.send(destination, messages, lane, now - waited):
            self._refuse(messages)

    def _refuse(self, messages: list[bytes]) -> None:
        self.port.drops.add("no_owner", len(messages))
        self._write(self._errors(messages))

    def _errors(self, messages: list[bytes], *, is_prohibited: bool = False) -> list[bytes]:
        wanted = messages[: self._errors_left]
        errors = [error for each in wanted if (error := unreachable(each, is_prohibited=is_prohibited))]
        self._errors_left -= len(errors)
        return errors
