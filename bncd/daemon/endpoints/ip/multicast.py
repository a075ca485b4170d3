"""Multicast and broadcast between the members' interfaces: which packets cross, and which are let in."""

from __future__ import annotations

from bncd.daemon.endpoints.ip.addresses import AddressTable, Local, prefixes
from bncd.daemon.endpoints.ip.packets import destination_of, is_ip, is_multicast, manages_a_link, source_of
from bncd.daemon.endpoints.port import Port
from bncd.multicast.forwarder import Loss


class Multicast:
    """Members may differ in their networks and IP versions, so no packet that one turns away is a failure."""

    def __init__(self, port: Port) -> None:
        self._port, self._forwarder = port, port.new_forwarder(self._count)
        self.observe(Local())

    def observe(self, local: Local) -> None:
        self._own = {address.packed for address in local.addresses}
        self._offered, self._broadcasts = prefixes(local.offers), local.broadcasts

    def send(self, packets: list[bytes], now: float) -> None:
        carried = []
        for packet in packets:
            if manages_a_link(packet):
                self._port.drops.add_routine("not_carried")
            elif source_of(packet) in self._own or source_of(packet) in self._offered:
                carried.append(packet)
            else:  # every member would refuse it
                self._port.drops.add_routine("wrong_source")
        if carried:
            self._forwarder.send(carried, now)

    def receive(self, member: str, messages: list[bytes], table: AddressTable, now: float) -> list[bytes]:
        """Passes them on along the tree, and returns the packets that are for the interface."""
        taken = []
        for origin, packet in self._forwarder.receive(member, messages, now):
            if reason := self._objection(origin, packet, table):
                self._port.drops.add_routine(reason)
            else:
                taken.append(packet)
        return taken

    def pause(self) -> None:
        self._forwarder.pause()

    def _objection(self, origin: str, packet: bytes, table: AddressTable) -> str | None:
        if not is_ip(packet):
            return "malformed"
        if origin not in table[source_of(packet)]:
            return "wrong_source"
        if not (is_multicast(destination_of(packet)) or destination_of(packet) in self._broadcasts):
            return "wrong_destination"
        return "not_carried" if manages_a_link(packet) else None

    def _count(self, loss: Loss, member: str, now: float) -> None:
        self._port.drops.add_routine(loss)
        if loss is Loss.RATE:
            text = (
                f"{member} sends more multicast or broadcast than its share, so some is dropped; "
                "for a feed to many, use --to"
            )
            self._port.warn(loss, text, now)
