"""Which IP packets a member sends to the others, and which it takes from them."""

import socket
from ipaddress import ip_address, ip_network
from types import SimpleNamespace

import pytest

from bncd.daemon.endpoints.endpoint import Kind
from bncd.daemon.endpoints.ip.addresses import AddressTable, Local
from bncd.daemon.endpoints.ip.multicast import Multicast
from bncd.daemon.endpoints.ip.packets import ipv4_message
from bncd.daemon.io.drops import DropCounter

NETWORKS = ip_network("10.9.0.0/24"), ip_network("fd09::/64")
OWN, SHEDS = ((ip_address(f"10.9.0.{host}"), ip_address(f"fd09::{host}")) for host in (1, 7))
ICMP, UDP = socket.IPPROTO_ICMPV6, socket.IPPROTO_UDP


def packet(sources, destination, protocol, body):
    to = ip_address(destination)
    if to.version == 4:
        return ipv4_message(sources[0].packed, to.packed, protocol, body)
    return Kind.IP + bytes([0x60, 0, 0, 0, 0, len(body), protocol, 1]) + sources[1].packed + to.packed + body


def make_rig():
    rig = SimpleNamespace(sent=[], drops=DropCounter())
    forwarder = SimpleNamespace(
        send=lambda packets, _: rig.sent.extend(packets),
        receive=lambda _, packets, __: [("shed", each) for each in packets],
    )
    local = Local(OWN, NETWORKS)
    rig.multicast = Multicast(SimpleNamespace(drops=rig.drops, new_forwarder=lambda _: forwarder))
    rig.multicast.observe(local)
    rig.table = AddressTable(local, (), dict.fromkeys(SHEDS, ("shed",)))
    return rig


rig = pytest.fixture(make_rig, name="rig")


@pytest.mark.parametrize(
    ("destination", "protocol", "body", "crosses"),
    [
        ("224.0.0.251", UDP, b"", True),
        ("10.9.0.255", UDP, b"", True),
        ("ff02::fb", UDP, b"", True),
        ("ff02::1", ICMP, b"\x80", True),
        ("224.0.0.22", socket.IPPROTO_IGMP, b"\x22", False),
        ("ff02::16", socket.IPPROTO_HOPOPTS, b"\x3a", False),
        ("ff02::1", ICMP, b"\x86", False),
        ("ff02::1:ff00:7", ICMP, b"\x87", False),
    ],
)
def test_what_manages_a_link_neither_leaves_nor_enters(rig, destination, protocol, body, crosses):
    own, sheds = (packet(sources, destination, protocol, body + bytes(8)) for sources in (OWN, SHEDS))
    rig.multicast.send([own], 0)
    assert rig.sent == [own] * crosses
    assert rig.multicast.receive("roof", [sheds], rig.table, 0) == [sheds] * crosses
    assert rig.drops["not_carried"] == 2 * (not crosses)


def test_a_packet_must_be_from_its_origin_and_for_many(rig):
    false = packet([ip_address("10.9.0.8")], "224.0.0.251", UDP, bytes(8))
    rig.multicast.send([false], 0)
    refused = [false, packet(SHEDS, "10.9.0.1", UDP, bytes(8)), Kind.IP + b"\x45", b""]
    assert rig.multicast.receive("roof", refused, rig.table, 0) == rig.sent == []
    assert [rig.drops[each] for each in ("wrong_source", "wrong_destination", "malformed")] == [2, 1, 2]
