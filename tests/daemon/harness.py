"""Real nodes on loopback, and the applications and wires around them."""

import asyncio
import contextlib
import json
import os
import pathlib
import random
import select
import signal
import socket
import subprocess
import sys
import threading
import time
import urllib.request

from bncd.daemon.settings.keys import new_key
from bncd.lab.live.processes import unused_ports

HOST = "127.0.0.1"
PATIENCE = 20.0  # only a failing test waits this long, so it can allow for a very busy machine


async def until(condition):
    async with asyncio.timeout(PATIENCE):
        while not condition():
            await asyncio.sleep(0.005)


def eventually(condition, what="the condition"):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.03)
    return result


_ports = unused_ports()


def free_port():
    return next(_ports)


def clean_environment():
    return {name: value for name, value in os.environ.items() if not name.startswith("BNCD_")}


def bncd(*arguments):
    command = [sys.executable, "-m", "bncd", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=60, env=clean_environment())


class Node:
    """`bncd run`. A flag that is given as None is left out."""

    def __init__(self, folder, environment=None, **flags):
        self.port, self.http_port = free_port(), free_port()
        self.address = f"{HOST}:{self.port}"
        self.log_path = folder / f"node-{self.port}.log"
        self.flags = {"listen": self.address, "metrics": f"{HOST}:{self.http_port}"} | flags
        self.environment = clean_environment() | (environment or {})
        self.prefix = []  # a command that runs it
        self.host = HOST  # of its HTTP
        self.process = None

    def start(self):
        command = [*self.prefix, sys.executable, "-m", "bncd", "run"]
        for name, value in self.flags.items():
            if value is not None:
                command.append("--" + name.replace("_", "-") + ("" if value is True else f"={value}"))
        with self.log_path.open("a") as log:
            self.process = subprocess.Popen(command, stderr=log, env=self.environment)
        return self

    def ready(self):
        def healthy():
            assert self.process.poll() is None, self.log
            with contextlib.suppress(OSError):
                return self.get("/healthz")

        eventually(healthy, "/healthz")
        return self

    def kill(self):
        if self.process:
            self.process.kill()
            self.process.wait()

    @contextlib.contextmanager
    def paused(self):
        self.process.send_signal(signal.SIGSTOP)
        stat = pathlib.Path(f"/proc/{self.process.pid}/stat")
        eventually(lambda: stat.read_text().rpartition(") ")[2][0] == "T")
        yield
        self.process.send_signal(signal.SIGCONT)

    def reload(self):
        """Returns whether the node took the new settings."""
        before = self.status["reloads"]
        self.process.send_signal(signal.SIGHUP)
        eventually(lambda: self.status["reloads"] != before, "the reload")
        return self.status["reloads"]["ok"] > before["ok"]

    def get(self, path):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://{self.host}:{self.http_port}{path}", timeout=PATIENCE) as answer:
            return answer.read().decode()

    @property
    def status(self):
        return json.loads(self.get("/status"))

    def tunnel(self, name="default"):
        return next(tunnel for tunnel in self.status["tunnels"] if tunnel["name"] == name)

    @property
    def log(self):
        return self.log_path.read_text()

    @property
    def warnings(self):
        """Without the one that depends on the machine."""
        return [line for line in self.log.splitlines() if "warning" in line and "socket buffers" not in line]

    def logs(self, text):
        eventually(lambda: text in self.log, f"{text!r} in the log")

    def memory_bytes(self):
        lines = self.get("/metrics").splitlines()
        return next(float(line.split()[1]) for line in lines if line.startswith("process_resident"))


class App:
    """An application's UDP socket."""

    def __init__(self, host=HOST, port=0):
        self.socket = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
        self.socket.bind((host, port or free_port()))
        self.port = self.socket.getsockname()[1]
        self.address = f"[{host}]:{self.port}" if ":" in host else f"{host}:{self.port}"
        self.sender = None  # of the latest datagram

    def send(self, datagram, port, host=HOST):
        self.socket.sendto(datagram, (host, port))

    def answer(self, datagram):
        self.socket.sendto(datagram, self.sender)

    def receive(self, seconds=PATIENCE):
        """None if nothing comes in time."""
        if not select.select([self.socket], [], [], seconds)[0]:
            return None
        datagram, self.sender = self.socket.recvfrom(65_536)
        return datagram

    def receive_all(self, quiet_seconds=0.3):
        return list(iter(lambda: self.receive(quiet_seconds), None))

    def close(self):
        self.socket.close()


class Wire:
    """A UDP proxy in front of a node, as a NAT would be, which can lose and record packets."""

    def __init__(self, far_port, loss=0.0):
        self.loss, self.mtu = loss, 65_535
        self.recording = []  # (time, packet) towards the far node
        self._far_port = far_port
        self._near, self._far = App(), App()
        self.address = self._near.address
        self._retired = []
        self._running = True
        self._thread = threading.Thread(target=self._carry, daemon=True)
        self._thread.start()

    def rebind(self):
        """Returns the new address that the far node sees. The old one goes deaf."""
        self._retired.append(self._far)
        self._far = App()
        return self._far.address

    def _carry(self):
        chance = random.Random(1)
        while self._running:
            near, far = self._near, self._far
            for ready in select.select([near.socket, far.socket], [], [], 0.02)[0]:
                onward = ready is near.socket
                packet = (near if onward else far).receive()
                if onward:
                    self.recording.append((time.monotonic(), packet))
                if chance.random() < self.loss or len(packet) + 28 > self.mtu:
                    continue
                if onward:
                    far.send(packet, self._far_port)
                elif near.sender:
                    near.answer(packet)

    def close(self):
        self._running = False
        self._thread.join()
        for app in (self._near, self._far, *self._retired):
            app.close()


class Path:
    """A tunnel as its two applications see it."""

    def __init__(self, client, entrance, server, host=HOST):
        self.client, self.entrance, self.server, self.host = client, entrance, server, host
        self.seen = []  # every probe that has arrived
        self._probes = 0

    def send(self, datagram):
        self.client.send(datagram, self.entrance, self.host)

    def probe(self):
        self._probes += 1
        self.send(b"probe %d" % self._probes)
        return b"probe %d" % self._probes

    def flows(self):
        """Waits until a fresh datagram and its reply have crossed, and nothing older is on its way."""

        def echoed():
            probe = self.probe()
            while (datagram := self.server.receive(wait)) is not None:
                self.seen.append(datagram)
                if datagram == probe:
                    self.server.answer(probe)
                    return probe in iter(lambda: self.client.receive(wait), None)
            return False

        wait, deadline = 0.1, time.monotonic() + PATIENCE
        while not echoed():
            assert time.monotonic() < deadline, "no traffic flows"
            wait = min(wait * 1.3, 2.0)

    def carries(self, count=20):
        """Each of some datagrams arrives, once and in order."""
        datagrams = [random.randbytes(200) for _ in range(count)]
        for datagram in datagrams:
            self.send(datagram)
        for number, datagram in enumerate(datagrams):
            arrived = self.server.receive()
            assert arrived == datagram, f"in place of datagram {number} came {arrived!r:.40}"


class Bench(contextlib.ExitStack):
    """Makes the parts of a test, and ends them all."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.nodes = []
        self.key = self.write("key", new_key())

    def write(self, name, text):
        (self.folder / name).touch(0o600)  # it may be a key
        (self.folder / name).write_text(text)
        return self.folder / name

    def node(self, **flags):
        """Not started yet. The latency is long, so that a busy machine loses nothing."""
        node = Node(self.folder, **{"key_file": self.key, "latency": "5s"} | flags)
        self.nodes.append(node)
        self.callback(node.kill)
        return node

    def app(self, *where):
        return self.enter_context(contextlib.closing(App(*where)))

    def wire(self, node, loss=0.0):
        return self.enter_context(contextlib.closing(Wire(node.port, loss)))

    def path(self):
        return Path(self.app(), free_port(), self.app())

    def start(self, *nodes):
        for node in nodes:
            node.start()
        for node in nodes:
            node.ready()

    def chain(self, hops=1, loss=None, **flags):
        """Not started yet. With a loss, each hop has a wire, which is the sender's `wire`."""
        path = self.path()
        nodes = [self.node(app_target=path.server.address, **flags)]
        for _ in range(hops):
            ahead = nodes[0] if loss is None else self.wire(nodes[0], loss)
            nodes.insert(0, self.node(next=ahead.address, **flags))
            nodes[0].wire = ahead
        nodes[0].flags["app_listen"] = f"{HOST}:{path.entrance}"
        return path, nodes

    def running_chain(self, hops=1, loss=None, **flags):
        path, nodes = self.chain(hops, loss, **flags)
        self.start(*nodes)
        path.flows()
        return path, nodes

    def check_logs(self):
        logs = [node.log for node in self.nodes if node.process]
        print(*logs, sep="\n")  # pytest shows it if the test has failed
        assert not any("Traceback" in log for log in logs)
