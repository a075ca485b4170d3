"""Finds the node's own packets in its interface, where a route that was added by hand has sent them."""

from __future__ import annotations

from ipaddress import ip_address
from typing import NamedTuple

from bncd.daemon.endpoints.ip.packets import udp_ports
from bncd.daemon.endpoints.port import Port
from bncd.daemon.io.sockets import unmapped
from bncd.daemon.settings.schema import TunnelSettings


class _Peer(NamedTuple):
    ports: tuple[int, int]  # this node's, and the peer's
    is_next: bool  # of this very tunnel, so that the packet would go round for ever


class OwnPackets:
    def __init__(self, port: Port, tunnel: TunnelSettings, listen_port: int) -> None:
        self.suspects: dict[bytes, list[_Peer]] = {}  # by address
        self._port, self._tunnel, self._listen_port = port, tunnel, listen_port

    def review(self, now: float) -> None:
        """Another link may run through the tunnel on purpose, so it is a suspect only while it is down."""
        self.suspects = {}
        for way in self._port.link_addresses(now):
            remote, is_next = unmapped(way.route.remote), way.peer in self._tunnel.next
            address = ip_address(remote.host)
            is_inside = any(address in each.network for each in self._tunnel.tun_address)
            if is_next or not (way.is_up or is_inside):
                peer = _Peer((self._listen_port, remote.port), is_next)
                self.suspects.setdefault(address.packed, []).append(peer)

    def sift(self, destination: bytes, messages: list[bytes], now: float) -> list[bytes]:
        """Takes messages for a suspect, and returns those that may go on."""
        for peer in self.suspects[destination]:
            others = [message for message in messages if udp_ports(message) != peer.ports]
            if len(others) < len(messages):
                self._explain(destination, now)
                if peer.is_next:
                    self._port.drops.add("own_packet", len(messages) - len(others))
                    messages = others
        return messages

    def _explain(self, destination: bytes, now: float) -> None:
        peer = ip_address(destination)
        text = (
            f"a route sends this node's own packets for {peer} into {self._tunnel.tun}, where they loop; "
            "remove it, and give the network to --route, which keeps them out"
        )
        self._port.warn("own_packet", text, now)
