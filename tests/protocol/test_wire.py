"""The format is frozen: these vectors are the ones that docs/design.md gives."""

import contextlib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bncd.channel import Channel
from bncd.coding.framing import Packer
from bncd.coding.outer import Window, repair_coefficients
from bncd.field import combine
from bncd.protocol import wire
from bncd.protocol.flow.block import Block
from bncd.protocol.session.keys import shared_key
from tests.protocol.wire.twins import pack_data

SPECIFICATION = (Path(__file__).parents[2] / "docs" / "design.md").read_text()
KEY = bytes(range(32))
REPORT = wire.Report(1, 2, 3, 4, 5, 6, wire.pack_estimate(Channel(0.2, 0.4, 0, 1), 0.6), 7, 8)
CONTROL_FRAMES = [
    (
        REPORT,
        "05001e 00000001 0002 00000003 0004 00000005 0006 3333 6666 0000 ffff 9999 07 08",
    ),
]


def test_the_documented_vectors():
    packer = Packer(first_number=7)
    packer.push([b"\1\0\1hello"], [0])
    [row] = packer.cut(100, 1, flush=True)
    window = Window(first_row=1000, alive=20, sources=1, span=8)
    description = wire.Description(4, 1, 1.0, 2, window.pack()).pack()
    frame = pack_data(bytes.fromhex("80000001"), 5, description, wire.TOPS_UP, 12, b"\1\0\0\0", row)

    short = (
        combine(b"\x57", [b"\x83"]),
        bytes([shared_key(KEY).tag]),
        row,
        repair_coefficients(window, 5, 1),
    )
    for vector in short:
        assert f"| `{vector.hex()}` |" in SPECIFICATION
    assert f"```\n{frame.hex()}\n```" in SPECIFICATION


@pytest.mark.parametrize(("value", "packed"), CONTROL_FRAMES)
def test_control_frames_keep_their_layout_and_may_grow(value, packed):
    assert value.pack() == bytes.fromhex(packed)
    body = value.pack()[wire.FRAME_HEADER.size :]
    assert type(value).unpack(body + b"a later field") == value


@pytest.mark.parametrize(("value", "packed"), CONTROL_FRAMES)
def test_a_control_frame_that_is_cut_short_is_refused(value, packed):
    [(_, body)] = wire.split_frames(bytes.fromhex(packed))
    assert type(value).unpack(body) == value
    with pytest.raises(wire.MalformedError):
        type(value).unpack(body[:-1])


def test_a_report_that_states_no_wait_is_refused():
    with pytest.raises(wire.MalformedError):
        wire.Report.unpack(REPORT._replace(wait_ms=0).pack()[wire.FRAME_HEADER.size :])


def test_rank_reports_keep_their_layout():
    block = Block(0x2345, wire.Description(8, 8, 1.0, 0, bytes(10)), 0, 1, 0)
    units = [bytes(position) + b"\1" for position in range(7)]
    block.absorb([pack_data(b"flow", block.number, block.packed, 6, 0, unit, b"row") for unit in units], 0)
    packed = wire.pack_ranks(b"epoc", block.rank_entries())
    assert packed == bytes.fromhex("060008 65706f63 2345 06 07")
    epoch, ranks = wire.unpack_ranks(packed[3:])
    assert (epoch, list(ranks)) == (b"epoc", [(0x2345, 6, 7)])


@given(st.lists(st.tuples(st.integers(2, 255), st.binary(max_size=50))), st.integers(1, 3))
def test_frames_split_as_they_were_joined_and_a_cut_one_is_refused(frames, missing):
    packet = b"".join(wire.frame(kind, body) for kind, body in frames)
    assert list(wire.split_frames(packet)) == frames
    with pytest.raises(wire.MalformedError):
        list(wire.split_frames(packet + wire.frame(wire.PING, b"abc")[:-missing]))


@given(st.binary(max_size=60))
def test_any_bytes_parse_to_what_they_say_or_raise_the_one_error(body):
    for kind in (wire.Report,):
        with contextlib.suppress(wire.MalformedError):
            assert body.startswith(kind.unpack(body).pack()[wire.FRAME_HEADER.size :])
    with contextlib.suppress(wire.MalformedError):
        assert body.startswith(wire.Description.unpack(body).pack())
    for parse in (
        wire.Open.unpack,
        wire.Forward.unpack,
        wire.Backward.unpack,
        wire.unpack_ranks,
    ):
        with contextlib.suppress(wire.MalformedError):
            assert parse(body)
