"""Measures how much a scrape disturbs the pacing of a node with the most peers and tunnels.

    python -m tools.scrape

One link is kept full under a cap, so its packets should leave one slot apart. The gaps between them are
timed while nobody asks the node anything, and then while each route is fetched again and again.
"""

import argparse
import asyncio
import contextlib
import json
import os
import socket
import struct
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from itertools import pairwise
from pathlib import Path

from bncd.daemon.settings.loading import load_node
from bncd.daemon.shell import Shell
from bncd.lab.live.processes import unused_ports
from bncd.protocol.config import MAX_PEERS

HOST = "127.0.0.1"
RATE, DATAGRAM_BYTES, DATAGRAMS_PER_SECOND = "2mbit", 1200, 250
SO_TIMESTAMPNS, TIMESPEC = 35, struct.Struct("ll")
SETTLING_SECONDS = 6

direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))


async def be_the_idle_peers(ports, sink):
    """All in one process, or they would fill a small machine's memory. They leave the CPU to the node."""
    os.nice(19)
    async with contextlib.AsyncExitStack() as stack:
        for number, port in enumerate(ports, 1):
            flags = {"listen": f"{HOST}:{port}", "app_target": sink, "tunnel": f"t{number}"}
            await stack.enter_async_context(Shell(load_node({"insecure": True, **flags}, {})))
        await asyncio.Event().wait()


def pass_on(tap, peer, departures):
    """Stands in the full link, and notes when the kernel took each of the node's data packets."""
    tap.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMPNS, 1)
    node = None
    while True:
        packet, stamps, _, sender = tap.recvmsg(2048, 64)
        if sender != peer:
            node = sender
            if stamps and len(packet) > DATAGRAM_BYTES:
                seconds, nanoseconds = TIMESPEC.unpack(stamps[0][2])
                departures.append(seconds + nanoseconds / 1e9)
        tap.sendto(packet, node if sender == peer else peer)


def offer(sock, port):
    while True:
        sock.sendto(bytes(DATAGRAM_BYTES), (HOST, port))
        time.sleep(1 / DATAGRAMS_PER_SECOND)


def measure(departures, url, seconds):
    departures.clear()
    end, size = time.monotonic() + seconds, 0
    while time.monotonic() < end:
        if url:
            with direct.open(url, timeout=30) as answer:
                size = len(answer.read())
        time.sleep(0.1)
    gaps = sorted(1000 * (later - earlier) for earlier, later in pairwise(departures))
    if not gaps:
        sys.exit("the node sent no data; did it start?")
    return f"{size / 1000:8.0f} kB" + "".join(
        f"{gaps[int(share * (len(gaps) - 1))]:9.1f}" for share in (0.5, 0.99, 1)
    )


def start(stack, *arguments):
    process = stack.enter_context(
        subprocess.Popen([sys.executable, "-m", *arguments], stderr=subprocess.DEVNULL)
    )
    stack.callback(process.kill)


def bound(stack):
    sock = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    sock.bind((HOST, 0))
    return sock


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=8, help="for each route")
    parser.add_argument("--peers", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.peers:
        asyncio.run(be_the_idle_peers(*options.peers))

    with contextlib.ExitStack() as stack:
        free, tap, application, departures = unused_ports(), bound(stack), bound(stack), []
        peers, entrances = ([next(free) for _ in range(MAX_PEERS)] for _ in range(2))
        http = f"{HOST}:{next(free)}"
        settings = Path(stack.enter_context(tempfile.TemporaryDirectory()), "bncd.toml")
        settings.write_text(
            f'insecure = true\nlisten = "{HOST}:{next(free)}"\nmetrics = "{http}"\nrate = "{RATE}"\n'
            + "".join(
                f'[tunnels.t{number}]\napp_listen = "{HOST}:{entrances[number]}"\nnext = "{HOST}:{port}"\n'
                for number, port in enumerate([tap.getsockname()[1], *peers[1:]])
            )
        )
        sink = f"{HOST}:{application.getsockname()[1]}"
        busy_peer = "--insecure", "--metrics=off", "--tunnel=t0", f"--listen={HOST}:{peers[0]}"
        start(stack, "bncd", "run", *busy_peer, f"--app-target={sink}")
        start(stack, "tools.scrape", "--peers", json.dumps([peers[1:], sink]))
        start(stack, "bncd", "run", "--config", str(settings))
        threading.Thread(target=pass_on, args=(tap, (HOST, peers[0]), departures), daemon=True).start()
        threading.Thread(target=offer, args=(application, entrances[0]), daemon=True).start()
        time.sleep(SETTLING_SECONDS)

        print(f"{'Gaps in ms':10}{'answer':>11}{'median':>9}{'p99':>9}{'longest':>9}")
        for route in ("", "/metrics", "/status", "/history"):
            gaps = measure(departures, route and f"http://{http}{route}", options.seconds)
            print(f"{route or 'no scrape':10}{gaps}")


if __name__ == "__main__":
    main()
