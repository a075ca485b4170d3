"""The end of an IP tunnel that has no next hop: each packet goes to the client that has its address.

A client is the flow of one source. The hub learns its addresses from its introduction and, as a switch does,
from the packets that it sends. A packet for an unknown address goes to the clients that have not introduced
themselves, with a question that makes them do so. Those of 0.1.0 never do.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from ipaddress import ip_address

from bncd.daemon.endpoints.ip import introductions
from bncd.daemon.endpoints.ip.addresses import AddressTable
from bncd.daemon.endpoints.ip.packets import destination_of, is_link_local, is_unicast, source_of
from bncd.daemon.endpoints.port import Port
from bncd.daemon.settings.schema import TunnelSettings
from bncd.protocol.config import MAX_LATENCY, Ending

MAX_LEARNT = 256  # addresses behind one client; the oldest makes room
MAX_GUESSES = 1024
GUESS_SECONDS = 5.0  # within which a client that forwards would have sent a wrong guess back
QUESTION_SECONDS = 1.0
QUESTIONS = 3  # to a client that sends IP but has not introduced itself
# A new flow shows within the first whether it sends files. By the second, one that it replaced is forgotten.
NEWCOMER_SECONDS = (0.9, 3 * MAX_LATENCY)
LATE_SECONDS = 5.0  # a replaced flow may still deliver for a while; if it goes on longer, it is alive


@dataclass(eq=False)
class _Client:
    flow: int
    since: float
    ending: Ending | None = None  # its introduction
    learnt: dict[bytes, None] = field(default_factory=dict)  # the oldest first
    spoke_at: float = -math.inf
    replaced_at: float = math.inf
    asked_at: float = -math.inf
    questions: int = 0
    sends_files: bool = False

    @property
    def has_spoken(self) -> bool:
        return self.spoke_at > -math.inf

    def claims(self, address: bytes) -> bool:
        return self.ending is not None and any(each.packed == address for each in self.ending.addresses)


class Hub:
    def __init__(self, port: Port, tunnel: TunnelSettings) -> None:
        self._port = port
        self._clients: dict[int, _Client] = {}
        self._hosts: dict[bytes, _Client] = {}
        self._newcomers: list[_Client] = []  # with no address yet, so each may be an old client, restarted
        self._guesses: dict[bytes, float] = {}  # when a packet was sent on a guess, by both its addresses
        self.reconfigure(tunnel)

    def reconfigure(self, tunnel: TunnelSettings) -> None:
        self._routes = tunnel.route
        self._broadcasts = {
            address.network.broadcast_address.packed
            for address in tunnel.tun_address
            if address.version == 4 and address.network.num_addresses > 2
        }
        self._list_offers()

    def send(
        self, destination: bytes, messages: list[bytes], lane: int, arrived: float, *, is_alone: bool = True
    ) -> bool:
        """False if it is certain that nobody has the address. In a mesh, the hub is not alone."""
        owner = self._hosts.get(destination) or self._offers.owner_of(destination)
        if owner and self._port.reply(owner.flow, messages, arrived, lane):
            if self._newcomers:
                successors = [each for each in self._newcomers if each.since > owner.spoke_at]
                self._guess(successors, messages, lane, arrived)
            return True

        clients = [each for each in self._live_clients(arrived) if not each.sends_files]
        if not is_unicast(destination) or destination in self._broadcasts:
            listeners = [each for each in clients if each.has_spoken] or clients
            if not self._reply(listeners, messages, lane, arrived):
                self._port.drops.add_routine("no_client", len(messages))  # the kernel's own chatter, mostly
            return True
        strangers = [each for each in clients if each.ending is None]
        # With one client the tunnel is a plain wire, and carries whatever is routed into it.
        is_wire = (
            is_alone and len(clients) - len(strangers) == 1 and self._offers.offerer_of(destination) is None
        )
        if self._guess(clients if is_wire else strangers, messages, lane, arrived):
            return True
        if clients or not is_alone:
            return False
        self._port.drops.add("no_client", len(messages))
        return True

    def knows(self, address: bytes) -> bool:
        return address in self._hosts or self._offers.owner_of(address) is not None

    def receive(self, flow: int, messages: list[bytes], now: float) -> list[bytes]:
        """Returns the messages that are for the interface."""
        client, hosts = self._client(flow, now), self._hosts
        client.spoke_at = now
        return [
            each
            for each in messages
            if hosts.get(source_of(each)) is client or self._learn(client, each, now)
        ]

    def pass_over(self, flow: int, now: float) -> None:
        """The flow is that of `bncd send`, which has no interface."""
        self._client(flow, now).sends_files = True

    def tidy(self, now: float) -> None:
        live = self._live_clients(now)
        for gone in self._clients.keys() - {client.flow for client in live}:
            self._disown(self._clients.pop(gone))
        self._guesses = {pair: at for pair, at in self._guesses.items() if now - at < GUESS_SECONDS}

        strangers = [each for each in live if each.ending is None and not each.sends_files]
        self._newcomers = [
            each
            for each in strangers
            if NEWCOMER_SECONDS[0] < now - each.since < NEWCOMER_SECONDS[1]
            and all(map(is_link_local, each.learnt))
        ]
        for client in strangers:
            if client.has_spoken and client.questions < QUESTIONS:
                self._ask(client, now)
                self._port.loop.wake()

    # Sending

    def _live_clients(self, now: float) -> list[_Client]:
        return [self._client(flow, now) for flow in self._port.flows()]

    def _client(self, flow: int, now: float) -> _Client:
        if flow not in self._clients:
            self._clients[flow] = _Client(flow, now)
        return self._clients[flow]

    def _reply(self, clients: Iterable[_Client], messages: list[bytes], lane: int, arrived: float) -> int:
        """Returns how many of them are still there."""
        return sum(self._port.reply(client.flow, messages, arrived, lane) for client in clients)

    def _guess(self, clients: list[_Client], messages: list[bytes], lane: int, arrived: float) -> int:
        for client in clients:
            if client.ending is None:
                self._ask(client, arrived)
        if clients and len(self._guesses) < MAX_GUESSES:
            self._guesses |= {source_of(each) + destination_of(each): arrived for each in messages}
        return self._reply(clients, messages, lane, arrived)

    def _ask(self, client: _Client, now: float) -> None:
        if now - client.asked_at >= QUESTION_SECONDS:
            client.asked_at = now
            client.questions += 1
            self._port.reply(client.flow, [introductions.QUESTION], now)

    # Learning

    def _learn(self, client: _Client, message: bytes, now: float) -> bool:
        """Take a message from an address not known as this client's. True if it is to be delivered."""
        if introductions.is_introduction(message):
            self._hear_introduction(client, message, now)
            return False
        address = source_of(message)
        if address + destination_of(message) in self._guesses:  # it has been routed back, and would go round
            self._port.drops.add_routine("no_owner")
            return False
        owner = self._hosts.get(address)
        is_borrowed = owner and owner.claims(address) and client.ending
        if len(address) in (4, 16) and is_unicast(address) and not is_borrowed:
            self._take(client, address, now)
            client.learnt[address] = None
            if len(client.learnt) > MAX_LEARNT:
                oldest = next(iter(client.learnt))
                del client.learnt[oldest], self._hosts[oldest]
        return True

    def _hear_introduction(self, client: _Client, message: bytes, now: float) -> None:
        try:
            ending = introductions.unpack(message)
        except ValueError:
            self._port.drops.add("malformed")
            return
        if ending != client.ending:
            self._disown(client)
            for address in ending.addresses:
                self._take(client, address.packed, now)
            client.ending = ending
            self._list_offers()

    def _take(self, client: _Client, address: bytes, now: float) -> None:
        """The address moves to the client. Its former owner has most likely restarted as that client."""
        owner = self._hosts.get(address)
        if owner and owner is not client:
            if now - client.replaced_at > LATE_SECONDS:
                text = f"two clients use the address {ip_address(address)}; give each its own --tun-address"
                self._port.warn("clash", text, now)
            owner.replaced_at = min(owner.replaced_at, now)
            self._disown(owner)
        self._hosts[address] = client
        if not is_link_local(address) and client in self._newcomers:
            self._newcomers.remove(client)

    def _disown(self, client: _Client) -> None:
        claimed = [each.packed for each in client.ending.addresses] if client.ending else []
        for address in (*claimed, *client.learnt):
            self._hosts.pop(address, None)
        client.learnt.clear()
        if client.ending:
            client.ending = None
            self._list_offers()

    def _list_offers(self) -> None:
        """The newest client comes first, as it does for a host's address."""
        claims = [(client, client.ending) for client in reversed(self._clients.values()) if client.ending]
        self._offers = AddressTable(claims, self._routes)
