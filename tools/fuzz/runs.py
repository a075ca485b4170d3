"""The C loops of a busy node: over a run of packets, and over a socket on loopback."""

import contextlib
import socket

from cryptography.exceptions import InvalidTag

from bncd.daemon import _native as sockets
from bncd.protocol import _native as runs
from bncd.protocol import sealing, wire
from tools.fuzz.network import KEY, damage, rarely

PREFIX, FLOW = b"vksession.", b"tag.epoc"
CIPHER = sealing.session_cipher(KEY, PREFIX)
SIZE_BYTES = 8  # of a size_t
COUNTERS = [0, 1, sealing.LAST_COUNTER - 2, -1, 2**63 - 1]


def some_bytes(data, usual):
    return damage(data, usual) if rarely(data) else usual


def some_frames(data):
    def frame():
        row = data.ConsumeBytes(data.ConsumeIntInRange(0, 20))
        return some_bytes(data, wire.pack_data(FLOW, 0, bytes(16), 0, 1, data.ConsumeUInt(2) / 1000, row))

    return [frame() for _ in range(data.ConsumeIntInRange(0, 8))]


def seal_and_open(data):
    prefix, counter, frames = some_bytes(data, PREFIX), data.PickValueInList(COUNTERS), some_frames(data)
    with contextlib.suppress(ValueError, OverflowError, InvalidTag):
        packets = runs.seal_run(CIPHER.encrypt, prefix, counter, frames)
        arriving = [some_bytes(data, packet) for packet in packets]
        opened = runs.open_run(CIPHER.decrypt, prefix, counter, arriving)
        assert opened == frames[: len(opened)]


def restamp(data):
    frames, hops = some_frames(data), data.PickValueInList([2, 2, data.ConsumeInt(4)])
    with contextlib.suppress(ValueError):
        onward = runs.restamp_run(
            frames, some_bytes(data, FLOW), hops, data.ConsumeInt(2), data.ConsumeInt(2)
        )
        for before, after in zip(frames, onward, strict=False):
            assert after[wire.ROW_AT :] == before[wire.ROW_AT :]


def send_and_receive(data):
    """Only the control message's length is made up, never an address, so nothing leaves loopback."""
    with socket.socket(type=socket.SOCK_DGRAM) as own:
        own.bind(("127.0.0.1", 0))
        own.sendto(b"", own.getsockname())
        ((ends, _),) = sockets.receive_many(own.fileno())
        length = data.ConsumeBytes(SIZE_BYTES) if rarely(data) else b""
        routes = {"own": length + ends[len(length) :], "short": ends[:-1], "text": "no bytes"}

        packets = some_frames(data) * data.PickValueInList([1, 20])
        oddity = data.PickValueInList([None, (), (b"", "short"), (b"", "text"), (b"", []), ("text", "own")])
        sent = sockets.send_many(own.fileno(), [*((packet, "own") for packet in packets), oddity], routes)
        received = [packet for _, alike in sockets.receive_many(own.fileno()) for packet in alike]
        assert sent <= min(len(packets), sockets.BATCH)
        assert received == packets[: len(received)]


def run(data):
    data.PickValueInList([seal_and_open, restamp, send_and_receive])(data)
