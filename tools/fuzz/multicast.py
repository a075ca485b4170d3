"""A member delivers only what the origin has signed, and only once. No packet in an envelope upsets it."""

from functools import cache

from bncd.daemon.endpoints.ip.packets import is_ip
from tests.multicast.test_forwarding import CABLE, signed
from tests.multicast.test_packets import ICMP, SHEDS, UDP, make_rig, packet
from tools.fuzz.network import damage
from tools.mesh.multicast import Members


@cache
def mesh():
    """Its time stands still, so no input depends on an earlier one."""
    return Members(dict.fromkeys(["ab", "bc"], CABLE), invited=True)


def forward(data):
    members, content = mesh(), data.ConsumeBytes(8)
    members.attach("a")
    forwarder, true, heard = members.forwarders["a"], signed(members, "c", content).pack(), []
    for step in range(data.ConsumeIntInRange(1, 4)):
        message = damage(data, true) if data.ConsumeBool() else true
        heard += forwarder.receive("b", [message], members.graph.now + step)
    forwarder.pause()
    assert heard in ([], [("c", content)])


def unwrap(data):
    rig, destination = make_rig(), data.PickValueInList(["224.0.0.251", "10.9.0.255", "ff02::fb"])
    damaged = damage(data, packet(SHEDS, destination, data.PickValueInList([ICMP, UDP]), bytes(16)))
    rig.multicast.send([damaged], 0)
    assert all(map(is_ip, rig.multicast.receive("roof", [damaged], rig.table, 0)))


def run(data):
    forward(data)
    unwrap(data)
