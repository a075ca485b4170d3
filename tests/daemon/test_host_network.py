"""What the host's network does to a link: lost ARP, a blocked pair of ports, a route that moves."""

import sys
from pathlib import Path

import pytest

from bncd.lab.machine import Machine
from tests.daemon.harness import eventually
from tests.daemon.namespaces import FarHost, isolated, output, sh

NFTABLES = "nft add table inet test; nft add table arp test"


def drop(family, match, host=None):
    """As they arrive, since a drop on the way out would tell the sender."""
    chain = f"chain arriving {{ type filter hook input priority filter; {match} drop; }}"
    (host or Machine()).output("nft", f"table {family} test {{ {chain}; }}")


@isolated(needs=f"{FarHost.NEEDS}; {NFTABLES}")
@pytest.mark.slow
def test_a_peer_that_is_heard_needs_no_arp_and_a_silent_one_is_not_confirmed(bench):
    far = FarHost(bench)
    far.join("radio", 1)
    for name, value in (("base_reachable_time_ms", 1000), ("delay_first_probe_time", 2)):
        Path(f"/proc/sys/net/ipv4/neigh/radio/{name}").write_text(str(value))
    path, (source, destination) = far.chain(bench, "10.1.0.2")
    bench.start(source, destination)
    path.flows()

    def state():
        return output("ip neighbour show 10.1.0.2").split()[-1]

    drop("arp", "iifname radio")
    sh("ip neighbour change 10.1.0.2 dev radio nud stale")
    eventually(lambda: path.probe() and state() == "REACHABLE", "the confirmation")
    path.flows()
    destination.kill()
    eventually(lambda: state() == "PROBE", "the kernel's own probes")


@pytest.mark.parametrize("is_one_way", [False, True])
@isolated(needs=NFTABLES)
@pytest.mark.slow
def test_a_blocked_pair_of_ports_costs_neither_the_session_nor_data(bench, is_one_way):
    path, (source, destination) = bench.running_chain(latency="20s")
    drop("inet", f"udp sport {source.port} udp dport {destination.port}")
    if not is_one_way:
        drop("inet", f"udp sport {destination.port} udp dport {source.port}")
    path.server.answer(b"a reply")
    path.carries()
    assert path.client.receive() == b"a reply"
    source.logs("the link now runs from port")
    path.carries()
    (link,) = destination.status["links"]
    assert link["address"] != source.address
    assert (link["peer"], destination.status["dropped"]["unknown_session"]) == ("caller-1", 0)

    def links():
        return [(each["peer"], each["address"], each["up"]) for each in destination.status["links"]]

    # A peer that calls the usual port is answered from there, so it keeps one link and not two.
    # It also answers what comes from the other port, and the link stays on whichever was last.
    usual, other = [("back", source.address, True)], [("back", link["address"], True)]
    sh("nft flush ruleset")
    destination.kill()
    destination.flags["config"] = bench.write("back.toml", f'[peers.back]\naddress = "{source.address}"')
    bench.start(destination)
    path.flows()
    eventually(lambda: links() in (usual, other), "one link")

    drop("inet", f"udp sport {link['address'].rpartition(':')[2]}")
    path.flows()
    eventually(lambda: links() == usual, "the usual port")


@isolated()
@pytest.mark.slow
def test_after_an_outage_a_link_is_back_on_its_own_port(bench):
    path, (source, destination) = bench.chain()

    def sockets():
        return output("ss -Hlunp").count(f"pid={source.process.pid},")

    bench.start(source)
    eventually(lambda: sockets() == 3, "another port, beside the node's and the application's")
    bench.start(destination)
    path.flows()
    eventually(lambda: sockets() == 2)
    assert [link["address"] for link in destination.status["links"]] == [source.address]


@isolated(needs=f"{FarHost.NEEDS}; {NFTABLES}")
@pytest.mark.slow
def test_a_link_follows_the_default_route_to_a_second_uplink(bench):
    far = FarHost(bench)
    far.join("first", 1)
    far.join("second", 2)
    far.sh("ip address add 10.3.0.1/32 dev lo")
    sh("ip route add default via 10.1.0.2")
    path, (source, destination) = far.chain(bench, "10.3.0.1")
    bench.start(source, destination)
    path.flows()

    drop("inet", "ip saddr 10.1.0.1", far)  # the second takes no foreign address either
    sh("ip route replace default via 10.2.0.2")
    path.server.answer(b"so that the peer's packets keep coming in by the first")
    path.flows()
    path.carries()
    assert [link["address"] for link in destination.status["links"]] == ["10.2.0.1:4256"]


@isolated()
@pytest.mark.slow
def test_buffers_that_the_kernel_has_cut_draw_one_warning(bench):
    """In a user namespace the caps hold. They cannot be lowered there, so the node asks for more."""
    caps = [int(Path(f"/proc/sys/net/core/{way}mem_max").read_text()) for way in "rw"]
    greedy = (
        f"import runpy, sys, bncd.daemon.io.udp as udp; udp.BUFFER_BYTES = {min(caps) + 1}; "
        "del sys.argv[:4]; runpy.run_module('bncd', run_name='__main__')"
    )
    node = bench.node(next="127.0.0.1:1")
    node.prefix = [sys.executable, "-c", greedy]
    bench.start(node)
    assert node.reload()
    node.logs("settings reloaded")
    assert node.log.count(f"cuts socket buffers to {min(caps) // 1024} KiB") == 1
