"""The C loops that seal, open and group runs of packets must agree with their twins."""

from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

from bncd.protocol import wire
from bncd.protocol.session import _native
from tests.protocol.session import twins
from tests.protocol.wire import twins as wire_twins
from tools.fuzz.network import KEY, damage, rarely

PREFIX, LABEL = b"\3idx", b"flow"
CIPHER = ChaCha20Poly1305(KEY)
COUNTERS = [0, 1, twins.WINDOW - 2, 2 * twins.WINDOW, 2**31, 2**32 - 2]


def some_bytes(data, usual):
    return damage(data, usual) if rarely(data) else usual


def some_frames(data):
    def frame():
        block, age, row = data.ConsumeBool(), data.ConsumeUInt(2), bytes(data.ConsumeIntInRange(0, 20))
        before = wire.frame(wire.REPORT, row) * data.ConsumeIntInRange(0, 2)
        return some_bytes(data, before + wire_twins.pack_data(LABEL, block, bytes(16), 0, age, row[:2], row))

    return [frame() for _ in range(data.ConsumeIntInRange(0, 8))]


def seal(module, counter, frames):
    try:
        return module.seal_run(CIPHER.encrypt, PREFIX, counter, frames)
    except OverflowError:
        return []


def seal_and_open(data):
    first = data.PickValueInList(COUNTERS)
    window, twin = _native.ReplayWindow(first), twins.ReplayWindow(first)
    for _ in range(data.ConsumeIntInRange(1, 4)):
        counter, frames = data.PickValueInList([*COUNTERS, -1, 2**63 - 1]), some_frames(data)
        packets = seal(_native, counter, frames)
        assert packets == seal(twins, counter, frames)
        arriving = [some_bytes(data, data.PickValueInList(packets)) for _ in packets], data.ConsumeBool()
        opened = _native.open_run(CIPHER.decrypt, PREFIX, window, *arriving)
        assert opened == twins.open_run(CIPHER.decrypt, PREFIX, twin, *arriving)


def replay_window(data):
    def near():
        return max(0, data.PickValueInList(COUNTERS) + data.ConsumeIntInRange(-4, 2))

    first = near()
    window, twin = _native.ReplayWindow(first), twins.ReplayWindow(first)
    for _ in range(data.ConsumeIntInRange(0, 30)):
        method, counter = "refuse_below" if rarely(data) else "accept", near()
        assert getattr(window, method)(counter) == getattr(twin, method)(counter)
    start, end = (data.PickValueInList([near(), -(2**63), 2**63 - 1]) for _ in range(2))
    assert window.outcomes(start, end) == twin.outcomes(start, end)


def group(data):
    frames = some_frames(data)
    assert wire.group_data(frames) == wire_twins.group_data(frames)


def run(data):
    data.PickValueInList([seal_and_open, replay_window, group])(data)
