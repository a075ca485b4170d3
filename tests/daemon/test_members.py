"""Members of a mesh as real processes, and their settings."""

import socket

import pytest

from bncd.daemon.errors import SettingsError
from bncd.daemon.settings.loading import load_node, load_sender
from tests.daemon.harness import eventually
from tests.daemon.members import Hosts, await_members, routes
from tests.daemon.namespaces import isolated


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
    ],
)
def test_settings_that_cannot_work_are_refused(flags, message):
    with pytest.raises(SettingsError, match=message):
        load(**flags)


@isolated(Hosts.NEEDS)
def test_members_find_each_other_by_whatever_addresses_they_have(bench):
    """a and b have only link-local addresses, and c only IPv4. The stranger has another key."""
    hosts = Hosts(bench, "abc")
    hosts.join("b", "c")
    hosts.run("c", "sysctl -qw net.ipv6.conf.to-b.disable_ipv6=1", "ip address add 10.1.0.3/24 dev to-b")
    hosts.run("b", "ip address add 10.1.0.2/24 dev to-c")
    a, b = hosts.member("a", discover="to-b"), hosts.member("b", discover="to-a,to-c")
    c = hosts.member("c", discover="to-b", listen="0.0.0.0:5000")
    stranger = hosts.member(
        "a", name="stranger", discover="to-b", listen=":5001", key_file=None, insecure=True
    )
    bench.start(a, b, c, stranger)
    a.logs("discover: to-b does not exist")

    hosts.join("a", "b")
    await_members([a, b, c], "abc")
    a.logs("discover: to-b works now")
    b.logs("on to-a has another key")
    assert routes(a) == {"a": [], "b": ["b"], "c": ["b", "c"]}
    assert routes(stranger) == {"stranger": []}
    assert stranger.status["links"] == []
    eventually(lambda: sorted(link["peer"] for link in b.status["links"]) == ["a", "c"])
    assert "bncd_mesh_members 3.0" in b.get("/metrics")

    hosts.run("a", "ip link delete to-b")
    hosts.join("a", "b")  # with a new index and new addresses
    eventually(lambda: {"name": "b", "peer": "b~2"} in a.status["mesh"]["neighbours"], "the new link")
    await_members([a, b, c], "abc")
