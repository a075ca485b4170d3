"""One scenario runs in virtual time, on loopback and in namespaces."""

import select
import socket
import time
from contextlib import ExitStack, suppress
from dataclasses import replace

import pytest

from bncd.channel import Channel
from bncd.lab.chain import Traffic
from bncd.lab.kernel.namespaces import Namespaces
from bncd.lab.live.loopback import Loopback, free_port
from bncd.lab.machine import LOOPBACK, wait_until
from bncd.lab.network import Network
from bncd.lab.scenario import Link, Scenario
from bncd.lab.wire import Policer, WireModel, wifi
from tests.daemon.namespaces import skip_without

LOSSY = WireModel(Channel.independent(0.15), rate=500_000, delay=0.005, queue_packets=200)
BARE_DATAGRAMS = 100  # sent over a link with no node to repair them


def farm(entrance, sink):
    """The links point at the relay, so one of them is used from its far end."""
    nodes = {
        "gate": {"app_listen": f"{LOOPBACK}:{entrance}", "next": "shed", "latency": "5s"},
        "shed": {"next": "office"},
        "office": {"app_target": f"{LOOPBACK}:{sink}"},
    }
    return Scenario(nodes, [Link("gate", "shed", LOSSY), Link("office", "shed", LOSSY)])


def assert_carries_over_lossy_links(fleet, entrance, sink, relay_port):
    fleet.start()
    assert {each.parent.name for each in fleet.folder.glob("state/*/bncd")} == fleet.hosts.keys()
    with fleet.hosts["gate"].open_socket() as client, fleet.hosts["office"].open_socket() as server:
        server.bind((LOOPBACK, sink))

        def has_arrived():
            client.sendto(b"hello", (LOOPBACK, entrance))
            with suppress(BlockingIOError):
                return server.recv(100, socket.MSG_DONTWAIT) == b"hello"

        wait_until(has_arrived, "a datagram")

    for name in "gate", "shed":
        fleet.hosts[name].kill()
    host, _, port = fleet.hosts["gate"].addresses["shed"].partition(":")
    with fleet.hosts["gate"].open_socket() as client, fleet.hosts["shed"].open_socket() as server:
        server.bind((host, relay_port))
        for _ in range(BARE_DATAGRAMS):
            client.sendto(b"bare", (host, int(port or relay_port)))
        arrived = []
        while select.select([server], [], [], 0.5)[0]:
            arrived.append(server.recv(100))
    assert 0 < arrived.count(b"bare") < BARE_DATAGRAMS


def test_in_virtual_time():
    network = Network(seed=1)
    network.lay(farm(5000, 5001))
    network.start()
    traffic = Traffic(network, network.hosts["gate"], network.hosts["office"])
    network.run(2)
    traffic.offer(50, 100, seconds=1)
    network.run(6)
    assert traffic.loss() == 0


@pytest.mark.slow
def test_on_loopback():
    ports = free_port(), free_port()
    with Loopback() as fleet:
        fleet.lay(farm(*ports))
        fleet.serve()
        assert_carries_over_lossy_links(fleet, *ports, fleet.hosts["shed"].port)


@pytest.mark.slow
def test_in_namespaces():
    skip_without("tc", "nft")
    with Namespaces() as fleet:
        fleet.lay(farm(5000, 5001))
        assert_carries_over_lossy_links(fleet, 5000, 5001, 4256)


def test_an_emulated_cable_between_hosts_delays_without_netem():
    skip_without()
    with Namespaces(emulates_cables=True) as fleet:
        fleet.lay(Scenario({"a": {}, "b": {}}, [Link("a", "b", WireModel(Channel.independent(0), 1e6, 0.1))]))
        with fleet.hosts["a"].open_socket() as client, fleet.hosts["b"].open_socket() as server:
            server.bind(("", 5000))
            server.settimeout(30)
            began = time.monotonic()
            client.sendto(b"hello", (fleet.hosts["a"].addresses["b"], 5000))
            assert server.recv(100) == b"hello"
            assert time.monotonic() - began >= 0.3  # ARP there and back, and then the datagram


def test_hosts_share_one_wifi_channel_and_hear_only_their_neighbours():
    skip_without()
    links = [Link("a", "b", wifi(loss=0)), Link("a", "c", wifi(loss=0)), Link("c", "d", wifi(loss=0))]
    with Namespaces() as fleet, ExitStack() as stack:
        fleet.lay(Scenario({name: {} for name in "abcd"}, links))
        a, b, c, d = (stack.enter_context(host.open_socket()) for host in fleet.hosts.values())
        for each in a, b, c, d:
            each.bind(("", 5000))
            each.settimeout(30)
        a.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
        a.sendto(bytes(1400), ("10.243.0.255", 5000))
        assert b.recv(2000) == c.recv(2000) == bytes(1400)
        assert fleet.air.station("a").busy_seconds > 1400 / fleet.air.basic_rate
        a.sendto(b"for b", (fleet.hosts["a"].addresses["b"], 5000))
        assert b.recv(2000) == b"for b"
        c.sendto(b"for d", (fleet.hosts["c"].addresses["d"], 5000))
        assert d.recv(2000) == b"for d"
        assert not select.select([b, c, d], [], [], 0)[0]


def test_what_the_kernel_cannot_do_is_refused_and_not_left_out():
    skip_without()
    with Namespaces() as fleet:
        with pytest.raises(ValueError, match="in both directions or in neither"):
            fleet.lay(Scenario({"c": {}, "d": {}}, [Link("c", "d", LOSSY, wifi())]))
        with pytest.raises(ValueError, match="have only a channel"):
            fleet.lay(Scenario({"a": {}, "b": {}}, [Link("a", "b", replace(LOSSY, policer=Policer(1000)))]))
