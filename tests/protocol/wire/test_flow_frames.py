"""The frames that open a flow and tell how it fares."""

import contextlib
from ipaddress import ip_address

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bncd.channel import Channel
from bncd.protocol import wire
from bncd.protocol.config import MAX_HOPS, Priority
from bncd.protocol.trace import Hop, HopState

TREE = wire.Tree("b", True, (wire.Tree("x", True), wire.Tree("y", False, (wire.Tree("z", True),))))
OPENING = wire.Open(b"a stream", "cam", "gate", 3, Priority.HIGH, True, 3, (b"node one", b"node two"), TREE)
PATH = wire.Path(4, 1, 0.02, 1000, 1442, 0.005, Channel(0.2, 0.2, 0, 1), 0.8, 0.25, wire.End.BROKEN, 7, 25)
HOPS = [
    Hop(1, HopState.UP, "a", "b", "", False, True, False, True, 0.5, 2, 1e6, 0.25, 0),
    Hop(2, HopState.DESTINATION, "b"),
]
RECORDS = b"".join(map(wire.pack_hop, HOPS))


def body_of(frame):
    [(_, body)] = wire.split_frames(frame)
    return body


@pytest.mark.parametrize(
    "route", [None, TREE, wire.Retrace(b"back"), ip_address("10.0.0.1"), ip_address("::1")]
)
def test_an_opening_comes_back_as_it_was_packed_and_no_part_of_one_passes(route):
    opening = OPENING._replace(route=route)
    body = body_of(opening.pack(b"flow", 9))
    assert wire.Open.unpack(body) == (b"flow", 9, opening)
    for length in range(len(body)):
        with pytest.raises(wire.MalformedError):
            wire.Open.unpack(body[:length])


def test_routes_grow_into_one_tree_for_each_first_hop():
    assert wire.grow_trees(["bx", "b", "byz", "c"]) == (TREE, wire.Tree("c", True))
    assert TREE.destinations == ["b", "x", "z"]


@pytest.mark.parametrize(
    "change",
    [
        {"route": wire.grow_trees(["n" * (MAX_HOPS + 1)])[0]},
        {"route": wire.Tree("b", False)},
        {"trail": ()},
        {"tunnel": "two\nlines"},
    ],
)
def test_an_opening_that_no_source_would_make_is_refused(change):
    with pytest.raises(wire.MalformedError):
        wire.Open.unpack(body_of(OPENING._replace(**change).pack(b"flow", 0)))


def test_statuses_come_back_as_they_were_packed():
    for status in (
        wire.Forward(True, b"probe", RECORDS, 5, 25),
        wire.Backward(PATH, "shed", b"answer", RECORDS),
    ):
        assert type(status).unpack(body_of(status.pack(b"flow"))) == (b"flow", status)
    assert wire.unpack_hops(RECORDS) == HOPS


def test_a_name_cannot_write_a_line_in_another_nodes_log():
    assert wire.unpack_hops(wire.pack_hop(Hop(1, HopState.UP, "é\n\x1b[31m")))[0].near == "é??[31m"


@given(st.dictionaries(st.integers(0, len(RECORDS) - 1), st.integers(0, 255)), st.integers(0, len(RECORDS)))
def test_damaged_records_are_refused_or_have_sound_figures(damage, length):
    damaged = bytes(damage.get(place, byte) for place, byte in enumerate(RECORDS))
    with contextlib.suppress(wire.MalformedError):
        hops = wire.unpack_hops(damaged[:length])
        assert all(figure is None or 0 <= figure < 1e39 for hop in hops for figure in hop[-6:])
