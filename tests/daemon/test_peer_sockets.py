"""Marks, and buffers that keep links apart."""

import asyncio
import contextlib
import socket
import sys

import pytest

from bncd.daemon.io.clock import clock
from bncd.daemon.io.drops import DropCounter
from bncd.daemon.io.loop import Outlets, PacketLoop
from bncd.daemon.io.peer_sockets import APART_SECONDS
from bncd.daemon.io.uplinks import Uplinks
from bncd.daemon.settings.values import Address
from bncd.protocol.config import LinkConfig, Route
from bncd.protocol.status import LinkAddress
from tests.daemon.harness import HOST, PATIENCE, eventually, until
from tests.daemon.namespaces import isolated, output, sh
from tests.daemon.tables import configure, peer

STOCK_BUFFER = 208 << 10
STALL = "tc qdisc add dev stalled root tbf rate 8bit burst 2000 limit 100mb"
VETH = "ip link add stalled up type veth peer name other"


def next_mark(app, port):
    """Of the next packet from that port."""
    app.socket.settimeout(PATIENCE)
    _, ((_, _, tos),), _, sender = app.socket.recvmsg(2000, 64)
    assert sender[1] == port
    return int.from_bytes(tos, sys.byteorder) >> 2


@pytest.mark.parametrize(("listen", "host"), [(HOST, HOST), ("", HOST), ("", "::1")])
def test_each_peer_has_its_mark_and_a_reload_changes_it(bench, listen, host):
    own, usual = bench.app(host), bench.app(host)
    option = (
        (socket.IPPROTO_IP, socket.IP_RECVTOS)
        if host == HOST
        else (socket.IPPROTO_IPV6, socket.IPV6_RECVTCLASS)
    )
    for app in (own, usual):
        app.socket.setsockopt(*option, 1)
    node = bench.node(next="own")
    node.flags["listen"] = f"{listen}:{node.port}"
    configure(bench, node, 'dscp = "cs1"\n', peer("own", own, 'dscp = "EF"'), peer("usual", usual))
    bench.start(node)
    assert (next_mark(own, node.port), next_mark(usual, node.port)) == (46, 8)

    configure(bench, node, peer("own", own), peer("usual", usual, "dscp = 34"))
    assert node.reload()
    for app in (own, usual):
        app.receive_all(0)
    assert (next_mark(own, node.port), next_mark(usual, node.port)) == (0, 34)


def test_a_marked_link_carries_traffic_and_keeps_its_port_to_itself(bench):
    path, (source, destination) = bench.chain()
    source.flags["next"] = "far"
    configure(bench, source, peer("far", destination, 'dscp = "af41"'))
    bench.start(source, destination)
    path.flows()
    path.carries()
    with socket.socket(type=socket.SOCK_DGRAM) as rival:
        rival.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        with pytest.raises(OSError, match="in use"):
            rival.bind((HOST, source.port))


class Links:
    """A node that has links and does nothing."""

    ticking, deadline = False, float("inf")

    def __init__(self, *routes):
        self.routes, self.heard = routes, []

    def times_arrivals(self, now):
        return False

    def link_addresses(self, now):
        return [LinkAddress("peer", route, LinkConfig(()), False, True, now, 0.0) for route in self.routes]

    def receive(self, packets, route, now, waited=0.0):
        self.heard += packets

    def poll(self, now):
        return [], [], []


@isolated(needs=f"{VETH}; {STALL}")
def test_a_stalled_interface_takes_no_other_link_down(bench):
    sh(VETH, "ip link set other up", "ip address add 10.1.0.1/24 dev stalled", STALL)
    sh("ip neighbour add 10.1.0.2 lladdr 02:00:00:00:00:02 dev stalled")
    app, stranger, drops = bench.app(), bench.app(), DropCounter()
    stalled, healthy = Route(("10.1.0.2", 4256)), Route((HOST, app.port))
    node = Links(stalled, healthy)

    def on_the_port():
        return len(output("ss -Hlun sport = :4256").splitlines())

    async def run():
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("bncd.daemon.io.udp.BUFFER_BYTES", STOCK_BUFFER)
            sockets = bench.enter_context(
                contextlib.closing(Uplinks(Address("0.0.0.0", 4256), node, 0, drops, list))
            )
            sockets.start(PacketLoop(node, Outlets(sockets.senders, print, print, print)))
            sockets.senders[stalled]([bytes(1300)] * 1000, stalled, False)
        assert drops["no_buffer"] > 0
        for receiver in (app, stranger):
            route = Route((HOST, receiver.port))
            sockets.senders[route]([b"first", b"second"], route, False)
            assert (receiver.receive(), receiver.receive(), receiver.sender[1]) == (b"first", b"second", 4256)
        app.answer(b"answer")
        await until(lambda: node.heard == [b"answer"])

        sockets.review(clock() + 2 * APART_SECONDS)
        assert on_the_port() == 4
        sh("tc qdisc delete dev stalled root")
        eventually(lambda: sockets.review(clock() + 2 * APART_SECONDS) or on_the_port() == 1)
        app.answer(b"again")
        await until(lambda: node.heard == [b"answer", b"again"])

    asyncio.run(run())
