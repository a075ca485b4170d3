"""Group frames leave by the node's own socket, and are heard on one interface alone."""

import select
import socket
from contextlib import ExitStack
from ipaddress import ip_address

from bncd.daemon.io.drops import DropCounter
from bncd.daemon.io.segment_sockets import GROUP_FRAMES, open_listeners
from bncd.daemon.io.sockets import bind
from bncd.daemon.io.udp import UdpSocket
from bncd.daemon.settings.values import Address
from bncd.lab.machine import Machine
from tests.daemon.namespaces import FarHost, isolated

# The address that a node listens on, and the one that it has on the interface.
FAMILIES = [("::", "fe80::1"), ("::", "10.7.0.1"), ("0.0.0.0", "10.7.0.1"), ("10.7.0.1", "10.7.0.1")]


@isolated(FarHost.NEEDS)
def test_a_frame_crosses_its_own_interface_in_either_family_with_no_route(bench):
    sh = Machine().sh
    for near, far in ("radio", "screen"), ("cable", "other"):
        sh(f"ip link add {near} type veth peer name {far}; ip link set {near} up; ip link set {far} up")
    sh("ip address add fe80::1/64 dev radio nodad; ip address add 10.7.0.1/24 dev radio")
    sh("cd /proc/sys/net/ipv4/conf; echo 1 > screen/accept_local; echo 0 | tee */rp_filter")
    with ExitStack() as opened:
        names = {
            listener: name
            for name in ("radio", "screen", "other")
            for listener in open_listeners(GROUP_FRAMES, socket.if_nametoindex(name), opened)
        }
        for listen, own in FAMILIES:
            main = UdpSocket(
                opened.enter_context(bind(Address(listen, 0), socket.SOCK_DGRAM)), print, DropCounter()
            )
            main.ignore_own_multicast()
            index, source = socket.if_nametoindex("radio"), ip_address(own)
            route = main.multicast_route(GROUP_FRAMES.address(source.version, index), index, source)
            main.send([b"rows"], route)
            ready, _, _ = select.select(names, [], [], 5)
            assert [(names[each], each.recv(99)) for each in ready] == [("screen", b"rows")], (listen, own)
