"""Members of a mesh as real processes, and their settings."""

import socket

import pytest

from bncd.daemon.errors import SettingsError
from bncd.daemon.settings.keys import new_key
from bncd.daemon.settings.loading import load_node, load_sender
from bncd.lab.machine import BNCD, wait_until
from tests.daemon.namespaces import skip_without
from tools.mesh import ring


def load(**flags):
    return load_node({"insecure": True} | flags, {})


def test_a_member_needs_only_a_name():
    setup = load(name="auto", peer=("10.0.0.2,10.0.0.3:9", "10.0.0.2:4256"), discover=("wlan0,eth0", "wlan0"))
    assert setup.config.name == socket.gethostname().partition(".")[0]
    assert list(map(str, setup.addresses.values())) == ["10.0.0.2:4256", "10.0.0.3:9"]
    assert (setup.discover, setup.tunnels) == (("wlan0", "eth0"), {})


def test_a_sender_that_shares_a_members_settings_is_no_member():
    assert not load_sender({"insecure": True, "next": "10.0.0.2"}, {"BNCD_NAME": "shed"}).config.name


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"next": "a", "peer": "b"}, "--peer: is for a member of a mesh; give this node a --name"),
        ({"discover": "wlan0"}, "--discover: is for a member"),
        ({"name": "a,b"}, "cannot have ','"),
        ({"name": "a", "feedback": "off"}, "--feedback: a member's links must work both ways"),
        ({"name": "a", "peer": "4256"}, "--peer: '4256' is only a port"),
        ({"name": "a", "tun": "t0", "discover": "t0"}, "t0 is bncd's own interface"),
        ({"name": "a", "tun": "t0", "tun_address": [f"10.9.0.{n}/24" for n in range(65)]}, "limit is 64"),
        ({"routing": "kernel", "app_listen": ":5000", "to": "shed"}, "--to: 'shed' must be an IP address"),
        ({"routing": "kernel", "app_listen": ":5000", "to": "10.0.0.1,10.0.0.2"}, "takes only one address"),
        ({"routing": "kernel", "app_listen": ":5000", "to": "fe80::1"}, "no route leads to fe80::1"),
        ({"routing": "kernel", "tun": "t0", "offer": "192.168.7.0/24"}, "--offer: needs the map"),
    ],
)
def test_settings_that_cannot_work_are_refused(flags, message):
    with pytest.raises(SettingsError, match=message):
        load(**flags)


def routes(host):
    return {member["name"]: member["route"] for member in host.status["mesh"]["members"]}


def peers(host):
    return sorted(link["peer"] for link in host.status["links"])


@pytest.mark.slow
def test_members_find_each_other_by_whatever_addresses_they_have(site):
    """a and b have only link-local addresses, and c only IPv4. The stranger has another key."""
    a, b, c = (site.host(name, is_routed=False) for name in "abc")
    site.cable(b, c)
    c.sh("sysctl -q net.ipv6.conf.to-b.disable_ipv6=1; ip address add 10.1.0.3/24 dev to-b")
    b.sh("ip address add 10.1.0.2/24 dev to-c")
    a.node("--name=a --discover=to-b")
    b.node("--name=b --discover=to-a,to-c")
    c.node("--name=c --discover=to-b --listen=0.0.0.0:5000")
    (a.folder / "other").touch(mode=0o600)
    (a.folder / "other").write_text(new_key())
    a.node("--name=stranger --discover=to-b --listen=:5001 --metrics=off --key-file=other")
    a.logs("discover: to-b does not exist", times=2)

    site.cable(a, b)
    a.logs("members now: 3")
    a.logs("discover: to-b works now")
    b.logs("on to-a has another key")
    assert routes(a) == {"a": [], "b": ["b"], "c": ["b", "c"]}
    wait_until(lambda: peers(b) == ["a", "c"], "the links to take the members' names")

    a.sh("ip link delete to-b")
    site.cable(a, b)  # with a new index and new addresses
    wait_until(lambda: {"name": "b", "peer": "b~2"} in a.status["mesh"]["neighbours"], "the new link")


@pytest.mark.slow
def test_members_link_up_though_all_neighbour_discovery_is_lost(site):
    skip_without("nft")
    a, b = (site.host(name, is_routed=False) for name in "ab")
    site.cable(a, b)
    for number, (host, name, other) in enumerate([(a, "a", "b"), (b, "b", "a")], 1):
        host.sh(
            "nft add table inet lossy; nft add chain inet lossy in '{ type filter hook input priority 0; }'"
        )
        host.sh("nft add rule inet lossy in icmpv6 type nd-neighbor-solicit drop")
        host.node(f"--name={name} --discover=to-{other} --tun=bncd0 --tun-address=10.9.0.{number}/24")
    a.logs("members now: 2")


@pytest.mark.slow
def test_a_neighbour_that_is_found_and_then_listed_as_a_peer_has_one_link(site):
    a, b = (site.host(name, is_routed=False) for name in "ab")
    site.cable(a, b)
    a.node("--name=a --discover=to-b --peer=10.1.0.2")
    b.node("--name=b --discover=to-a")
    b.logs("a: link up")
    a.sh("ip address add 10.1.0.1/24 dev to-b"), b.sh("ip address add 10.1.0.2/24 dev to-a")
    wait_until(lambda: peers(a) == ["10.1.0.2"] and peers(b) == ["a"], "one link")
    wait_until(lambda: all(host.status["links"][0]["up"] for host in (a, b)), "both ends to hear it")
    here, there = (host.status["links"][0]["address"] for host in (a, b))
    assert (here, there) == ("10.1.0.2:4256", "10.1.0.1:4256") or here[:7] == there[:7] == "[fe80::"


@pytest.mark.slow
def test_ip_and_files_follow_babel_round_a_ring_and_round_a_dead_node(site):
    skip_without("babeld", "nft")
    hosts = ring.cabled(site, 4)
    ring.follow_babel(hosts)
    ring.check_babel(hosts)
    assert "nreachable" in hosts[2].run("ping", "-c1", "-W2", "10.9.0.99").stdout
    hosts[0].sh("echo hello > note")
    assert "2 hops away" in hosts[0].output(
        *BNCD, "send", "--key-file=key", "--routing=kernel", "--to=fd77::3", "note"
    )
    assert (hosts[2].folder / "inbox/note").read_text() == "hello\n"
