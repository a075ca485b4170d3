"""Floods a link that the kernel shapes, and checks that it carries and queues what a modelled link does."""

import contextlib
import statistics
import struct
import sys
import time

from bncd.channel import Channel
from bncd.lab.kernel.conditions import Conditions
from bncd.lab.kernel.namespaces import Namespaces
from bncd.lab.kernel.shaping import LinkEnd, has_netem, takes_seed
from bncd.lab.scenario import Link, Scenario
from bncd.lab.wire import WireModel

MODEL = WireModel(Channel.parse("harsh"), rate=250_000, delay=0.05)
WORDS = "harsh delay 50ms rate 2mbit seed 1"
FLOOD, SECONDS, SETTLING_SECONDS = 2.5, 15, 1  # the first is in times the rate
DATAGRAM_BYTES, PORT, STAMP = 1472, 5000, struct.Struct("d")
CARRIED_TOLERANCE, QUEUE_TOLERANCE = 0.07, 0.03  # the first is three deviations of the link's luck


def flood(near, far):
    """Returns the share of the rate that arrived, and the median delay."""
    delays, gap = [], MODEL.mtu / MODEL.rate / FLOOD
    with near.open_socket() as sender, far.open_socket() as receiver:
        receiver.bind(("", PORT))
        receiver.setblocking(False)
        began = time.monotonic()
        for number in range(round(SECONDS / gap)):
            time.sleep(max(began + number * gap - time.monotonic(), 0))
            sender.sendto(
                STAMP.pack(time.monotonic()).ljust(DATAGRAM_BYTES), (near.addresses[far.name], PORT)
            )
            with contextlib.suppress(BlockingIOError):
                while datagram := receiver.recv(DATAGRAM_BYTES):
                    if (now := time.monotonic()) > began + SETTLING_SECONDS:
                        delays.append(now - STAMP.unpack_from(datagram)[0])
    return len(delays) * MODEL.mtu / MODEL.rate / (SECONDS - SETTLING_SECONDS), statistics.median(delays)


def complaints(lab):
    near, far = lab.hosts.values()
    for host, other in (near, far), (far, near):  # or a lost ARP would pause the flood
        address = other.sh("ip -brief link show link1").split()[2]
        host.sh(f"ip neighbour replace {host.addresses[other.name]} lladdr {address} dev link1")
    print(f"netem: {has_netem(near)}, with a seed: {takes_seed(near)}")
    conditions = Conditions.parse(WORDS)
    shapers = {
        "an experiment": lambda end: end.change(conditions, conditions),
        "set-link": lambda end: end.replace(WORDS),
    }
    for name, shape in shapers.items():
        for host in near, far:
            shape(LinkEnd(host, "link1"))
        carried, delay = flood(near, far)
        queue = delay - has_netem(near) * MODEL.delay
        print(f"shaped by {name}, the link delivers {carried:.2f} of its rate, and queues {queue:.3f} s")
        if abs(carried - (1 - MODEL.channel.loss)) > CARRIED_TOLERANCE:
            yield f"it should deliver {1 - MODEL.channel.loss:.2f}"
        if abs(queue - MODEL.queue_seconds) > QUEUE_TOLERANCE:
            yield f"it should queue {MODEL.queue_seconds} s"


if __name__ == "__main__":
    with Namespaces() as namespaces:
        namespaces.lay(Scenario({"near": {}, "far": {}}, [Link("near", "far")]))
        sys.exit("\n".join(complaints(namespaces)) or None)
