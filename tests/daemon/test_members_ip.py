"""IP between the members of a mesh, with real nodes in namespaces."""

import itertools
import signal

import pytest

from bncd.lab.machine import wait_until

NUMBERS = {"gate": 1, "roof": 2, "shed": 3}
LANS = "192.168.7.0/24,fd01:7::/64"


@pytest.fixture(scope="module")
def site(module_site):
    """A row of three. The shed offers a printer's LAN, which the gate routes to. A van calls the gate."""
    site = module_site
    gate, roof, shed = (site.host(name, is_routed=name == "gate") for name in NUMBERS)
    site.cable(gate, roof), site.cable(roof, shed), site.device("printer", shed, 7)
    shed.sh("sysctl -q net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1")
    own = {
        "gate": f"--discover=to-roof --route={LANS}",
        "roof": "--discover=to-gate,to-shed",
        "shed": f"--discover=to-roof --route={LANS} --offer={LANS}",
    }
    tun = "--latency=5s --tun=bncd0 --tun-address=10.9.0.{0}/24,fd09::{0}/64"
    for name, number in NUMBERS.items():
        site.hosts[name].node(f"--name={name} {tun.format(number)} {own[name]}")
    site.host("van").node(f"{tun.format(9)} --next=gate.local")
    return site


def is_refused(host, address):
    return "nreachable" in host.run("ping", "-c1", "-W0.5", address).stdout


def test_every_member_reaches_every_other(site):
    for one, other in itertools.permutations(NUMBERS, 2):
        site.hosts[one].reaches(f"10.9.0.{NUMBERS[other]}")
        site.hosts[one].reaches(f"fd09::{NUMBERS[other]}")


def test_an_offer_serves_only_those_whose_route_covers_it(site):
    gate, roof = site.hosts["gate"], site.hosts["roof"]
    gate.reaches("192.168.7.2"), gate.reaches("fd01:7::2"), roof.reaches("10.9.0.3")
    roof.sh("ip route add 192.168.7.0/24 dev bncd0")
    assert is_refused(roof, "192.168.7.2")
    roof.logs("shed offers 192.168.7.2, but this node's --route does not cover it")


def test_a_member_is_a_hub_too_and_an_address_that_nobody_has_gets_an_error(site):
    gate = site.hosts["gate"]
    gate.reaches("10.9.0.9"), site.hosts["van"].reaches("fd09::1")
    wait_until(lambda: is_refused(gate, "10.9.0.99") and is_refused(gate, "fd09::99"), "ICMP errors")


def test_multicast_and_broadcast_reach_each_member_once(site):
    gate = site.hosts["gate"]
    gate.reaches("10.9.0.3")
    for host in site.hosts["roof"], site.hosts["shed"]:
        host.sh("sysctl -q net.ipv4.icmp_echo_ignore_broadcasts=0")
        host.reaches("10.9.0.1")
    for address in "224.0.0.1", "10.9.0.255", "255.255.255.255", "ff02::1":
        answers = gate.output("ping", "-bL", "-Ibncd0", "-w20", "-c9", "-i0.2", address)
        network = "fd09::" if ":" in address else "10.9.0."
        assert [answers.count(f"from {network}{number}: icmp_seq=1 ") for number in (2, 3)] == [1, 1], answers


def test_a_peer_is_not_sought_inside_the_mesh(site):
    site.name("inside.local", "10.9.0.1")
    barn = site.host("barn")
    barn.node("--name=barn --peer=inside.local --tun=bncd0 --tun-address=10.9.0.5/24")
    barn.logs("cannot resolve inside.local (it leads only into this node's own interface)")


@pytest.mark.slow
def test_a_node_that_a_reload_makes_a_member_with_a_feed_reaches_more_than_its_screen(site):
    porch = site.host("porch")
    settings = porch.folder / "bncd.toml"
    settings.write_text("")
    node = porch.node("--config=bncd.toml --latency=5s --tun=bncd0 --tun-address=10.9.0.4/24")
    porch.logs("listening for peers")
    settings.write_text('name = "porch"\npeer = "gate.local"\napp_listen = ":5000"\nto = "roof"\n')
    node.send_signal(signal.SIGHUP)
    porch.reaches("10.9.0.3")
