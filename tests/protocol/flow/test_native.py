import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bncd.protocol import wire
from bncd.protocol.flow import _native
from bncd.protocol.flow._native import Batches, Progress
from tests.leaks import assert_no_leak
from tests.protocol.flow import twins
from tests.protocol.flow.script import BATCHES, DESCRIPTION, PACKING, Player, frame

batches, blocks = st.integers(0, BATCHES - 1), st.integers(0, 1)
rows = st.lists(st.sampled_from([0, 0, 1, 141]), min_size=3, max_size=10).map(bytes)
filling = st.tuples(st.just("place"), st.lists(st.binary(max_size=7), min_size=1, max_size=4)) | st.tuples(
    st.just("absorb"),
    st.lists(st.builds(frame, st.integers(0, 2), rows, st.integers(2, 4)), min_size=2),
    st.integers(0, 9),
)
queueing = st.tuples(st.just("enqueue"), st.lists(batches, min_size=4, max_size=12))
packing = st.tuples(
    st.just("pack"),
    st.sampled_from([0, 0.003, 1]),
    st.sampled_from([128, 2, 0]),
    st.sampled_from([1, 2.5, 69, 71]),
    st.integers(0, 2**64 - 1),
    st.none() | st.floats(-5000, 5000),
)
others = st.one_of(
    st.tuples(st.just("tell"), batches, st.sampled_from(["mark_planned", "mark_forwarded"])),
    st.tuples(st.just("tell"), batches, st.sampled_from(["confirm", "assume"]), st.integers(0, 4)),
    st.tuples(st.just("settle"), st.lists(batches, max_size=6)),
    st.tuples(st.just("redescribe"), blocks, st.integers(0, 255)),
    st.tuples(st.just("tell"), batches, st.just("abandon")),
    st.tuples(st.just("drop_rows"), blocks),
)


@settings(max_examples=150)
@given(st.lists(st.tuples(filling, queueing, others, packing, others), min_size=1, max_size=4))
@pytest.mark.slow
def test_blocks_progress_and_packing_follow_the_twins(rounds):
    script = [step for steps in rounds for step in steps]
    assert Player(_native).play(script) == Player(twins).play(script)


def block_with(rows):
    block = Batches(0, DESCRIPTION, 0, 1, 0)
    block.place(rows)
    return block


def test_a_batch_sends_what_it_holds_before_any_combination_and_wastes_no_row_in_one():
    queue = [Progress(block_with([b"left", b"", b"right"]), 0)] * 500
    (frames, *_), _, _ = _native.pack_run(queue, PACKING, 1, 500, 0, 0, 1)
    sent = [twins.read_row(each, 3)[1] for each in frames]
    assert [len(each) - wire.DATA_HEADER.size for each in frames[:3]] == [4, 5, 2 + 5]
    assert sent[:2] == [b"\1\0\0left", b"\0\1\0right"]
    assert len(sent) == 500
    assert all(0 not in row[:2] for row in sent[2:])


@pytest.mark.parametrize("clock_offset", [0, -0.1, 67.0, 4294.9, 1e7])
def test_a_stamped_frame_gives_its_age_by_the_clock_of_the_next_hop(clock_offset):
    packing = *PACKING[:-2], True, clock_offset
    (frames, *_), _, _ = _native.pack_run([Progress(block_with([b"row"]), 0)], packing, 1, 1, 0, 0, 1)
    _, [(*_, flags, stamp, grouped)] = wire.group_data(frames)
    assert (flags, grouped) == (wire.IS_STAMPED, frames)
    assert wire.age_of_stamp(stamp, clock_offset + 0.3) == pytest.approx(0.3, abs=0.002)


@pytest.mark.parametrize(
    "call",
    [
        lambda: Batches(0, DESCRIPTION[:-1], 0, 1, 0),
        lambda: Batches(0, bytes([65, 1]) + bytes(14), 0, 1, 0),
        lambda: Batches(0, bytes([1, 33]) + bytes(14), 0, 1, 0),
        lambda: block_with([]).__init__(0, DESCRIPTION, 0, 1, 0),
        lambda: block_with([b"row"] * 7),
        lambda: block_with([b"row", None]),
        lambda: block_with([]).absorb([frame(0, b"\1\0\0row"), None], 0),
        lambda: block_with([b"row"] * 6).redescribe(b"short"),
        lambda: Progress(block_with([]), 2),
        lambda: Progress(Batches.__new__(Batches), 0),
        lambda: _native.enqueue([], [Progress(block_with([]), 0)], b"\0\1"),
        lambda: _native.settle([Progress(block_with([b"row"]), 0), None]),
        lambda: _native.pack_run([Progress(block_with([b"row"]), 0)] * 2 + [None], PACKING, 1, 9, 0, 0, 0),
        lambda: _native.pack_run([], (b"short", *PACKING[1:]), 1, 9, 0, 0, 0),
    ],
)
def test_wrong_arguments_are_refused_and_leak_nothing(call):
    assert_no_leak(call, Batches, Progress, raises=[ValueError, TypeError, IndexError])


def test_no_reference_leaks():
    frames = [frame(n % 3, bytes([n // 4, 1, 0]) + bytes(n)) for n in range(9)]
    script = [
        ("place", [b"row"] * 5),
        ("absorb", frames, 1),
        ("enqueue", [0, 1, 2, 3] * 6),
        ("pack", 1, 7, 1, 1),
        ("pack", 1, 7, 1, 1, -3.5),
    ]
    script += [("settle", [0, 1]), ("tell", 0, "assume", 3), ("drop_rows", 0), ("pack", 1, 4, 71, 1)]
    assert_no_leak(lambda: Player(_native).play(script), Batches, Progress, *frames)
