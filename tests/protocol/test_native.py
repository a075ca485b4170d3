"""The C loops beside plain Python readings of the wire format."""

from itertools import takewhile

import pytest
from cryptography.exceptions import InvalidTag
from hypothesis import given
from hypothesis import strategies as st

from bncd.protocol import wire
from bncd.protocol._native import open_run, restamp_run, seal_run
from bncd.protocol.sealing import LAST_COUNTER, session_cipher

PREFIX, FLOW = b"vksession.", b"tag.epoc"
CIPHER = session_cipher(bytes(32), PREFIX)


def plain_seal(counter, frames):
    header = PREFIX + counter.to_bytes(4)
    return header + CIPHER.encrypt(header[2:], frames, None)


def plain_restamp(frame, hops, delay_ms, longest):
    if not wire.ROW_AT < len(frame) <= longest:
        return None
    kind, length, flow, block, description, batch, flags, age_ms = wire.DATA_HEADER.unpack_from(frame)
    usual = (kind, length, flow, flags & wire.HOPS_MASK) == (wire.DATA, len(frame) - 3, FLOW, hops - 1)
    if not usual or age_ms + delay_ms > 0xFFFF:
        return None
    fields = kind, length, flow, block, description, batch, wire.TOPS_UP | hops, age_ms + delay_ms
    return wire.DATA_HEADER.pack(*fields) + frame[wire.ROW_AT :]


@given(st.integers(0, LAST_COUNTER - 10), st.lists(st.binary(max_size=50), max_size=9), st.integers(0, 9))
def test_a_run_is_sealed_and_opens_up_to_its_first_gap(counter, run, gap):
    packets = seal_run(CIPHER.encrypt, PREFIX, counter, run)
    assert packets == [plain_seal(counter + index, frames) for index, frames in enumerate(run)]
    assert open_run(CIPHER.decrypt, PREFIX, counter, packets[:gap] + packets[gap + 1 :]) == run[:gap]


def test_a_forged_packet_and_bad_arguments_raise():
    with pytest.raises(InvalidTag):
        open_run(CIPHER.decrypt, PREFIX, 0, [plain_seal(0, b"data")[:-1]])
    with pytest.raises(ValueError, match="10 bytes"):
        seal_run(CIPHER.encrypt, b"short", 0, [b"data"])
    with pytest.raises(TypeError):
        restamp_run(["text"], FLOW, 1, 0, 100)


data_frames = st.builds(
    wire.pack_data,
    st.sampled_from([FLOW, FLOW, FLOW, b"another."]),
    st.integers(0, 9),
    st.just(bytes(16)),
    st.integers(0, 3),
    st.sampled_from([1, 0x41, 0xC1, 2]),
    st.sampled_from([0, 0.3, 65.5]),
    st.binary(max_size=30),
)


@given(st.lists(data_frames | data_frames.map(lambda frame: frame + b"!") | st.binary()), st.integers(0, 99))
def test_restamping_stops_at_the_first_unusual_frame(run, delay_ms):
    expected = takewhile(bool, (plain_restamp(frame, 2, delay_ms, 60) for frame in run))
    assert restamp_run(run, FLOW, 2, delay_ms, 60) == list(expected)
