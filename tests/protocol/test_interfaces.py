"""Two interfaces that lead to one address are two links at both ends, whoever calls first."""

import pytest

from bncd.lab.chain import KEY
from bncd.lab.network import Network
from bncd.lab.wire import WireModel
from bncd.protocol.config import LinkConfig, NodeConfig, Route
from tests.protocol.rig import CLEAN, HARSH, RATE

MODEMS = ("wwan0", "wwan1")


class Modems(Network):
    """To the server, each of the van's interfaces is an address."""

    def __init__(self, seed, channel, named_at_server):
        super().__init__(seed)
        link = LinkConfig((KEY,))
        self.server = self.add_host("server", NodeConfig(link, dict.fromkeys(named_at_server, link)))
        bound = {name: LinkConfig((KEY,), interface=name) for name in MODEMS}
        self.van = self.add_host("van", NodeConfig(link, bound))
        for name in MODEMS:
            self.connect(name, "server", WireModel(channel, RATE, self.rng.uniform(0.005, 0.08)))

    def start_van(self):
        self.van.start()
        for name in MODEMS:
            self.van.node.locate(name, Route(("server", self.server.port)), self.now)
        self.van.poll()

    def send(self, sender, packet, route):
        if sender is self.van:
            way, receiver = self.ways[route.interface, "server"], self.server
            origin = Route((route.interface, sender.port))
            if route.remote[0] != "server":  # a host first looks for each peer under its own name
                return
        else:
            way, receiver = self.ways["server", route.remote[0]], self.van
            origin = Route(("server", sender.port), interface=route.remote[0])
        way.carry(packet, 28, self.now, lambda at, copy: self.at(at, lambda: receiver.receive(copy, origin)))


def heard(host):
    return sorted(link.address for link in host.status().links if link.silent_seconds < 4)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    ("channel", "named_at_server"), [(CLEAN, MODEMS[:1]), (HARSH, MODEMS[:1]), (CLEAN, MODEMS)]
)
def test_each_interface_gets_a_link_of_its_own(channel, named_at_server, seed):
    """A server that knows one of the addresses may at first take the other for the same link."""
    network = Modems(seed, channel, named_at_server)
    network.server.start()
    network.run(network.rng.uniform(0, 0.3))
    network.start_van()
    network.run(7)
    assert heard(network.van) == ["server:4256"] * 2
    assert heard(network.server) == ["wwan0:4256", "wwan1:4256"]
