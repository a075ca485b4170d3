"""A chain of real nodes over emulated links, whose two ends may each have a namespace."""

import random
import socket
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import ExitStack
from itertools import islice
from pathlib import Path

from bncd.channel import Channel
from bncd.daemon.settings.keys import new_key
from bncd.lab.live.emulator import LOOPBACK, SOCKET_BUFFER_BYTES, EmulatedLink, Emulator
from bncd.lab.live.processes import unused_ports
from bncd.lab.wire import Wire, WireModel
from tools.endpoints.hosts import Host, Namespace

BNCD = [sys.executable, "-m", "bncd"]
CHANNELS = {
    "clean": Channel.independent(0),
    "mild": Channel.from_burst(loss=0.10, burst=4),
    "harsh": Channel(p=0.1, q=0.1, g=0.1, b=0.8),
}
LINK_DELAY = 0.005
PATIENCE = 30  # seconds; only a failure waits this long
NEAR_IPV4, FAR_IPV4, NEAR_IPV6, FAR_IPV6 = "10.9.0.1", "10.9.0.2", "fd09::1", "fd09::2"
INTERFACE = "bncd0"
READY = "listening for peers on"  # a node binds its port sooner, before it opens its folders and interfaces


def wait_until(condition, what):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.05)


def wait_for_port(host, port):
    wait_until(lambda: host.output("ss", "-Hltun", f"sport = :{port}"), f"a program on port {port}")


def peak_megabytes(process):
    """None once the process has ended."""
    lines = Path(f"/proc/{process.pid}/status").read_text().splitlines()
    return next((int(line.split()[1]) * 1024 / 1e6 for line in lines if line.startswith("VmHWM")), None)


class SpanningEmulator(Emulator):
    """Each socket is opened on the next of `hosts`, so that a link can join two namespaces."""

    def __init__(self):
        super().__init__()
        self.hosts = []

    def open_socket(self, receiver):
        endpoint = self.enter_context(self.hosts.pop(0).udp_socket())
        endpoint.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, SOCKET_BUFFER_BYTES)
        endpoint.bind((LOOPBACK, 0))
        endpoint.setblocking(False)
        self._receivers[endpoint] = receiver
        return endpoint


class Rig(ExitStack):
    """Node 0 is on `near` and the last on `far`. With no channel, the nodes talk directly."""

    def __init__(
        self, channel, hops=4, mbit=20, *, isolated=False, relays=True, one_way=False, told_rate=False, seed=1
    ):
        super().__init__()
        self.hops, self.mbit = hops, mbit
        self.folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="bncd-")))
        self.inbox = self.folder / "inbox"
        self.key = self.folder / "key"
        self.key.touch(mode=0o600)
        self.key.write_text(new_key())
        self.near, self.far = (self.enter_context(Namespace() if isolated else Host()) for _ in range(2))
        self.hosts = [self.near, *[self.enter_context(Host())] * (hops - 1), self.far]
        self.ports = list(islice(unused_ports(), hops + 1))
        self.next_ports = self.ports[1:]
        self.flags = ["--key-file", self.key]
        if told_rate or one_way or not channel:  # the last two have no reports, or no link, to find it by
            self.flags += ["--rate", f"{mbit}mbit"]
        if one_way:
            self.flags += ["--feedback", "off", "--channel", str(CHANNELS[channel]), "--hops", hops]
        if channel:
            self._emulate(WireModel(CHANNELS[channel], mbit * 1e6 / 8, LINK_DELAY), relays, one_way, seed)

    def _emulate(self, model, relays, one_way, seed):
        emulator = self.enter_context(SpanningEmulator())
        for hop in reversed(range(self.hops)):
            forward, back = (Wire(model, random.Random(f"{seed} {hop} {way}")) for way in "><")
            has_node = relays or hop == self.hops - 1
            far_port = self.ports[hop + 1] if has_node else self.next_ports[hop + 1]
            emulator.hosts = self.hosts[hop : hop + 2]
            self.next_ports[hop] = EmulatedLink(emulator, forward, None if one_way else back, far_port).port
        stop = threading.Event()

        def serve():
            while not stop.is_set():
                emulator.run_for(0.1)

        thread = threading.Thread(target=serve, daemon=True)
        thread.start()
        self.callback(thread.join)
        self.callback(stop.set)

    def start_node(self, index, *flags):
        command = [*BNCD, "run", *self.flags, "--metrics=off", f"--listen={LOOPBACK}:{self.ports[index]}"]
        if index < self.hops:
            command.append(f"--next={LOOPBACK}:{self.next_ports[index]}")
        with self._log_path(index).open("a") as log:
            return self.hosts[index].start(*command, *flags, stderr=log)

    def start_nodes(self, far, near=None):
        """Takes each end's own flags, and returns the destination. Without `near` there is no source."""
        flags = {index: [] for index in range(1, self.hops)} | {self.hops: far} | ({0: near} if near else {})
        earlier = {index: self._starts(index) for index in flags}
        nodes = {index: self.start_node(index, *own) for index, own in flags.items()}
        wait_until(lambda: all(self._starts(index) > earlier[index] for index in nodes), "the nodes to start")
        return nodes[self.hops]

    def _log_path(self, index):
        return self.folder / f"node{index}.log"

    def _starts(self, index):
        log = self._log_path(index)
        return log.read_text().count(READY) if log.exists() else 0

    def start_ip_tunnel(self, *flags):
        def tun(ipv4, ipv6):
            return [f"--tun={INTERFACE}", f"--tun-address={ipv4}/30", f"--tun-address={ipv6}/64", *flags]

        self.start_nodes(far=tun(FAR_IPV4, FAR_IPV6), near=tun(NEAR_IPV4, NEAR_IPV6))
        self.wait_for_ping()

    def wait_for_ping(self):
        wait_until(lambda: self.near.run("ping", "-c1", "-W1", FAR_IPV4).returncode == 0, "the first ping")

    def send(self, *arguments, **options):
        command = [*BNCD, "send", *self.flags, f"--next={LOOPBACK}:{self.next_ports[0]}", *arguments]
        return self.near.start(*command, **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options)

    def logs(self):
        return "".join(f"{path.name}:\n{path.read_text()}" for path in sorted(self.folder.glob("*.log")))
