from random import Random

from hypothesis import given
from hypothesis import strategies as st

from bncd.coding.outer import MAX_SPAN, Decoder, Encoder, Window
from bncd.field import Basis, combine


def encode(rng, blocks, batch_size, block_size, sources):
    """The source rows, and for each block its window and the rows of each batch."""
    encoder, rows, coded = Encoder(), [], []
    for number in range(blocks):
        new = [rng.randbytes(rng.randint(1, 40)) for _ in range(sources)]
        window = Window(len(rows), len(rows), sources, span=len(rows) + sources)
        rows += new
        encoder.extend(new)
        batches = [[] for _ in range(block_size)]
        repair = encoder.repair(window, number, batch_size * block_size - sources)
        for position, row in enumerate(new + repair):
            unit = bytes(index == position // block_size for index in range(batch_size))
            batches[position % block_size].append(unit + row)
        coded.append((window, batches))
    return rows, coded


def cross(batch, batch_size, packets, loss, rng):
    """The rows go first, and then combinations. Only those that raise the rank are kept."""
    extra = packets - len(batch) if batch else 0
    sent, basis = batch + [combine(rng.randbytes(len(batch)), batch) for _ in range(extra)], Basis(batch_size)
    return [row for row in sent if rng.random() >= loss and basis.add(row)]


def decode(coded, batch_size, carry):
    decoder, solved = Decoder(), []
    for number, (window, batches) in enumerate(coded):
        for index, batch in enumerate(batches):
            rows, shape = carry(batch), (batch_size, len(batches))
            for first, stretch in decoder.add(window, number, shape, bytes([index]) * len(rows), rows):
                solved += enumerate(stretch, first)
    return solved


@given(st.integers(), st.integers(2, 8), st.integers(1, 4), st.floats(0, 0.7), st.data())
def test_whatever_is_lost_each_decoded_row_is_right_and_comes_once(seed, batch_size, block_size, loss, data):
    rng = Random(seed)
    sources = data.draw(st.integers(1, batch_size * block_size - 1))
    rows, coded = encode(rng, 4, batch_size, block_size, sources)

    def two_hops(batch):
        return cross(
            cross(batch, batch_size, batch_size + 1, loss, rng), batch_size, batch_size + 1, loss, rng
        )

    solved = decode(coded, batch_size, two_hops)
    assert len(dict(solved)) == len(solved)
    assert all(row.rstrip(b"\0") == rows[number].rstrip(b"\0") for number, row in solved)
    assert loss > 0 or len(solved) == len(rows)


def test_later_blocks_repair_one_that_was_lost_whole():
    rows, coded = encode(Random(1), 4, 8, 2, sources=10)
    lost = coded[0][1]
    solved = decode(coded, 8, lambda batch: [] if batch in lost else batch)
    assert sorted(number for number, _ in solved) == list(range(len(rows)))


def test_a_readable_row_is_released_though_its_neighbours_never_are():
    rows, coded = encode(Random(2), 1, 8, 1, sources=7)
    del coded[0][1][0][:3]
    assert dict(decode(coded, 8, lambda batch: batch)) == {number: rows[number] for number in range(3, 7)}


def test_a_decoder_keeps_the_rows_that_repair_may_be_built_on_and_those_still_wanted():
    decoder = Decoder()
    for first in range(0, 3000, 50):
        rows = [bytes(position) + b"\1" + bytes(49 - position) + b"ten bytes." for position in range(50)]
        decoder.add(Window(first, 0), 0, (50, 1), bytes(50), rows)
    held = []
    for before_row, repair_from in (0, 0), (2500, 0), (2500, 2000), (2500, 2900):
        decoder.forget(before_row, repair_from)
        held.append(decoder.held_bytes // 10)
    assert held == [3000, 500 + MAX_SPAN, 1000, 500]
