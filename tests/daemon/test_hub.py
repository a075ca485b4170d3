"""To which client a hub sends each packet."""

from collections import defaultdict
from ipaddress import ip_address, ip_interface, ip_network
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bncd.daemon.endpoints.ip import introductions
from bncd.daemon.endpoints.ip.addresses import AddressTable
from bncd.daemon.endpoints.ip.hub import MAX_LEARNT, Hub
from bncd.daemon.endpoints.ip.packets import destination_of, ipv4_message, unreachable
from bncd.daemon.io.drops import DropCounter
from bncd.daemon.settings.schema import TunnelSettings
from bncd.protocol.config import Ending

HUB = "10.9.0.1"


def packet(source, destination, protocol=17, body=bytes(8)):
    return ipv4_message(ip_address(source).packed, ip_address(destination).packed, protocol, body)


def ending(*claims):
    hosts, networks = ([each for each in claims if ("/" in each) == kind] for kind in (False, True))
    return Ending(tuple(map(ip_address, hosts)), tuple(map(ip_network, networks)))


class Rig:
    """A hub, and the port that it talks to."""

    def __init__(self, *routes):
        self.live, self.replies, self.warnings, self.now = [], defaultdict(list), [], 0.0
        self.drops, self.loop = DropCounter(), SimpleNamespace(wake=lambda: None)
        tunnel = TunnelSettings(
            tun_address=(ip_interface(f"{HUB}/24"),), route=tuple(map(ip_network, routes))
        )
        self.hub = Hub(self, tunnel)

    def flows(self):
        return self.live

    def reply(self, flow, messages, _arrived, _lane=0):
        self.replies[flow] += messages
        return flow in self.live

    def warn(self, _subject, text, _now):
        self.warnings.append(text)

    def hears(self, flow, message):
        self.live = [flow, *(each for each in self.live if each != flow)]
        return self.hub.receive(flow, [message], self.now)

    def meets(self, flow, *claims):
        assert self.hears(flow, introductions.pack(ending(*claims))) == []

    def wait(self, seconds):
        for _ in range(seconds):
            self.now += 1
            self.hub.tidy(self.now)

    def sends(self, destination):
        """The live flows that get a packet for the address. None if it is refused."""
        self.replies.clear()
        message = packet(HUB, destination)
        if not self.hub.send(destination_of(message), [message], 0, self.now):
            return None
        return {flow for flow, got in self.replies.items() if message in got and flow in self.live}


def test_a_packet_goes_by_its_address_and_not_to_the_client_heard_last():
    rig = Rig()
    rig.meets("new", "10.9.0.2")
    assert rig.hears("old", packet("10.9.0.3", HUB)) == [packet("10.9.0.3", HUB)]
    assert (rig.sends("10.9.0.2"), rig.sends("10.9.0.3")) == ({"new"}, {"old"})
    assert rig.sends("224.0.0.251") == rig.sends("10.9.0.255") == {"new", "old"}


def test_an_unknown_address_is_sought_among_strangers_and_then_refused():
    rig = Rig()
    assert (rig.sends("10.9.0.4"), rig.drops["no_client"]) == (set(), 1)
    rig.meets("a", "10.9.0.2"), rig.meets("b", "10.9.0.3")
    rig.live += ["silent", "files"]
    rig.hub.pass_over("files", 0)
    assert rig.sends("10.9.0.4") == {"silent"}
    assert introductions.QUESTION in rig.replies["silent"]
    rig.meets("silent", "10.9.0.5")
    assert rig.sends("10.9.0.4") is None


def test_a_lone_client_gets_whatever_is_routed_into_the_interface():
    rig = Rig()
    rig.meets("a", "10.9.0.2")
    assert rig.sends("192.168.5.5") == {"a"}


def test_a_wrong_guess_that_a_client_routes_back_goes_no_further():
    rig = Rig()
    rig.live = ["forwards", "other"]
    assert rig.sends("10.9.0.4") == {"forwards", "other"}
    assert rig.hears("forwards", packet(HUB, "10.9.0.4")) == []
    assert rig.drops["no_owner"] == 1


@pytest.mark.parametrize("speaks", [True, False])
def test_a_restarted_client_takes_over_with_the_hosts_behind_it(speaks):
    rig = Rig()
    for source in ("10.9.0.2", "192.168.5.5"):
        rig.hears("before", packet(source, HUB))
    rig.live.append("after")
    rig.wait(2)
    if speaks:
        rig.hears("after", packet("10.9.0.2", HUB))
    assert "after" in rig.sends("10.9.0.2") & rig.sends("192.168.5.5")
    assert not rig.warnings


def test_a_newcomer_gets_no_copies_for_a_client_that_is_still_there():
    rig = Rig()
    rig.live.append("newcomer")
    rig.wait(2)
    rig.meets("a", "10.9.0.2")
    assert rig.sends("10.9.0.2") == {"a"}


def test_two_clients_with_one_address_are_named_but_a_borrowed_source_moves_nothing():
    rig = Rig()
    rig.meets("a", "10.9.0.2"), rig.meets("b", "10.9.0.3")
    assert rig.hears("b", packet("10.9.0.2", HUB))
    assert rig.sends("10.9.0.2") == {"a"}
    rig.meets("twin", "10.9.0.2")
    rig.wait(10)
    rig.hears("a", packet("10.9.0.2", HUB))
    assert "two clients use the address 10.9.0.2" in rig.warnings[0]


def test_what_is_learnt_is_bounded_and_goes_with_its_flow():
    rig = Rig()
    rig.meets("a", "10.9.0.2"), rig.meets("b", "10.9.0.3"), rig.meets("c", "10.9.0.4")
    hosts = [str(ip_address("172.16.0.1") + number) for number in range(MAX_LEARNT + 1)]
    for host in hosts:
        rig.hears("a", packet(host, HUB))
    assert [rig.sends(each) for each in (hosts[0], hosts[1], "10.9.0.2")] == [None, {"a"}, {"a"}]
    rig.live.remove("a")
    rig.wait(1)
    assert rig.sends(hosts[1]) is None


def test_an_offer_counts_only_under_a_route_and_the_longest_wins():
    claims = [("wide", ending("0.0.0.0/0", "fd01::/16")), ("narrow", ending("10.9.0.2", "192.168.7.0/24"))]
    table = AddressTable(
        [*claims, ("late", claims[1][1])], [ip_network("192.168.0.0/16"), ip_network("fd01::/32")]
    )
    owners = {"10.9.0.2": "narrow", "192.168.7.1": "narrow", "192.168.8.1": "wide", "fd01::1": "wide"}
    owners |= {"8.8.8.8": None, "fd01:1::1": None}
    assert {address: table.owner_of(ip_address(address).packed) for address in owners} == owners


def test_no_error_is_made_about_an_error_or_a_packet_to_many():
    error = unreachable(packet(HUB, "10.9.0.4"))
    assert error.endswith(packet(HUB, "10.9.0.4")[1:])
    assert (
        unreachable(error)
        is unreachable(packet(HUB, "224.0.0.1"))
        is unreachable(packet("0.0.0.0", HUB))
        is None
    )


@given(st.lists(st.tuples(st.sampled_from("abc"), st.booleans(), st.binary(max_size=60))))
def test_any_bytes_from_a_client_are_survived(arrivals):
    rig, start = Rig("0.0.0.0/0"), introductions.pack(ending())
    for flow, is_introduction, body in arrivals:
        message = (start if is_introduction else b"\x02") + body
        assert rig.hears(flow, message) in ([], [message])
        assert (unreachable(message) or b"\x02")[0] == 2
    rig.live.clear()
    rig.wait(1)
    assert rig.sends("10.9.0.2") == set()
