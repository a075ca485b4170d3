"""A node shares the host's routes with others, and hosts differ. With real nodes in namespaces."""

import sys

import pytest

from bncd.lab.machine import wait_until
from tools.endpoints.rig import READY, wait_for_port

TUN = "--latency=5s --tun=bncd0 --tun-address=10.9.0.{0}/24,fd09::{0}/64"
TABLES = "ip rule; ip -6 rule; ip route show table all type unreachable; ip route"
NAME_SERVER = """
import socket, sys, dns.message, dns.rrset
server = socket.socket(type=socket.SOCK_DGRAM)
server.bind(("", 53))
while True:
    wire, asker = server.recvfrom(2000)
    query = dns.message.from_wire(wire)
    answer, (question,) = dns.message.make_response(query), query.question
    if question.to_text() == "hub.farm.example. IN A":
        answer.answer.append(dns.rrset.from_text(question.name, 1, "IN", "A", sys.argv[1]))
    server.sendto(answer.to_wire(), asker)
"""
FORWARDER = """
import socket, sys
inside, outside = socket.socket(type=socket.SOCK_DGRAM), socket.socket(type=socket.SOCK_DGRAM)
inside.bind(("127.0.0.11", 53))
while True:
    query, asker = inside.recvfrom(2000)
    outside.sendto(query, (sys.argv[1], 53))
    inside.sendto(outside.recv(2000), asker)
"""


@pytest.fixture(scope="module")
def site(module_site):
    """The hub does not forward, so whatever reaches the world has gone beside the tunnel."""
    site = module_site
    site.host("hub").node(TUN.format(1))
    site.host("world")
    return site


@pytest.fixture
def laptop(site):
    with site.host(f"laptop{len(site.hosts)}") as host:
        yield host


def start(laptop, flags):
    starts = laptop.log.count(READY)
    node = laptop.node(f"{TUN.format(laptop.number)} {flags}")
    laptop.logs(READY, starts + 1)
    return node


def leaks(laptop, site):
    world = site.hosts["world"]
    return [not laptop.run("ping", "-c1", "-W0.3", each).returncode for each in (world.ipv4, world.ipv6)]


@pytest.mark.parametrize("routes", ["0.0.0.0/0,::/0", "10.200.2.0/24,fd00:200:2::/64"])
@pytest.mark.slow
def test_nothing_leaves_beside_the_tunnel_from_the_start_until_a_clean_stop(site, laptop, routes):
    untouched = laptop.sh(TABLES)
    node = start(laptop, f"--route={routes} --next=nowhere.example")
    assert leaks(laptop, site) == [False, False]
    node.kill(), node.wait()
    assert leaks(laptop, site) == [False, False]
    laptop.reaches(f"10.200.{laptop.number}.1")

    flags = f"{TUN.format(laptop.number)} --route={routes} --next=hub.local"
    for mistake in ("--app-listen=10.1.1.1:1", "--metrics=10.1.1.1:1"):
        assert laptop.node(f"{flags} {mistake}").wait(30) == 1
        assert leaks(laptop, site) == [False, False]

    node = start(laptop, f"--route={routes} --next=hub.local")
    laptop.reaches("10.9.0.1")
    node.terminate()
    assert (node.wait(30), laptop.sh(TABLES)) == (0, untouched)
    assert (laptop.node(f"{flags} --metrics=10.1.1.1:1").wait(30), laptop.sh(TABLES)) == (1, untouched)
    assert leaks(laptop, site) == [True, True]


@pytest.mark.slow
def test_a_route_and_its_guard_beat_the_hosts_own_route_for_the_same_network(site, laptop):
    routes = {"10.200.2.0/24": f"10.200.{laptop.number}.1", "fd00:200:2::/64": f"fd00:200:{laptop.number}::1"}
    for network, gateway in routes.items():
        laptop.sh(f"ip route add {network} via {gateway} metric 600")
    laptop.sh("ip address add 10.77.0.1 peer 0.0.0.0 dev wlan0")  # which the kernel lists in an odd way
    untouched = laptop.sh(TABLES)
    node = start(laptop, f"--route={','.join(routes)} --next=hub.local")
    assert leaks(laptop, site) == [False, False]
    node.kill(), node.wait()
    assert leaks(laptop, site) == [False, False]
    node = start(laptop, "--next=hub.local")
    assert (leaks(laptop, site), "unreachable" in laptop.sh(TABLES)) == ([True, True], False)
    node.terminate()
    assert (node.wait(30), laptop.sh(TABLES)) == (0, untouched)


@pytest.mark.parametrize("route", ["0.0.0.0/0", "10.200.0.0/16"])
@pytest.mark.many_cases
def test_only_the_nodes_own_packets_stay_outside_and_they_do_with_no_uplink_too(site, laptop, route):
    hub, _ = site.hosts["hub"].ipv4, site.device(f"lan{laptop.number}", laptop, 5)
    laptop.sh("sysctl -q net.ipv4.ip_forward=1")
    start(laptop, f"--route={route} --next=hub.local")
    way = f"ip route get {hub} ipproto udp sport 4256 mark 4256"
    assert "wlan0" in laptop.sh(way)
    assert "bncd0" in laptop.sh(f"ip route get {hub} ipproto udp sport 4256 from 192.168.5.2 iif eth0")
    laptop.sh("ip route delete default")
    wait_until(lambda: laptop.run(*way.split()).returncode, "no route for the node's packets")


@pytest.mark.slow
def test_a_node_clears_what_a_killed_one_left_and_its_settings_no_longer_ask_for(site, laptop):
    untouched = laptop.sh("ip rule")
    node = start(laptop, "--route=0.0.0.0/0,fd00:200:2::/64 --next=hub.local")
    node.kill(), node.wait()
    start(laptop, "--next=hub.local")
    assert (leaks(laptop, site), laptop.sh("ip rule")) == ([True, True], untouched)


@pytest.mark.slow
def test_what_others_remove_is_put_back(laptop):
    start(laptop, "--route=0.0.0.0/0,::/0,192.168.7.0/24 --next=hub.local")
    state = f"{TABLES}; ip route show table 4256; ip -brief address show bncd0"
    whole = sorted(laptop.sh(state).splitlines())
    # systemd-networkd leaves only these alone.
    assert all("proto kernel" in line for line in laptop.sh("ip -details rule").splitlines())
    for fault in (
        "ip rule delete priority 32702; ip rule delete priority 32699; ip -6 rule delete priority 32703",
        "ip route flush table 4256; ip route delete 192.168.7.0/24 dev bncd0",
        "ip route flush type unreachable",
        "ip address flush dev bncd0",
    ):
        laptop.sh(fault)
        wait_until(lambda: sorted(laptop.sh(state).splitlines()) == whole, f"the repair after {fault}")
    laptop.reaches("10.9.0.1")


@pytest.mark.parametrize(("length", "metric"), [(24, 0), (24, 600), (16, 600)])
@pytest.mark.many_cases
def test_the_hosts_own_network_wins_over_a_route_for_as_long_as_it_is_connected(laptop, length, metric):
    lan = f"ip address {{}} 192.168.7.5/{length} dev wlan0 metric {metric}"

    def leaves_by(interface):
        wait_until(lambda: interface in laptop.run("ip", "route", "get", "192.168.7.9").stdout, interface)

    laptop.sh(lan.format("add"))
    start(laptop, "--route=192.168.7.0/24 --next=hub.local")
    assert "192.168.7.0/24 is on this host's own wlan0, so it is not routed into the tunnel" in laptop.log
    leaves_by("wlan0")
    for change, interface in (("delete", "bncd0"), ("add", "wlan0")):
        laptop.sh(lan.format(change))
        leaves_by(interface)


@pytest.mark.parametrize("where", ["all", "default"])
def test_a_host_without_ipv6_runs_without_it_and_leaks_none(site, laptop, where):
    laptop.sh(f"sysctl -q net.ipv6.conf.{where}.disable_ipv6=1")
    start(laptop, "--route=0.0.0.0/0,::/0,fd01:7::/64 --next=hub.local")
    laptop.reaches("10.9.0.1")
    assert "IPv6 is disabled there; going on without it" in laptop.log
    assert leaks(laptop, site) == [False, False]


def serve_names(site, laptop):
    """In the world, for as long as the laptop is there."""
    server = site.hosts["world"].spawn(sys.executable, "-c", NAME_SERVER, site.hosts["hub"].ipv4)
    laptop.callback(server.wait), laptop.callback(server.kill)


def use_dns(host, settings):
    (host.folder / "resolv.conf").write_text(settings)
    (host.folder / "nsswitch.conf").write_text("hosts: files dns\n")
    host.sh("for name in resolv.conf nsswitch.conf; do mount --bind $name /etc/$name; done")


@pytest.mark.slow
def test_a_forwarder_on_the_host_is_asked_before_the_routes_cut_it_off(site, laptop):
    server = site.hosts["world"]
    serve_names(site, laptop)
    laptop.spawn(sys.executable, "-c", FORWARDER, server.ipv4)
    use_dns(laptop, "nameserver 127.0.0.11\n")
    wait_for_port(server, 53), wait_for_port(laptop, 53)
    start(laptop, "--route=0.0.0.0/0 --next=hub.farm.example")
    laptop.reaches("10.9.0.1")


@pytest.mark.parametrize(
    ("route", "domains"), [("0.0.0.0/0", "search . farm.example"), ("10.200.0.0/16", "domain farm.example")]
)
@pytest.mark.many_cases
def test_names_and_links_need_no_tunnel_though_uplink_and_name_server_come_late(site, laptop, route, domains):
    server, gateway = site.hosts["world"], f"10.200.{laptop.number}.1"
    use_dns(laptop, f"nameserver {server.ipv4}\n{domains}\n")
    laptop.sh("ip route delete default; sysctl -q net.ipv4.conf.all.rp_filter=1")
    start(laptop, f"--route={route} --next=hub")
    laptop.logs("cannot resolve hub")
    laptop.sh(f"ip route add default via {gateway}")
    serve_names(site, laptop)
    laptop.reaches("10.9.0.1")
    assert laptop.status["tunnels"][0]["dropped"]["own_packet"] == 0
    assert leaks(laptop, site)[0] is False
