"""A stand-in for an autopilot on UDP, which speaks only to the first address and port that it hears.

It needs pymavlink, so run it with MAVProxy's Python.
"""

import socket
import time

from pymavlink.dialects.v20 import common as mavlink

PORT, PARAMETERS = 14550, 200


class Station:
    def __init__(self, sock):
        self._socket = sock
        _, self._address = sock.recvfrom(2048)

    def write(self, packet):
        self._socket.sendto(packet, self._address)


def main():
    sock = socket.socket(type=socket.SOCK_DGRAM)
    sock.bind(("", PORT))
    link, beat_at = mavlink.MAVLink(Station(sock), srcSystem=1, srcComponent=1), 0.0
    link.robust_parsing = True
    sock.settimeout(0.2)
    while True:
        if time.monotonic() > beat_at:
            beat_at = time.monotonic() + 1
            link.heartbeat_send(mavlink.MAV_TYPE_QUADROTOR, mavlink.MAV_AUTOPILOT_GENERIC, 0, 0, 0)
        try:
            messages = link.parse_buffer(sock.recv(2048)) or []
        except TimeoutError:
            continue
        if any(message.get_type() == "PARAM_REQUEST_LIST" for message in messages):
            for index in range(PARAMETERS):
                link.param_value_send(b"P%d" % index, index, mavlink.MAV_PARAM_TYPE_REAL32, PARAMETERS, index)


if __name__ == "__main__":
    main()
