"""What exact pacing gives and costs: the gaps at which packets arrive on a full link, and the nodes' CPU."""

import socket
import time
from itertools import product

from bncd.lab.live import usage
from bncd.lab.live.loopback import Loopback, free_port
from bncd.lab.live.traffic import DATAGRAM_BYTES
from bncd.lab.machine import LOOPBACK, LabError
from bncd.protocol.config import LinkConfig
from tools.channels import MBIT
from tools.tap import Tap

MBITS = [10, 20, 40]
LOAD = 1.05  # so that no slot is idle for want of data
OFFERING_SECONDS = 0.005
TOGETHER, ON_TIME = 0.1, 0.25  # of a slot: a gap under the first, and one within the second of a whole slot


def offer(sock, port, mbit, seconds):
    began, sent = time.monotonic(), 0
    while (elapsed := time.monotonic() - began) < seconds:
        while sent < elapsed * LOAD * mbit * MBIT / DATAGRAM_BYTES:
            sock.sendto(bytes(DATAGRAM_BYTES), (LOOPBACK, port))
            sent += 1
        time.sleep(OFFERING_SECONDS)


def measure(pace, mbit, pacing):
    """Yields a row for the source of a chain of two clean links, and one for its relay."""
    with Loopback() as lab, socket.socket(type=socket.SOCK_DGRAM) as application:
        application.bind((LOOPBACK, 0))
        flags, entrance = {"rate": f"{mbit}mbit", "pacing": pacing}, free_port()
        following = lab.add_host(
            "destination", flags | {"app_target": f"{LOOPBACK}:{application.getsockname()[1]}"}
        )
        taps = {}
        for name, role in ("relay", {}), ("source", {"app_listen": entrance}):
            tap = lab.enter_context(Tap(following.port))
            following = lab.add_host(name, flags | role | {"next": f"{LOOPBACK}:{tap.port}"})
            taps = {following: tap} | taps
        lab.start()

        offer(application, entrance, mbit, pace.warmup)
        cpu_before = {node: usage.cpu_seconds(node.process.pid) for node in taps}
        for tap in taps.values():
            tap.take_gaps()
        offer(application, entrance, mbit, pace.seconds)
        cpu = {node: usage.cpu_seconds(node.process.pid) - cpu_before[node] for node in taps}
        gaps = {node: tap.take_gaps() for node, tap in taps.items()}

    for node in taps:
        if not gaps[node]:
            raise LabError(f"the {node.name} sent no data")
        row = {"mbit": mbit, "pacing": pacing, "node": node.name, "cpu": round(cpu[node] / pace.seconds, 3)}
        yield row | figures(gaps[node], slot=LinkConfig.mtu / (mbit * MBIT))


def figures(gaps, slot):
    quantiles = {"least_us": 0, "median_us": 0.5, "p99_us": 0.99}
    return {
        "slot_us": round(slot * 1e6),
        **{name: round(gaps[int(share * len(gaps))] * 1e6) for name, share in quantiles.items()},
        "together": round(sum(gap < TOGETHER * slot for gap in gaps) / len(gaps), 4),
        "on_time": round(sum(abs(gap - slot) <= ON_TIME * slot for gap in gaps) / len(gaps), 4),
        "slots_used": round(len(gaps) * slot / sum(gaps), 4),
    }


def pacing(pace):
    for mbit, setting in product(MBITS, ("auto", "exact")):
        yield from measure(pace, mbit, setting)
