"""The baseline's end of a path: one IP packet in each UDP datagram, and no repair.

python -m tools.endpoints.plain ADDRESS LISTEN_PORT [NEXT_PORT]
"""

import os
import select
import socket
import subprocess
import sys

from bncd.daemon.io.tun import open_tun

INTERFACE = "plain0"
MTU = 1472  # with the outer headers, what an emulated link carries


def main(address, listen_port, next_port=None):
    tun = open_tun(INTERFACE)
    subprocess.run(["ip", "address", "add", address, "dev", INTERFACE], check=True)
    subprocess.run(["ip", "link", "set", INTERFACE, "mtu", str(MTU), "up"], check=True)
    udp = socket.socket(type=socket.SOCK_DGRAM)
    udp.bind(("127.0.0.1", int(listen_port)))
    peer = next_port and ("127.0.0.1", int(next_port))
    while True:
        readable, _, _ = select.select([tun, udp], [], [])
        if udp in readable:
            packet, peer = udp.recvfrom(MTU)
            os.write(tun, packet)
        if tun in readable:
            packet = os.read(tun, MTU)
            if peer:
                udp.sendto(packet, peer)


if __name__ == "__main__":
    main(*sys.argv[1:])
