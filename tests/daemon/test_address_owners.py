"""Who may use an address, between real nodes in namespaces."""

import signal
import subprocess
import sys

import pytest

from bncd.lab.machine import wait_until
from tools.endpoints.rig import READY

TUN = "--latency=2s --tun=bncd0"
FORWARD = "sysctl -q net.ipv4.ip_forward=1"
# It borrows an address without giving it to an interface, where its node would notice.
SEND_AS = """
import socket, sys
sender = socket.socket(type=socket.SOCK_DGRAM)
sender.setsockopt(socket.SOL_IP, socket.IP_TRANSPARENT, True)
sender.bind((sys.argv[1], 0))
sender.sendto(b"hello", (sys.argv[2], 9))
"""


def tunnel(host):
    return host.status["tunnels"][0]


def says(host, text):
    host.logs(READY)
    wait_until(lambda: text in tunnel(host)["verdict"]["text"], f"{host.name} to say {text!r}")


def is_dropped(host, reason):
    wait_until(lambda: tunnel(host)["dropped"][reason] > 0, f"{host.name} to count {reason}")


def counted(host, name):
    """One of the kernel's counters of IPv4's ICMP messages."""
    names, values = (line.split() for line in host.sh("grep ^Icmp: /proc/net/snmp").splitlines())
    return int(values[names.index(name)])


def is_refused(host, address):
    wait_until(lambda: "nreachable" in host.run("ping", "-c1", "-W0.5", address).stdout, "an ICMP error")


@pytest.mark.slow
def test_a_hub_keeps_its_clients_apart(site):
    hub, shed, van, twin = map(site.host, ("hub", "shed", "van", "twin"))
    site.device("printer", shed, 7)
    hub.sh(FORWARD), shed.sh(FORWARD)
    van.sh("ip tuntap add dev bncd0 mode tun; ip address add 10.9.0.8/24 dev bncd0; ip link set bncd0 up")
    hub.node(f"{TUN} --tun-address=10.9.0.1/24 --route=192.168.0.0/16")
    sheds = f"{TUN} --tun-address=10.9.0.7/24 --offer=192.168.7.0/24 --next=hub.local"
    node = shed.node(sheds)
    van.node(f"{TUN} --next=hub.local")
    for address in ("10.9.0.8", "192.168.7.2"):
        hub.reaches(address)

    van.reaches("10.9.0.7")
    assert van.run("ping", "-c5", "-i0.05", "-w20", "10.9.0.7").returncode == 0
    assert counted(van, "InRedirects") == 0
    assert "fe80" not in shed.sh("ip address show bncd0")

    van.output(sys.executable, "-c", SEND_AS, "192.168.7.2", "10.9.0.1")
    hub.logs("a client sends packets from 192.168.7.2, which is not its address here")
    hub.reaches("192.168.7.2")

    twin_node = twin.node(f"{TUN} --tun-address=10.9.0.7/24 --next=hub.local")
    says(twin, "another client of the far end has the address 10.9.0.7 too")
    says(hub, "two clients use the address 10.9.0.7, and the first keeps it")
    hub.reaches("10.9.0.7")
    assert counted(twin, "InEchos") == 0
    twin_node.terminate(), twin_node.wait(30)

    node.kill(), node.wait()
    echoes = counted(van, "InEchos")
    assert hub.run("ping", "-c2", "-i0.1", "-W0.5", "10.9.0.7").returncode
    assert counted(van, "InEchos") == echoes
    shed.node(sheds)
    hub.reaches("192.168.7.2")


@pytest.mark.slow
def test_members_use_only_their_own_addresses_and_a_gateway_offers_only_what_it_reaches(site):
    names = ("laptop", "first", "second", "liar")
    laptop, first, second, liar = (site.host(name, is_routed=False) for name in names)
    for other in (first, second, liar):
        site.cable(laptop, other)

    def join(host, number, flags=""):
        neighbours = "to-first,to-second,to-liar" if host is laptop else "to-laptop"
        member = f"--name={host.name} --discover={neighbours} --tun-address=10.9.0.{number}/24"
        return host.node(f"{TUN} {member} {flags}")

    # Each gateway has an Internet of its own, so that it shows which of them is used.
    worlds = [site.device(f"world{number}", host, number) for number, host in enumerate((first, second), 1)]
    for number, (gateway, world) in enumerate(zip((first, second), worlds, strict=True), 1):
        gateway.sh(f"ip route add default via 192.168.{number}.2")
        world.sh("ip address add 203.0.113.8/32 dev lo")
    first.sh(FORWARD)
    join(laptop, 9, "--route=0.0.0.0/0")
    join(first, 1, "--offer=0.0.0.0/0"), join(second, 2, "--offer=0.0.0.0/0")
    join(liar, 3, "--tun-address=203.0.113.8/32")
    laptop.reaches("10.9.0.3"), laptop.reaches("203.0.113.8")
    assert counted(worlds[0], "InEchos") > 0

    liar.output(sys.executable, "-c", SEND_AS, "10.9.0.1", "10.9.0.9")
    laptop.logs("liar sends packets from 10.9.0.1, which is not its address here")
    is_dropped(laptop, "wrong_source")

    says(second, "the offer of 0.0.0.0/0 is withdrawn, since forwarding is off")
    worlds[0].sh("ip link set eth0 down")
    says(first, "the offer of 0.0.0.0/0 is withdrawn, since the interface that leads there has no carrier")
    is_refused(laptop, "203.0.113.8")
    second.sh(FORWARD)
    laptop.reaches("203.0.113.8")
    assert counted(worlds[1], "InEchos") > 0


@pytest.mark.slow
def test_a_members_address_stays_with_it_through_a_reload_and_a_prepared_one_counts(site):
    a, b, c = map(site.host, "abc")
    a.sh("ip tuntap add dev bncd0 mode tun; ip address add 10.9.0.1/24 dev bncd0; ip link set bncd0 up")
    a.node(f"{TUN} --name=a")
    (b.folder / "bncd.toml").write_text("")
    member = f"{TUN} --peer=a.local --tun-address=10.9.0.7/24"
    node = b.node(f"{member} --name=b --config=bncd.toml")
    b.reaches("10.9.0.1")
    b.output("ping", "-c5", "-w20", "10.9.0.1")  # by then its claim has settled
    c.node(f"{member} --name=c")
    a.logs("b and c both have the address 10.9.0.7, which leads to b")

    (b.folder / "bncd.toml").write_text('offer = "10.200.2.0/24"')
    node.send_signal(signal.SIGHUP)
    b.logs("settings reloaded")
    ping = a.spawn("ping", "-c10", "-i0.2", "-w20", "10.9.0.7", stdout=subprocess.DEVNULL)
    assert (ping.wait(30), counted(c, "InEchos")) == (0, 0)
