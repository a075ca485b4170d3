"""Hosts around one router, each in a network namespace, with names, LANs and loss. It needs no privilege."""

import functools
import shutil

from bncd.lab.kernel.namespaces import Namespaces, cable
from bncd.lab.machine import LabError, Machine
from tools.endpoints.rig import wait_for_ping

NEEDS = "ip link add type veth; ip tuntap add dev probe mode tun"
NO_DAD = "sysctl -q net.ipv6.conf.default.accept_dad=0"


@functools.cache
def obstacle(*programs, script=NEEDS):
    """Why a namespace cannot be used here with these programs and this script; None if it can."""
    here = Machine()
    for program in ("unshare", "nsenter", "ip", *programs):
        if not shutil.which(program, path=here.environment["PATH"]):
            return f"needs the program {program}"
    try:
        here.output("unshare", "--map-root-user", "--net", "--mount", "sh", "-ec", script)
    except LabError:
        return f"needs the right to make user namespaces, and to run there: {script}"
    return None


def lose(machine, hook, match, percent):
    """Of the packets that match, each by itself."""
    machine.sh(
        f"nft 'add table inet loss; add chain inet loss each {{ type filter hook {hook} priority 0; }};"
        f"add rule inet loss each {match} numgen random mod 100 < {percent} drop'"
    )


def _join(gateway, device, host, host_device, *networks):
    """The gateway is 1 in each network, and the host's default route. The host is 2."""
    cable(gateway, device, host, host_device)
    for network in networks:
        near, far = network.format(1), network.format(2)
        gateway.sh(f"ip address add {near} dev {device}")
        host.sh(f"ip address add {far} dev {host_device}; ip route add default via {near.partition('/')[0]}")


class SiteHost(Machine):
    def node(self, flags):
        return self.start(*flags.split())

    def reaches(self, address):
        wait_for_ping(self, address)


class Site(Namespaces):
    """Its parent namespace is the router, and keeps the hosts from this machine's name services."""

    host_type = SiteHost

    def __init__(self):
        super().__init__()
        self._names = self.folder / "names"
        self._names.write_text("127.0.0.1 localhost\n")
        (self.folder / "nsswitch.conf").write_text("hosts: files\n")
        self.parent.sh(
            "mount --bind names /etc/hosts; mount --bind nsswitch.conf /etc/nsswitch.conf;"
            "mount -t tmpfs site /run;"
            f"sysctl -q net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1; {NO_DAD}"
        )

    def host(self, name, *, is_routed=True, uplink="wlan0"):
        """It has one way out, and all know it as NAME.local. Without `is_routed` it has no link yet."""
        host = self.add_host(name)
        host.number = number = len(self.hosts)
        host.ipv4, host.ipv6 = f"10.200.{number}.2", f"fd00:200:{number}::2"
        host.sh(NO_DAD)
        if is_routed:
            _join(
                self.parent,
                f"to-{name}",
                host,
                uplink,
                f"10.200.{number}.{{}}/24",
                f"fd00:200:{number}::{{}}/64",
            )
            self.name(f"{name}.local", host.ipv4)
        return host

    def name(self, name, address):
        with self._names.open("a") as names:
            names.write(f"{address} {name}\n")

    def give_own_hosts_file(self, host):
        """It starts with the names that all know so far."""
        shutil.copy(self._names, host.folder / "hosts")
        host.sh("mount --bind hosts /etc/hosts")

    def device(self, name, gateway, number):
        """A host on the gateway's eth0. The gateway is 192.168.NUMBER.1 and fd01:NUMBER::1, and it is 2."""
        device = self.host(name, is_routed=False)
        _join(gateway, "eth0", device, "eth0", f"192.168.{number}.{{}}/24", f"fd01:{number}::{{}}/64")
        return device

    def cable(self, one, other):
        """A link with no addresses but IPv6's own. Each end is named after the host at the other."""
        cable(one, f"to-{other.name}", other, f"to-{one.name}")
