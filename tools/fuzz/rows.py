"""Cutting and unpacking rows must agree with their twins, and no rows may upset a sequencer."""

from bncd.coding import _native
from bncd.coding.ordering import Sequencer
from tests.coding import twins
from tools.fuzz.network import damage, rarely

FILLER = bytes(range(256)) * 130


def some_rows(data):
    sizes = [data.PickValueInList([1, 2, 40, 300, data.ConsumeIntInRange(1, 33_000)]) for _ in range(8)]
    messages = [FILLER[:size] for size in sizes[: data.ConsumeIntInRange(1, 8)]]
    offset, number = data.ConsumeIntInRange(0, sizes[0] - 1), data.ConsumeUInt(4)
    row_bytes = data.PickValueInList([6, 7, 8, 50, 1400, twins.LENGTH])
    arguments = messages, offset, number, row_bytes, data.ConsumeIntInRange(-1, 12), data.ConsumeBool()
    cut = _native.cut_rows(*arguments)
    assert cut == twins.cut_rows(*arguments)
    return [damage(data, row) if rarely(data) else row for row in cut[0]]


def run(data):
    rows, limit = some_rows(data), data.PickValueInList([70_000, 100, 1])
    assert _native.unpack_rows(rows, limit) == twins.unpack_rows(rows, limit)

    sequencer, messages, waiting = Sequencer(limit), [], list(enumerate(rows))
    while waiting:
        number, row = waiting.pop(data.ConsumeIntInRange(0, len(waiting) - 1))
        messages += sequencer.add(number, [row], ordered=data.ConsumeBool(), withhold=rarely(data))
        messages += sequencer.give_up(number) if rarely(data) else []
    assert all(0 < len(message) <= limit for message in messages)
    assert sum(map(len, messages)) <= sum(map(len, rows))
