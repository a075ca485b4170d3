"""The C loops of a busy node, over a run of packets."""

import contextlib

from cryptography.exceptions import InvalidTag

from bncd.protocol import _native as runs
from bncd.protocol import sealing, wire
from tools.fuzz.network import KEY, damage, rarely

PREFIX, FLOW = b"vksession.", b"tag.epoc"
CIPHER = sealing.session_cipher(KEY, PREFIX)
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


def run(data):
    data.PickValueInList([seal_and_open, restamp])(data)
