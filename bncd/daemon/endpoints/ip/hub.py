"""The end of an IP tunnel that has no next hop. Its far ends are its clients, and in a mesh the members."""

from __future__ import annotations

from collections.abc import Sequence
from ipaddress import ip_address

from bncd.daemon.endpoints.ip.addresses import AddressTable, FarEnd, Local, prefixes
from bncd.daemon.endpoints.ip.clients import Clients
from bncd.daemon.endpoints.ip.introductions import Subject
from bncd.daemon.endpoints.ip.multicast import Multicast
from bncd.daemon.endpoints.ip.packets import destination_of, is_link_local, is_unicast, source_of
from bncd.daemon.endpoints.ip.refusals import refuse_destinations, refuse_sources
from bncd.daemon.endpoints.port import Port, Problem
from bncd.protocol.config import Ending, IpAddress, IpNetwork, Prefix
from bncd.protocol.lane import Lane

MAX_KERNEL_ANSWERS = 1024  # each is kept until the next `tidy`


class Hub:
    def __init__(self, port: Port) -> None:
        self._port, self._mesh = port, port.mesh
        self._clients, self.multicast = Clients(port), Multicast(port)
        self._claims: dict[Prefix, Sequence[FarEnd]] = {}
        self._clashes: list[str] = []  # between a client and a member
        self._kernel_answers: dict[bytes, bool] = {}

    @property
    def problems(self) -> list[Problem]:
        return [Problem(text) for text in (*self._clients.clashes, *self._clashes)]

    def observe(self, local: Local, routes: Sequence[IpNetwork]) -> None:
        """Take this end's addresses and the tunnel's `route`, at the start and whenever they change."""
        self._local, self._routes = local, routes
        self._mesh.announce(self._port.tunnel, local.ending)
        self._reachable = prefixes((*local.networks, *routes))
        self._offered = prefixes(local.offers)
        # A routing daemon announces the addresses of all the host's interfaces.
        own = local.host_addresses if self._port.kernel_routes.is_used else local.addresses
        self._own = {address.packed for address in own}
        self._broadcasts = local.broadcasts
        self.multicast.observe(local)
        self._make_table()

    def send(self, destination: bytes, messages: list[bytes], lane: Lane, arrived: float) -> bool:
        """False if it is certain that nobody has the address."""
        if not is_unicast(destination) or destination in self._broadcasts:
            clients = sum(
                self._port.reply(flow, messages, arrived, lane) for flow in self._clients.introduced
            )
            if self._mesh.name:
                self.multicast.send(messages, arrived)
            elif not clients:
                self._port.drops.add_routine("no_client", len(messages))  # the kernel's own chatter, mostly
            return True
        match self._table()[destination] or self._by_kernel(destination):
            case [str(member), *_]:
                self._port.submit(messages, arrived, lane, to=member)
                return True
            case [int(flow), *_] if self._port.reply(flow, messages, arrived, lane):
                return True
        is_hub_alone = not (self._mesh.name or self._port.kernel_routes.is_used)
        if self._clients.seek(arrived) or (is_hub_alone and not self._port.flows()):
            self._port.drops.add("no_client", len(messages))
            return True
        self._explain(destination, arrived)
        return False

    def receive(self, flow: int, messages: list[bytes], now: float) -> list[bytes]:
        """Takes a client's packets, and returns those that are for the interface."""
        packets = self._clients.admit(flow, messages, now)
        table = self._table()
        taken = [packet for packet in packets if flow in table[source_of(packet)]]
        if len(taken) < len(packets):
            refused = [packet for packet in packets if flow not in table[source_of(packet)]]
            # It may just have restarted. If not, the clash is told by itself.
            is_routine = self._clients.has_lost_a_claim(flow)
            refuse_sources(self._port, refused, "a client", now, is_routine=is_routine)
        return taken

    def hear(self, flow: int, subject: Subject, ending: Ending, now: float) -> list[bytes]:
        """Takes what a client says of itself, and returns its packets that may now go to the interface."""
        held = self._clients.hear(flow, subject, ending, now)
        return self.receive(flow, held, now)

    def receive_from_member(self, member: str, packets: list[bytes], now: float) -> list[bytes]:
        """Returns those that are for the interface."""
        table, taken, foreign, astray = self._table(), [], [], []
        for packet in packets:
            source, destination = source_of(packet), destination_of(packet)
            if member not in table[source] and not self._is_routed_by_daemon(source):
                foreign.append(packet)
            elif destination in self._own or destination in self._offered:
                taken.append(packet)
            else:
                astray.append(packet)
        if foreign:
            # Its first packets may come ahead of its record.
            is_routine = bool(member) and self._mesh.name != "" and member not in self._mesh.members
            refuse_sources(self._port, foreign, member or "a sender", now, is_routine=is_routine)
        if astray:
            refuse_destinations(self._port, astray, member, now)
        return taken

    def receive_multicast(self, member: str, messages: list[bytes], now: float) -> list[bytes]:
        """Returns the packets that are for the interface."""
        return self.multicast.receive(member, messages, self._table(), now)

    def ways_to(self, destination: bytes) -> Sequence[FarEnd]:
        if destination in self._broadcasts or not is_unicast(destination):
            return ()
        return self._table()[destination] or self._by_kernel(destination)

    def admits(self, flow: int, packet: bytes, now: float) -> bool:
        """Whether `receive` would take a client's packet now. Unlike that, it holds none back for later."""
        if flow in self._table()[source_of(packet)]:
            return bool(self.receive(flow, [packet], now))
        self._clients.seek(now)
        return False

    def tidy(self, now: float) -> None:
        self._clients.tidy(now)
        self._kernel_answers.clear()

    def leave(self, _now: float) -> None:
        """Its far ends notice by themselves."""

    def _table(self) -> AddressTable:
        if self._mesh_version != self._mesh.version or self._client_claims is not self._clients.claims:
            self._make_table()
        return self._addresses

    def _make_table(self) -> None:
        self._mesh_version, self._client_claims = self._mesh.version, self._clients.claims
        of_members = self._mesh.claims(self._port.tunnel)
        for offer in self._local.offers:  # this node is next to it
            of_members.pop(offer, None)
        claims: dict[Prefix, Sequence[FarEnd]] = {**of_members, **self._client_claims}
        self._clashes = []
        for prefix in of_members.keys() & self._client_claims.keys():
            both: list[FarEnd] = [*self._client_claims[prefix], *of_members[prefix]]
            earlier = [far_end for far_end in self._claims.get(prefix, ()) if far_end in both]
            if isinstance(prefix, IpAddress):
                claims[prefix] = earlier
                self._clashes.append(f"a client and a member both use the address {prefix}")
            else:
                claims[prefix] = list(dict.fromkeys([*earlier, *both]))
        self._claims, self._addresses = claims, AddressTable(self._local, self._routes, claims)

    def _by_kernel(self, destination: bytes) -> list[FarEnd]:
        """With a routing daemon in place of the map, a member is sent to by its address."""
        if not self._port.kernel_routes.is_used or is_link_local(destination):
            return []
        if destination not in self._kernel_answers:
            if len(self._kernel_answers) >= MAX_KERNEL_ANSWERS:
                self._kernel_answers.clear()
            self._kernel_answers[destination] = self._port.kernel_routes.leads_to(ip_address(destination))
        return [str(ip_address(destination))] if self._kernel_answers[destination] else []

    def _is_routed_by_daemon(self, source: bytes) -> bool:
        """No map says whose the address is, so it is enough that replies would go to a member."""
        return source in self._reachable and not self._table()[source] and bool(self._by_kernel(source))

    def _explain(self, destination: bytes, now: float) -> None:
        address = ip_address(destination)
        elsewhere = (
            (name, tunnel)
            for name, record in self._mesh.members.items()
            for tunnel, ending in record.tunnels.items()
            if tunnel != self._port.tunnel and address in ending.addresses
        )
        if self._port.kernel_routes.is_used:
            text = (
                f"the kernel has no route to {address} but this interface; if a member has it, "
                "the routing daemon must put its routes in a table that this node's --fwmark selects"
            )
            self._port.warn("kernel", text, now)
        elif (claimants := self._table().claimants(destination)) and destination not in self._reachable:
            name = claimants[0] if isinstance(claimants[0], str) else "a client"
            text = f"{name} offers {address}, but this node's --route does not cover it"
            self._port.warn("offer", text, now)
        elif found := next(elsewhere, None):
            text = f"{found[0]} has {address} in its tunnel '{found[1]}'; use one name on both"
            self._port.warn("tunnel", text, now)
