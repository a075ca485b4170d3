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
import sys
import threading
import time
from pathlib import Path

from bncd.daemon.settings.loading import load_node
from bncd.daemon.shell import Shell
from bncd.lab.live.loopback import Loopback, free_port
from bncd.protocol.config import MAX_PEERS
from tools.tap import Tap

HOST = "127.0.0.1"
RATE, DATAGRAM_BYTES, DATAGRAMS_PER_SECOND = "2mbit", 1200, 250
SETTLING_SECONDS = 6


async def be_the_idle_peers(ports, sink):
    """All in one process, or they would fill a small machine's memory. They leave the CPU to the node."""
    os.nice(19)
    async with contextlib.AsyncExitStack() as stack:
        for number, port in enumerate(ports, 1):
            flags = {"listen": f"{HOST}:{port}", "app_target": sink, "tunnel": f"t{number}"}
            await stack.enter_async_context(Shell(load_node({"insecure": True, **flags}, {})))
        await asyncio.Event().wait()


def offer(sock, port):
    with contextlib.suppress(OSError):  # the socket closes when the run ends
        while True:
            sock.sendto(bytes(DATAGRAM_BYTES), (HOST, port))
            time.sleep(1 / DATAGRAMS_PER_SECOND)


def measure(tap, node, route, seconds):
    tap.take_gaps()
    end, size = time.monotonic() + seconds, 0
    while time.monotonic() < end:
        if route:
            size = len(node.get(route))
        time.sleep(0.1)
    gaps = [1000 * gap for gap in tap.take_gaps()]
    if not gaps:
        sys.exit("the node sent no data; did it start?")
    return f"{size / 1000:8.0f} kB" + "".join(
        f"{gaps[int(share * (len(gaps) - 1))]:9.1f}" for share in (0.5, 0.99, 1)
    )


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

    with Loopback() as lab:
        application = bound(lab)
        sink = f"{HOST}:{application.getsockname()[1]}"
        keyless = {"key_file": None, "insecure": True}
        busy_peer = lab.add_host("busy", keyless | {"metrics": "off", "tunnel": "t0", "app_target": sink})
        tap = lab.enter_context(Tap(busy_peer.port))
        node = lab.add_host("node", keyless | {"rate": RATE, "config": "bncd.toml"})
        idle_peers, entrances = ([free_port() for _ in range(count)] for count in (MAX_PEERS - 1, MAX_PEERS))
        (lab.folder / "bncd.toml").write_text(
            "".join(
                f'[tunnels.t{number}]\napp_listen = "{HOST}:{entrances[number]}"\nnext = "{HOST}:{port}"\n'
                for number, port in enumerate([tap.port, *idle_peers])
            )
        )
        busy_peer.start()
        peers = json.dumps([idle_peers, sink])
        busy_peer.spawn(sys.executable, "-m", "tools.scrape", "--peers", peers, cwd=Path(__file__).parents[1])
        lab.start(node)
        threading.Thread(target=offer, args=(application, entrances[0]), daemon=True).start()
        time.sleep(SETTLING_SECONDS)

        print(f"{'Gaps in ms':10}{'answer':>11}{'median':>9}{'p99':>9}{'longest':>9}")
        for route in ("", "/metrics", "/status", "/history"):
            gaps = measure(tap, node, route, options.seconds)
            print(f"{route or 'no scrape':10}{gaps}")


if __name__ == "__main__":
    main()
