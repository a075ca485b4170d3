from hypothesis import given
from hypothesis import strategies as st

from bncd.protocol import wire
from tests.leaks import assert_no_leak
from tests.protocol.wire import twins

frames = st.builds(
    wire.pack_data,
    st.sampled_from([b"one flow"] * 3 + [b"another."]),
    st.sampled_from([2**32 - 1] * 3 + [0]),
    st.sampled_from([bytes(16)] * 3 + [bytes(15) + b"\1"]),
    st.integers(0, 255),
    st.integers(0, 255),
    st.floats(0, 65),
    st.binary(max_size=5),
)
oddities = frames.map(lambda frame: frame + wire.ping()) | frames.map(lambda frame: b"\2" + frame[1:])


@given(st.lists(st.lists(frames, max_size=5) | st.lists(oddities | st.binary(max_size=40), max_size=1)))
def test_grouping_follows_the_twin(runs):
    packets = [packet for run in runs for packet in run]
    assert wire.group_data(packets) == twins.group_data(packets)


def test_frames_overtake_other_blocks_but_no_other_packet():
    one, other = (wire.pack_data(bytes(8), number, bytes(16), 0, 0, 0, b"row") for number in range(2))
    first, second, ping, last = wire.group_data([one, other, one, wire.ping(), one])
    assert (first[-1], second[-1], ping, last[-1]) == ([one, one], [other], wire.ping(), [one])


def test_no_reference_leaks():
    packets = [wire.ping(), *(wire.pack_data(bytes(8), n // 2, bytes(16), 0, 0, 0, b"row") for n in range(4))]
    assert_no_leak(lambda: wire.group_data(packets), *packets)
    assert_no_leak(lambda: wire.group_data([*packets, None]), *packets, raises=[TypeError])
