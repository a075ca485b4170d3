"""Hosts around one router, each in a network namespace, with names, LANs and loss. It needs no privilege."""

import json
import sys
import tempfile
from pathlib import Path

from bncd.daemon.settings.keys import write_new_key
from tools.endpoints.hosts import Host, Namespace
from tools.endpoints.rig import BNCD, wait_until

NEEDS = (
    "mount -t tmpfs site /run; ip netns add probe; ip link add type veth; ip tuntap add dev probe mode tun"
)
FETCH_STATUS = ["curl", "--noproxy", "*", "-fsS", "http://127.0.0.1:4257/status"]


class SiteHost(Host):
    """Its one way out is wlan0, by a default route."""

    def __init__(self, site, name, number):
        super().__init__()
        self.name, self.folder = name, site.folder / name
        self.ipv4, self.ipv6 = f"10.200.{number}.2", f"fd00:200:{number}::2"
        self.folder.mkdir()
        (self.folder / "key").symlink_to(site.folder / "key")
        self.prefix = [*site.prefix, "ip", "netns", "exec", name, "env", f"--chdir={self.folder}"]

    def sh(self, script):
        return self.output("sh", "-ec", script)

    def start_logged(self, *command, **options):
        with (self.folder / "log").open("a") as log:
            return self.start(*command, stdout=log, stderr=log, **options)

    def node(self, flags, program=BNCD):
        return self.start_logged(*program, "run", "--key-file=key", *flags.split())

    @property
    def log(self):
        return (self.folder / "log").read_text()

    def logs(self, text, times=1):
        wait_until(lambda: self.log.count(text) >= times, f"{text!r} in the log of {self.name}")

    def status(self):
        return json.loads(self.output(*FETCH_STATUS))

    def reaches(self, address):
        def is_answered():
            return self.run("ping", "-c1", "-W0.5", address).returncode == 0

        wait_until(is_answered, f"{self.name} to reach {address}")

    def python(self, script):
        return self.start_logged(sys.executable, "-uc", script)


class Site(Namespace):
    """The site itself is the router. Each host is known to all as NAME.local."""

    def __init__(self):
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="bncd-")))
        write_new_key(self.folder / "key")
        self.hosts, self._names = {}, self.folder / "hosts"
        self._names.write_text("127.0.0.1 localhost\n")
        (self.folder / "nsswitch.conf").write_text("hosts: files\n")
        self.sh(
            f"mount -t tmpfs site /run; mount --bind {self._names} /etc/hosts;"
            f"mount --bind {self.folder}/nsswitch.conf /etc/nsswitch.conf;"
            "sysctl -q net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1;"
            "sysctl -q net.ipv6.conf.default.accept_dad=0"
        )

    def sh(self, script):
        return self.output("sh", "-ec", script)

    def host(self, name, *, is_routed=True):
        """Without `is_routed` it has no link yet."""
        number = len(self.hosts) + 1
        host = self.hosts[name] = self.enter_context(SiteHost(self, name, number))
        ipv4, ipv6, there = f"10.200.{number}.1", f"fd00:200:{number}::1", f"ip -n {name}"
        self.sh(
            f"ip netns add {name}; {there} link set lo up;"
            f"ip netns exec {name} sysctl -q net.ipv6.conf.default.accept_dad=0"
        )
        if is_routed:
            self.sh(
                f"ip link add to-{name} up type veth peer name wlan0 netns {name}; {there} link set wlan0 up;"
                f"ip address add {ipv4}/24 dev to-{name}; ip address add {ipv6}/64 dev to-{name};"
                f"{there} address add {host.ipv4}/24 dev wlan0; {there} address add {host.ipv6}/64 dev wlan0;"
                f"{there} route add default via {ipv4}; {there} route add default via {ipv6}"
            )
            self.name(f"{name}.local", host.ipv4)
        return host

    def name(self, name, address):
        with self._names.open("a") as names:
            names.write(f"{address} {name}\n")

    def device(self, name, gateway, number):
        """A host on the gateway's eth0. The gateway is 192.168.NUMBER.1 and fd01:NUMBER::1, and it is 2."""
        device = self.host(name, is_routed=False)
        gateway.sh(f"ip link add eth0 type veth peer name eth0 netns {name}")
        for last, host in enumerate((gateway, device), 1):
            host.sh(
                f"ip link set eth0 up; ip address add 192.168.{number}.{last}/24 dev eth0;"
                f"ip address add fd01:{number}::{last}/64 dev eth0"
            )
        device.sh(f"ip route add default via 192.168.{number}.1; ip route add default via fd01:{number}::1")
        return device

    def cable(self, one, other):
        """A link with no addresses but IPv6's own. Each end is named after the host at the other."""
        one.sh(f"ip link add to-{other.name} up type veth peer name to-{one.name} netns {other.name}")
        other.sh(f"ip link set to-{one.name} up")

    def lose(self, percent):
        """Of the UDP packets that cross the router, each by itself."""
        self.sh(
            "nft 'add table inet loss; add chain inet loss crossing { type filter hook forward priority 0; };"
            f"add rule inet loss crossing meta l4proto udp numgen random mod 100 < {percent} drop'"
        )

    def logs(self):
        return "".join(
            f"{path.parent.name}:\n{path.read_text()}" for path in sorted(self.folder.glob("*/log"))
        )
