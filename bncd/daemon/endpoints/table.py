"""Holds the endpoints of all tunnels, and hands each delivered message to the one of its kind."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Mapping

from bncd.daemon.endpoints.assembly import Recipe, recipes
from bncd.daemon.endpoints.endpoint import Endpoint, Port, StartError
from bncd.daemon.io.loop import Pump
from bncd.daemon.settings.schema import TunnelSettings
from bncd.protocol.node import Node
from bncd.protocol.status import Delivery

log = logging.getLogger("bncd")

Order = tuple[str, Recipe]  # a tunnel's name, and an endpoint that it wants


class Switchboard:
    def __init__(self, node: Node, pump: Pump) -> None:
        self.ports: dict[str, Port] = {}
        self._node, self._pump = node, pump
        self._endpoints: dict[tuple[str, int], Endpoint] = {}  # by tunnel and kind
        self._built: dict[Order, Endpoint] = {}

    def __iter__(self) -> Iterator[Endpoint]:
        return iter(self._endpoints.values())

    def deliver(self, delivery: Delivery, now: float) -> None:
        for message in delivery.messages:
            if endpoint := self._endpoints.get((delivery.tunnel, message[0])):
                endpoint.deliver(delivery.flow, message, now)
            elif port := self.ports.get(delivery.tunnel):
                port.drops["no_endpoint"] += 1

    def attach(self, endpoint: Endpoint) -> None:
        self._endpoints[endpoint.port.tunnel, endpoint.kind] = endpoint
        if type(endpoint).feed is not Endpoint.feed:  # spare the packet loop a call that does nothing
            self._pump.feeders.append(endpoint.feed)

    def _detach(self, endpoint: Endpoint) -> None:
        del self._endpoints[endpoint.port.tunnel, endpoint.kind]
        self._pump.feeders = [feed for feed in self._pump.feeders if feed != endpoint.feed]
        endpoint.close()

    def arrange(self, tunnels: Mapping[str, TunnelSettings]) -> None:
        """Leaves unchanged endpoints alone. On StartError, the old arrangement is back in force."""
        wanted = [(name, recipe) for name, tunnel in tunnels.items() for recipe in recipes(tunnel)]
        added = [order for order in wanted if order not in self._built]
        removed = [order for order in self._built if order not in wanted]
        old_ports = self.ports
        self.ports = {name: old_ports.get(name) or Port(name, self._node, self._pump) for name in tunnels}

        self._dismantle(removed)  # first, since a new endpoint may want an old one's port
        try:
            for order in added:
                self._build(order)
        except StartError:
            self._dismantle(order for order in added if order in self._built)
            self.ports = old_ports
            self._restore(removed)
            raise

    def _build(self, order: Order) -> None:
        name, recipe = order
        self._built[order] = recipe.make(self.ports[name], *recipe.arguments)
        self.attach(self._built[order])

    def _dismantle(self, orders: Iterable[Order]) -> None:
        for order in orders:
            self._detach(self._built.pop(order))

    def _restore(self, orders: Iterable[Order]) -> None:
        for order in orders:
            try:
                self._build(order)
            except StartError as error:
                log.warning("tunnel %s: %s", order[0], error)

    def close(self) -> None:
        for endpoint in list(self):
            self._detach(endpoint)
        self._built.clear()
