"""The C code of blocks, progress and packing must agree with its twins, and be safe at any shape."""

import contextlib

from bncd.protocol.flow import _native
from tests.protocol.flow import twins
from tests.protocol.flow.script import BATCHES, PACKING, Player, frame
from tools.fuzz.network import damage, rarely


def several(data, most, make):
    return [make() for _ in range(data.ConsumeIntInRange(0, most))]


def some_step(data):
    def batch():
        return data.ConsumeIntInRange(0, BATCHES - 1)

    def row():
        return data.ConsumeBytes(data.ConsumeIntInRange(0, 10))

    def arriving():
        usual = frame(data.ConsumeIntInRange(0, 2), row())
        return damage(data, usual) if rarely(data) else usual

    match name := data.PickValueInList(["place", "absorb", "enqueue", "pack", "settle", "tell", "block"]):
        case "place":
            return name, several(data, 4, row)
        case "absorb":
            return name, several(data, 6, arriving), data.ConsumeIntInRange(0, 9)
        case "enqueue" | "settle":
            return name, several(data, 12, batch)
        case "pack":
            seconds, now = data.PickValueInList([1, 0.003, 0, -1]), data.PickValueInList([1, 2.5, 69, 71])
            clock_offset = data.ConsumeInt(4) / 1000 if data.ConsumeBool() else None
            return name, seconds, data.ConsumeIntInRange(-1, 20), now, data.ConsumeUInt(8), clock_offset
        case "tell":
            rank = data.ConsumeIntInRange(0, 4)
            calls = [
                ("confirm", rank),
                ("assume", rank),
                ("mark_planned",),
                ("mark_forwarded",),
                ("abandon",),
            ]
            return name, batch(), *data.PickValueInList(calls)
    block = data.ConsumeIntInRange(0, 1)
    return ("drop_rows", block) if rarely(data) else ("redescribe", block, data.ConsumeUInt(1))


def beside_the_twins(data):
    script = several(data, 25, lambda: some_step(data))
    assert Player(_native).play(script) == Player(twins).play(script)


def at_any_shape(data):
    """One block, filled both as at a source and as at a relay, which no node does."""
    batch_size, block_size = data.PickValueInList(
        [(1, 1), (64, 32), (64, 1), (1, 32), (65, 1), (1, 33), (0, 0)]
    )
    with contextlib.suppress(ValueError):
        description = bytes([batch_size, block_size]) + bytes(14)
        block, queue = _native.Batches(0, description, data.ConsumeFloat(), data.ConsumeFloat(), 0), []
        batches = [_native.Progress(block, index) for index in range(block_size)]
        for _ in range(data.ConsumeIntInRange(1, 3)):
            count = data.PickValueInList([0, 1, batch_size * block_size, batch_size * block_size + 1])
            if data.ConsumeBool():
                block.place([b"row"] * count)
            else:
                units = [bytes(n // block_size) + b"\1" + bytes(batch_size) for n in range(count)]
                block.absorb([frame(n % block_size, row, batch_size) for n, row in enumerate(units)], 0)
            _native.enqueue(queue, batches, bytes([data.ConsumeIntInRange(0, block_size - 1)]) * 66)
            packing = *PACKING[:-2], data.ConsumeBool(), data.ConsumeFloat()
            _native.pack_run(queue, packing, data.ConsumeFloat(), 128, data.ConsumeFloat(), 0, 1)
            assert sum(block.ranks()) == block.rank == sum(block.rank_entries()[3::4])


def run(data):
    data.PickValueInList([beside_the_twins, beside_the_twins, beside_the_twins, at_any_shape])(data)
