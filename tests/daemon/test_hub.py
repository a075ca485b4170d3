"""To which far end a node sends each IP packet, and from which it takes one."""

import contextlib
from collections import defaultdict
from ipaddress import ip_address, ip_network
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bncd.daemon.endpoints.endpoint import Kind
from bncd.daemon.endpoints.ip import introductions
from bncd.daemon.endpoints.ip.addresses import MAX_CACHED, AddressTable, Local
from bncd.daemon.endpoints.ip.clients import MAX_HELD
from bncd.daemon.endpoints.ip.hub import Hub
from bncd.daemon.endpoints.ip.introductions import QUESTION, Subject
from bncd.daemon.endpoints.ip.packets import destination_of, ipv4_message, is_for_a_lan, unreachable
from bncd.daemon.endpoints.ip.spoke import Spoke
from bncd.daemon.io.drops import DropCounter
from bncd.protocol.config import Ending

HERE = "10.9.0.1"
FAREWELL = introductions.pack(Subject.FAREWELL)


def packet(source, destination=HERE, protocol=17, body=bytes(8)):
    return ipv4_message(ip_address(source).packed, ip_address(destination).packed, protocol, body)


def prefix(text):
    return ip_network(text) if "/" in text else ip_address(text)


def networks(*texts):
    return tuple(map(ip_network, texts))


def ending(*claims):
    hosts = [ip_address(each) for each in claims if "/" not in each]
    return Ending(tuple(hosts), networks(*(each for each in claims if "/" in each)))


def local(offers=(), **more):
    own = (ip_address(HERE),)
    return Local(own, networks("10.9.0.0/24"), networks(*offers), host_addresses=own, **more)


class Rig:
    """One end of a tunnel, and the port that it talks to. `members` holds the map's claims."""

    tunnel, latency = "default", 1.0

    def __init__(self, *routes, offers=(), members=None, kind=Hub):
        self.live, self.sent, self.warnings, self.now = {}, defaultdict(list), [], 0.0
        self.drops, self.loop = DropCounter(), SimpleNamespace(wake=lambda: None)
        self.kernel_routes = SimpleNamespace(is_used=False)
        self.mesh = SimpleNamespace(name="here" if members else "", version=0, announce=lambda *_: None)
        self.maps(members or {})
        self.end = kind(self)
        self.end.observe(local(offers), networks(*routes))

    def maps(self, claims):
        self.mesh.claims = lambda _: {prefix(text): names for text, names in claims.items()}
        self.mesh.members = {name: SimpleNamespace(tunnels={}) for names in claims.values() for name in names}
        self.mesh.version += 1

    def flows(self):
        return list(self.live)

    def new_forwarder(self, _drop):
        return SimpleNamespace(send=lambda _packets, _now: None)

    def reply(self, flow, messages, _arrived, _lane=0):
        self.sent[flow] += messages if flow in self.live else []
        return flow in self.live

    def submit(self, messages, _arrived, _lane=0, to=""):
        self.sent[to] += messages

    def warn(self, _subject, text, _now):
        self.warnings.append(text)

    def hears(self, flow, *messages):
        self.live.setdefault(flow, None)
        taken = []
        for message in messages:
            if message.startswith(Kind.INTRODUCTION):
                taken += self.end.hear(flow, *introductions.unpack(message), self.now)
            else:
                taken += self.end.receive(flow, [message], self.now)
        return taken

    def meets(self, flow, *claims):
        """The client also answers questions from now on."""
        self.live[flow] = introductions.pack(Subject.INTRODUCTION, ending(*claims))
        return self.hears(flow, self.live[flow])

    def wait(self, seconds):
        for _ in range(seconds):
            self.now += 1
            self.sent.clear()
            self.end.tidy(self.now)
            for flow, introduction in self.live.items():
                if introduction and QUESTION in self.sent[flow]:
                    self.hears(flow, introduction)

    def sends(self, destination):
        """The far ends that get a packet for the address. None if it is refused."""
        self.sent.clear()
        message = packet(HERE, destination)
        if not self.end.send(destination_of(message), [message], 0, self.now):
            return None
        return {far_end for far_end, got in self.sent.items() if message in got}

    def takes(self, far_end, source, destination=HERE):
        message = packet(source, destination)
        if isinstance(far_end, str):
            return self.end.receive_from_member(far_end, [message], self.now) == [message]
        return self.hears(far_end, message) == [message]

    def refusals(self):
        refusal = introductions.pack(Subject.REFUSAL)
        return {flow for flow, got in self.sent.items() for each in got if each.startswith(refusal)}


# A hub and its clients


def test_a_client_gets_and_may_send_only_what_is_its_own_or_an_offer_under_a_route():
    rig = Rig("192.168.0.0/16")
    rig.meets(1, "10.9.0.2", "192.168.7.0/24", "172.16.0.0/16"), rig.meets(2, "10.9.0.3", "8.8.8.8")
    sources = ["10.9.0.2", "192.168.7.5", "10.9.0.3", "172.16.0.5", "8.8.8.8", "10.9.0.4", HERE]
    assert [source for source in sources if rig.takes(1, source)] == sources[:2]
    assert [source for source in sources if rig.takes(2, source)] == ["10.9.0.3"]
    assert [rig.sends(address) for address in sources] == [{1}, {1}, {2}, None, None, None, None]
    assert rig.drops["wrong_source"] == 11
    assert "a client sends packets from 10.9.0.3, which is not its address here" in rig.warnings[0]


def test_neither_a_lone_client_nor_an_unknown_one_gets_what_is_anothers():
    rig = Rig("0.0.0.0/0")
    rig.meets(1, "10.9.0.2"), rig.meets(2, "10.9.0.3", "0.0.0.0/0")
    del rig.live[1]
    rig.live[3] = None
    assert rig.sends("10.9.0.2") == set()  # the unknown one may have it, and is asked
    assert rig.sent[3] == [QUESTION]
    rig.wait(5)
    assert rig.sends("10.9.0.2") is None
    assert rig.sends("224.0.0.251") == rig.sends("10.9.0.255") == rig.sends("8.8.8.8") == {2}


def test_packets_that_come_ahead_of_an_introduction_wait_for_it_within_bounds():
    rig, early = Rig(), packet("10.9.0.2")
    assert rig.hears(1, packet("10.9.0.3"), *[early] * MAX_HELD) == []
    assert rig.sent[1] == [QUESTION]
    assert rig.meets(1, "10.9.0.2") == [early] * (MAX_HELD - 1)
    rig.hears(2, packet("10.9.0.4"))
    rig.wait(5)
    assert rig.meets(2, "10.9.0.4") == []
    assert rig.drops["wrong_source"] == 3


def test_the_first_client_keeps_its_address_through_a_change_and_the_second_is_told():
    rig = Rig()
    rig.meets(1, "10.9.0.2")
    rig.wait(1)
    rig.meets(2, "10.9.0.2"), rig.meets(1, "10.9.0.2", "192.168.7.0/24")
    for _ in range(10):
        assert (rig.sends("10.9.0.2"), rig.takes(2, "10.9.0.2")) == ({1}, False)
        rig.wait(1)
    assert rig.refusals() == {2}
    assert "two clients use the address 10.9.0.2, and the first keeps it" in rig.end.problems[0].text


@pytest.mark.parametrize(
    ("last_words", "seconds"), [([FAREWELL], 0), ([FAREWELL, packet("10.9.0.2")], 0), ([], 5)]
)
def test_a_restarted_client_takes_over_with_its_network(last_words, seconds):
    rig, claims = Rig("192.168.0.0/16"), ("10.9.0.2", "192.168.7.0/24")
    rig.meets(1, *claims), rig.hears(1, *last_words)
    rig.live[1] = None
    rig.meets(2, *claims)
    rig.wait(seconds)
    assert rig.sends("10.9.0.2") == rig.sends("192.168.7.5") == rig.sends("10.9.0.255") == {2}
    rig.wait(10)
    assert rig.end.problems == rig.warnings == []


def test_a_hub_that_finds_two_running_clients_with_one_address_serves_neither():
    rig = Rig()
    rig.live = dict.fromkeys((1, 2), introductions.pack(Subject.INTRODUCTION, ending("10.9.0.2")))
    rig.wait(10)
    assert (rig.sends("10.9.0.2"), rig.takes(1, "10.9.0.2"), rig.takes(2, "10.9.0.2")) == (None, False, False)
    rig.wait(1)
    assert rig.refusals() == {1, 2}
    rig.hears(1, FAREWELL)
    assert rig.sends("10.9.0.2") == {2}


# Members


def test_a_member_takes_packets_from_their_owner_and_for_its_own_addresses_and_offers():
    members = {
        "10.9.0.2": ["gate"],
        "10.9.0.3": ["liar"],
        "8.8.8.8": ["liar"],
        "0.0.0.0/0": ["gate", "spare"],
    }
    rig = Rig("0.0.0.0/0", offers=["192.168.1.0/24"], members=members | {"192.168.1.0/24": ["liar"]})
    assert (rig.sends("8.8.8.8"), rig.sends("10.9.0.4")) == ({"gate"}, None)
    assert [name for name in ("gate", "spare", "liar", "") if rig.takes(name, "8.8.8.8")] == ["gate", "spare"]
    assert not any(rig.takes(name, source) for name in ("gate", "liar") for source in (HERE, "192.168.1.5"))
    assert not rig.takes("liar", "10.9.0.2")
    destinations = [HERE, "192.168.1.5", "192.168.2.5", "10.9.0.2", "10.9.0.255"]
    assert [each for each in destinations if rig.takes("liar", "10.9.0.3", each)] == destinations[:2]
    assert rig.drops["wrong_destination"] == 3


@pytest.mark.parametrize("first", [1, "shed"])
def test_an_address_and_a_network_stay_with_the_first_of_a_client_and_a_member(first):
    rig, claims = Rig("0.0.0.0/0", members={"10.9.0.3": ["gate"]}), ("10.9.0.2", "0.0.0.0/0")
    arrivals = [lambda: rig.meets(1, *claims), lambda: rig.maps({claim: ["shed"] for claim in claims})]
    for arrive in arrivals if first == 1 else arrivals[::-1]:
        arrive()
        assert rig.sends("10.9.0.2") == rig.sends("8.8.8.8") == {first}
    assert "a client and a member both use the address 10.9.0.2" in rig.end.problems[0].text


def test_the_longest_offer_wins_and_an_address_elsewhere_needs_a_route_that_no_offer_serves():
    claims = {"192.0.0.0/8": "wide", "fd01::/16": "wide", "192.168.7.0/24": "narrow"}
    claims |= dict.fromkeys(["10.8.0.2", "192.168.7.1", "8.8.8.8"], "holder")
    routes = networks("192.168.0.0/16", "fd01::/32", "10.8.0.0/24", "0.0.0.0/0")
    table = AddressTable(local(), routes, {prefix(text): [name] for text, name in claims.items()})
    owners = {"192.168.7.1": ["narrow"], "192.168.8.1": ["wide"], "fd01::1": ["wide"], "10.8.0.2": ["holder"]}
    owners |= {"8.8.8.8": [], "fd01:1::1": []}
    assert {address: list(table[ip_address(address).packed]) for address in owners} == owners
    assert not any(table[number.to_bytes(4)] for number in range(MAX_CACHED + 1))
    assert len(table) <= MAX_CACHED


# A client


def test_a_client_takes_only_what_comes_from_a_network_that_it_routes_into_the_tunnel():
    rig = Rig(kind=Spoke)
    state = local(["192.168.7.0/24"], routed=networks("172.16.0.0/16"))
    rig.end.observe(state, networks("192.168.0.0/16"))
    sources = ["10.9.0.2", "192.168.1.5", "172.16.0.5", "192.168.7.5", "8.8.8.8", HERE]
    assert [source for source in sources if rig.takes(1, source)] == sources[:3]


def test_a_client_introduces_itself_first_and_when_asked_and_now_and_then_while_it_sends():
    rig, introduction = Rig(kind=Spoke), introductions.pack(Subject.INTRODUCTION, ending(HERE))
    rig.sends("10.9.0.2")
    assert rig.sent[""] == [introduction, packet(HERE, "10.9.0.2")]
    rig.wait(10)
    assert rig.sent[""] == []
    rig.sends("10.9.0.2"), rig.hears(1, QUESTION)
    assert rig.sent[""] == [packet(HERE, "10.9.0.2"), introduction, introduction]


# Packets


def test_an_introduction_has_the_documented_bytes_and_is_refused_when_cut():
    claims, message = ending("10.9.0.2", "192.168.7.0/24"), bytes.fromhex("0401 04ff0a090002 0418c0a80700")
    assert introductions.pack(Subject.INTRODUCTION, claims) == message
    assert introductions.unpack(message) == (Subject.INTRODUCTION, claims)
    for length in (1, 3, 7, 13):
        with pytest.raises(ValueError, match=r"Subject|values to unpack|cut short"):
            introductions.unpack(message[:length])


def test_no_error_is_made_about_an_error_or_a_packet_to_many():
    error = unreachable(packet(HERE, "10.9.0.4"))
    assert error.endswith(packet(HERE, "10.9.0.4")[1:])
    others = [error, packet(HERE, "224.0.0.1"), packet("0.0.0.0")]
    assert [unreachable(each) for each in others] == [None] * 3


@pytest.mark.parametrize("kind", [Hub, Spoke])
@given(st.lists(st.tuples(st.integers(1, 3), st.sampled_from([None, *Subject]), st.binary(max_size=60))))
def test_any_bytes_from_a_far_end_are_survived(kind, arrivals):
    rig = Rig("0.0.0.0/0", kind=kind)
    for flow, subject, body in arrivals:
        with contextlib.suppress(ValueError):
            introductions.unpack(Kind.INTRODUCTION + body)
        if subject:
            rig.hears(flow, introductions.pack(subject, ending(f"10.9.0.{len(body)}")))
        message = Kind.IP + body
        assert all(taken.startswith(Kind.IP) for taken in rig.hears(flow, message))
        assert (unreachable(message) or b"\x02")[0] == 2
        assert not is_for_a_lan(message) or len(message) > 20
        rig.wait(1)
    rig.live.clear()
    rig.wait(6)
    assert rig.end.problems == []
