"""Counts and explains the IP packets that a far end had no right to send."""

from __future__ import annotations

from ipaddress import ip_address

from bncd.daemon.endpoints.ip.packets import destination_of, is_ip, is_link_local, is_unicast, source_of
from bncd.daemon.endpoints.port import Port


def refuse_sources(port: Port, packets: list[bytes], sender: str, now: float, *, is_routine: bool) -> None:
    for packet in packets:
        source = source_of(packet)
        if not is_ip(packet):
            port.drops.add("malformed")
        elif is_routine or is_link_local(source) or not is_unicast(source):  # a kernel's chatter
            port.drops.add_routine("wrong_source")
        else:
            port.drops.add("wrong_source")
            text = (
                f"{sender} sends packets from {ip_address(source)}, which is not its address here; "
                "a network behind a node needs --offer there, and a --route that covers it here"
            )
            port.warn("wrong_source", text, now)


def refuse_destinations(port: Port, packets: list[bytes], member: str, now: float) -> None:
    for packet in packets:
        if is_ip(packet):
            port.drops.add("wrong_destination")
            address = ip_address(destination_of(packet))
            text = (
                f"{member} sends packets for {address}, which this node neither has nor offers; "
                "add it to --offer here, or take it out of --route there"
            )
            port.warn("wrong_destination", text, now)
        else:
            port.drops.add("malformed")
