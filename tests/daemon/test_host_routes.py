"""A node shares the host's routes with others, and hosts differ. With real nodes in namespaces."""

import sys

import pytest

from tools.endpoints.hosts import obstacle
from tools.endpoints.rig import READY, wait_until
from tools.endpoints.site import NEEDS, Site

OBSTACLE = obstacle("ping", "curl", script=NEEDS)
pytestmark = pytest.mark.skipif(bool(OBSTACLE), reason=str(OBSTACLE))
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


@pytest.fixture(scope="module")
def site():
    """The hub does not forward, so whatever reaches the world has gone beside the tunnel."""
    with Site() as site:
        site.host("hub").node(TUN.format(1))
        site.host("world")
        yield site
        print(site.logs())
        assert "Traceback" not in site.logs()


@pytest.fixture
def laptop(site):
    with site.host(f"laptop{len(site.hosts)}") as host:
        host.number = len(site.hosts)
        yield host


def start(laptop, flags):
    starts = laptop.log.count(READY) if (laptop.folder / "log").exists() else 0
    node = laptop.node(f"{TUN.format(laptop.number)} {flags}")
    laptop.logs(READY, starts + 1)
    return node


def leaks(laptop, site):
    world = site.hosts["world"]
    return [not laptop.run("ping", "-c1", "-W0.3", each).returncode for each in (world.ipv4, world.ipv6)]


@pytest.mark.parametrize("routes", ["0.0.0.0/0,::/0", "10.200.2.0/24,fd00:200:2::/64"])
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


def test_a_node_clears_what_a_killed_one_left_and_its_settings_no_longer_ask_for(site, laptop):
    untouched = laptop.sh("ip rule")
    node = start(laptop, "--route=0.0.0.0/0,fd00:200:2::/64 --next=hub.local")
    node.kill(), node.wait()
    start(laptop, "--next=hub.local")
    assert (leaks(laptop, site), laptop.sh("ip rule")) == ([True, True], untouched)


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


@pytest.mark.parametrize("metric", [0, 600])
def test_the_hosts_own_network_wins_over_a_route_for_as_long_as_it_is_connected(laptop, metric):
    lan = "ip address {} 192.168.7.5/24 dev wlan0 metric " + str(metric)

    def leaves_by(interface):
        wait_until(lambda: interface in laptop.run("ip", "route", "get", "192.168.7.9").stdout, interface)

    laptop.sh(lan.format("add"))
    start(laptop, "--route=192.168.7.0/24 --next=hub.local")
    assert "192.168.7.0/24 is the network of wlan0, so it is not routed into the tunnel" in laptop.log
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


@pytest.mark.parametrize("route", ["0.0.0.0/0", "10.200.0.0/16"])
def test_names_and_links_need_no_tunnel_though_the_uplink_and_the_name_server_come_late(site, laptop, route):
    server, gateway = site.hosts["world"], f"10.200.{laptop.number}.1"
    (laptop.folder / "resolv.conf").write_text(f"nameserver {server.ipv4}\nsearch farm.example\n")
    (laptop.folder / "nsswitch.conf").write_text("hosts: files dns\n")
    mounts = "for name in resolv.conf nsswitch.conf; do mount --bind $name /etc/$name; done"
    laptop.prefix += ["sh", "-ec", f'{mounts}; exec "$@"', "sh"]
    laptop.sh("ip route delete default; sysctl -q net.ipv4.conf.all.rp_filter=1")
    start(laptop, f"--route={route} --next=hub")
    laptop.logs("cannot resolve hub")
    laptop.sh(f"ip route add default via {gateway}")
    name_server = server.start_logged(sys.executable, "-c", NAME_SERVER, site.hosts["hub"].ipv4)
    laptop.reaches("10.9.0.1")
    assert laptop.status()["tunnels"][0]["dropped"]["own_packet"] == 0
    assert leaks(laptop, site)[0] is False
    name_server.kill(), name_server.wait()
