from hypothesis import given
from hypothesis import strategies as st

from bncd.protocol import wire
from tests.leaks import assert_no_leak
from tests.protocol.wire import twins
from tests.protocol.wire.twins import pack_data

OTHER = wire.frame(wire.REPORT, b"\1 another frame")
frames = st.builds(
    pack_data,
    st.sampled_from([b"flow"] * 3 + [b"more"]),
    st.sampled_from([2**16 - 1] * 3 + [0]),
    st.sampled_from([bytes(16)] * 3 + [bytes(15) + b"\1"]),
    st.integers(0, 255),
    st.integers(0, 2**16 - 1),
    st.binary(max_size=2),
    st.binary(max_size=3),
)
oddities = frames.map(lambda frame: OTHER + frame) | frames.map(lambda frame: b"\2" + frame[1:])


def data(block):
    return pack_data(b"flow", block, bytes(16), 0, 0, b"\1", b"row")


@given(st.lists(frames | oddities | st.binary(max_size=40)))
def test_grouping_follows_the_twin(packets):
    assert wire.group_data(packets) == twins.group_data(packets)


def test_a_blocks_frames_come_together_whatever_lies_between_or_before_them():
    controls, groups = wire.group_data([data(0), data(1), OTHER, OTHER * 2 + data(0)])
    assert controls == [OTHER, OTHER * 2]
    assert [group[-1] for group in groups] == [[data(0), data(0)], [data(1)]]


def test_no_reference_leaks():
    packets = [OTHER, OTHER + data(0), *(data(number // 2) for number in range(4))]
    assert_no_leak(lambda: wire.group_data(packets), *packets)
    assert_no_leak(lambda: wire.group_data([*packets, None]), *packets, raises=[TypeError])
