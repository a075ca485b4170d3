"""Hosts, cables and nodes. It all lives in namespaces of this process's own, and ends with it."""

import ctypes
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from bncd.daemon.settings.keys import new_key

BNCD = (sys.executable, "-m", "bncd")
PATIENCE = 40  # seconds; only a failure waits this long
CLONE_NEWNET = 0x40000000


def sh(*commands):
    for command in commands:
        subprocess.run(command.split(), check=True)


def wait_until(condition, what):
    """Returns the seconds that it took."""
    start = time.monotonic()
    while not condition():
        if time.monotonic() > start + PATIENCE:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.1)
    return round(time.monotonic() - start, 1)


class Site(ExitStack):
    def __init__(self):
        super().__init__()
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="bncd-")))
        (self.folder / "key").touch(mode=0o600)
        (self.folder / "key").write_text(new_key())
        self.hosts = {}
        self._names = self.folder / "hosts"
        self._names.touch()
        sh(f"mount --bind {self._names} /etc/hosts")
        self.callback(sh, "umount /etc/hosts")

    def host(self, name, address=None):
        """With an address, the others can look it up by its name."""
        host = self.hosts[name] = self.enter_context(Host(name, self.folder))
        if address:
            host.ip(f"address add {address}/32 dev lo")
            with self._names.open("a") as names:
                names.write(f"{address} {name}\n")
        return host

    def logs(self):
        return "".join(f"{host.name}:\n{host.log}" for host in self.hosts.values())


class Host(ExitStack):
    def __init__(self, name, folder):
        super().__init__()
        self.name, self._folder = name, folder
        self._log = folder / f"{name}.log"
        self._log.touch()
        sh(f"ip netns add {name}")
        self.callback(sh, f"ip netns delete {name}")
        self.ip("link set lo up")

    def ip(self, *commands):
        sh(*(f"ip -n {self.name} {command}" for command in commands))

    def cable(self, interface, other, number, mbit, route="default"):
        """It is 10.NUMBER.0.1 here and 10.NUMBER.0.2 there. The lowest number has the best route."""
        self.ip(f"link add {interface} type veth peer name in{number} netns {other.name}")
        for host, end, last in ((self, interface, 1), (other, f"in{number}", 2)):
            host.ip(f"address add 10.{number}.0.{last}/24 dev {end}", f"link set {end} up")
            sh(f"tc -n {host.name} qdisc add dev {end} root tbf rate {mbit}mbit burst 4000 latency 100ms")
        self.ip(f"route add {route} via 10.{number}.0.2 metric {number}")

    def sent_by(self, interface):
        shown = self.run("ip", "-json", "-statistics", "link", "show", interface).stdout
        return json.loads(shown)[0]["stats64"]["tx"]["bytes"]

    def start(self, *command, **options):
        with self._log.open("a") as log:
            inside = ["ip", "netns", "exec", self.name, *map(str, command)]
            process = subprocess.Popen(inside, cwd=self._folder, text=True, **{"stderr": log} | options)
        self.enter_context(process)
        self.callback(process.kill)
        return process

    def run(self, *command):
        process = self.start(*command, stdout=subprocess.PIPE)
        return subprocess.CompletedProcess(
            command, stdout=process.communicate()[0], returncode=process.wait()
        )

    def start_node(self, flags):
        self.node = self.start(*BNCD, "run", *flags)
        wait_until(self._is_serving, f"the node on {self.name}")

    @property
    def status(self):
        with self._entered(), socket.create_connection(("127.0.0.1", 4257), PATIENCE) as connection:
            connection.sendall(b"GET /status HTTP/1.0\r\nHost: localhost\r\n\r\n")
            return json.loads(connection.makefile("rb").read().partition(b"\r\n\r\n")[2])

    @property
    def states(self):
        """Of the paths of its one tunnel, by name."""
        return {path["name"]: path["state"] for path in self.status["tunnels"][0]["paths"]}

    @property
    def log(self):
        return self._log.read_text()

    def udp_socket(self):
        with self._entered():
            return self.enter_context(socket.socket(type=socket.SOCK_DGRAM))

    def _is_serving(self):
        try:
            return bool(self.status)
        except ConnectionError:
            return False

    @contextmanager
    def _entered(self):
        """A socket stays in the namespace that it was made in."""
        with Path("/proc/thread-self/ns/net").open() as home, Path("/run/netns", self.name).open() as there:
            _set_namespace(there)
            try:
                yield
            finally:
                _set_namespace(home)


def _set_namespace(file):
    if ctypes.CDLL(None, use_errno=True).setns(file.fileno(), CLONE_NEWNET):
        raise OSError(os.strerror(ctypes.get_errno()))
