"""UDP as devices use it: groups, broadcasts, fixed ports, and addresses that change."""

import ctypes
import functools
import os
import socket

import pytest

from bncd.daemon.errors import SettingsError
from bncd.daemon.settings.loading import load_node
from tests.daemon.harness import HOST, App, eventually, free_port
from tests.daemon.namespaces import FarHost, isolated, replace_file, sh

GROUP_PORT = 5000
MANY = {"multicast": "239.1.1.1", "site": "ff15::1", "link": "ff02::77", "broadcast": "10.1.0.255"}


@functools.cache
def _home():
    return os.open("/proc/self/ns/net", os.O_RDONLY)


def in_namespace(host, make):
    """A socket stays in the namespace in which it was made."""
    setns, home, far = ctypes.CDLL(None).setns, _home(), os.open(f"/proc/{host.holder}/ns/net", os.O_RDONLY)
    assert setns(far, 0) == 0
    try:
        return make()
    finally:
        assert setns(home, 0) == 0
        os.close(far)


class Device(App):
    """It speaks and listens to many on one interface."""

    def __init__(self, address, interface, port=0):
        number, family = (
            socket.if_nametoindex(interface),
            socket.AF_INET6 if ":" in address else socket.AF_INET,
        )
        self.socket, self.sender = socket.socket(family, socket.SOCK_DGRAM), None
        for option in (socket.SO_REUSEADDR, socket.SO_BROADCAST):
            self.socket.setsockopt(socket.SOL_SOCKET, option, 1)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, interface.encode())
        self.socket.bind(("", port))
        group, index = socket.inet_pton(family, address), number.to_bytes(4, "little")
        if port and family == socket.AF_INET6:
            self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, group + index)
        elif port and address.startswith("239."):
            self.socket.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group + bytes(4) + index)


def lan(far):
    far.join("lan", 1)
    sh("ip address add fd01::1/64 dev lan nodad", "ip address add fe80::1/64 dev lan nodad")
    far.sh("ip address add fd01::2/64 dev lan nodad; ip address add fe80::2/64 dev lan nodad")


def tables(key, zone):
    """A tunnel for each way of addressing many, each on a port of its own."""
    for offset, (name, address) in enumerate(MANY.items()):
        host = address if name == "broadcast" else address + zone
        yield f'[tunnels.{name}]\n{key} = "[{host}]:{GROUP_PORT + offset}"\n'


@isolated(needs=FarHost.NEEDS)
@pytest.mark.slow
def test_groups_and_broadcasts_cross_once_though_both_ends_share_a_lan(bench):
    far = FarHost(bench)
    lan(far)
    _, (source, destination) = far.chain(bench, None)
    onward = 'next = "10.99.0.2"\n'
    source.flags |= {
        "app_listen": None,
        "config": bench.write("a", onward.join([*tables("app_listen", ""), ""])),
    }
    destination.flags |= {
        "app_target": None,
        "config": bench.write("b", "".join(tables("app_target", "%lan"))),
    }
    bench.start(source, destination)

    def crosses(name, port):
        camera = Device(MANY[name], "lan")
        screen = in_namespace(far, lambda: Device(MANY[name], "lan", port))
        bench.callback(camera.close), bench.callback(screen.close)
        accepted, echoes = source.tunnel(name)["accepted"], source.tunnel(name)["dropped"]["echo"]
        camera.send(b"a frame", port, MANY[name])
        assert [screen.receive(), screen.receive()] == [b"a frame"] * 2  # over the LAN, then the tunnel
        screen.answer(b"seen")
        assert camera.receive() == b"seen"
        eventually(lambda: source.tunnel(name)["dropped"]["echo"] == echoes + 1)
        assert source.tunnel(name)["accepted"] == accepted + 1
        screen.close()

    for offset, name in enumerate(MANY):
        crosses(name, GROUP_PORT + offset)

    sh("ip link delete lan")
    destination.logs("there is no interface lan")
    lan(far)
    for offset, name in enumerate(MANY):
        camera, before = Device(MANY[name], "lan"), source.tunnel(name)["dropped"]["echo"]
        bench.callback(camera.close)
        eventually(
            lambda camera=camera, name=name, port=GROUP_PORT + offset, before=before: (
                camera.send(b"a frame", port, MANY[name]) or source.tunnel(name)["dropped"]["echo"] > before
            ),
            f"{name} on the new interface",
        )


def test_another_port_of_the_target_is_heard_and_another_host_is_named(bench):
    path, (_, destination) = bench.running_chain()
    other_port, other_host = bench.app(), bench.app("127.0.0.2")
    other_host.socket.sendto(b"forged", path.server.sender)
    other_port.socket.sendto(b"from another port", path.server.sender)
    assert path.client.receive() == b"from another port"
    destination.logs(f"refusing an answer from {other_host.address}")
    assert destination.tunnel()["dropped"]["stranger"] == 1


@pytest.mark.slow
def test_app_from_outlasts_a_restart_of_the_source_and_answers_the_latest_client(bench):
    path, (source, destination) = bench.chain()
    fixed, moved = free_port(), free_port()
    destination.flags["config"] = bench.write("bncd.toml", f'app_from = ":{fixed}"')
    bench.start(source, destination)
    path.flows()
    assert path.server.sender == (HOST, fixed)

    source.kill()
    bench.start(source)
    earlier, path.client = path.client, bench.app()
    path.flows()
    assert path.server.sender == (HOST, fixed)
    earlier.send(b"me again", path.entrance)
    assert path.server.receive() == b"me again"
    path.server.answer(b"for the latest")
    assert earlier.receive() == b"for the latest"

    bench.write("bncd.toml", f'app_from = "{HOST}:{moved}"')
    assert destination.reload()
    path.flows()
    assert path.server.sender == (HOST, moved)
    bench.app(HOST, fixed)  # it is free again


@isolated(needs=FarHost.NEEDS)
@pytest.mark.slow
def test_a_client_keeps_its_port_through_a_new_address_another_family_and_a_name_that_moves(bench):
    far = FarHost(bench)
    lan(far)
    replace_file(bench, "/etc/nsswitch.conf", "hosts: files\n")
    replace_file(bench, "/etc/host.conf", "multi on\n")
    hosts = replace_file(bench, "/etc/hosts", "10.1.0.1 sink\nfd01::1 sink\n")
    path, (source, destination) = far.chain(bench, "10.99.0.2")
    port = free_port()
    path.server, destination.flags["app_target"] = bench.app("10.1.0.1", port), f"sink:{port}"
    bench.start(source, destination)
    path.flows()
    first_port = path.server.sender[1]

    far.sh("ip address delete 10.1.0.2/24 dev lan; ip address add 10.1.0.3/24 dev lan")
    path.flows()
    assert path.server.sender == ("10.1.0.3", first_port)

    far.sh("ip address delete 10.1.0.3/24 dev lan")
    path.server = bench.app("fd01::1", port)
    path.flows()
    assert path.server.sender[:2] == ("fd01::2", first_port)

    path.server.close()
    hosts.write_text("10.99.0.1 sink\n")
    path.server = bench.app("10.99.0.1", port)
    path.flows()
    assert path.server.sender == ("10.99.0.2", first_port)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"app_target": "10.0.0.1:1", "app_from": "[::1]:2"}, "an IPv6 address cannot reach"),
        ({"app_target": "10.0.0.1:1", "app_from": "239.1.1.1:2"}, "from a multicast group"),
        ({"app_target": "127.0.0.1:1", "app_from": ":1"}, "the application's own port"),
        ({"app_target": "239.1.1.1%no/name:1"}, "not an interface name"),
        ({"app_target": "10.0.0.1%eth0:1"}, "not a host name"),
    ],
)
def test_addresses_that_cannot_work_are_refused(flags, cause):
    with pytest.raises(SettingsError, match=cause):
        load_node({"insecure": True, **flags}, {})
