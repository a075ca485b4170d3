import contextlib
from ipaddress import ip_address, ip_network

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bncd.protocol import wire
from bncd.protocol.config import Build, Ending, Priority
from bncd.protocol.mesh.map import KEEP_SECONDS, MAX_RECORDS, Map
from bncd.protocol.mesh.own_record import TOKEN_SECONDS, TOKENS, Damper
from bncd.protocol.mesh.signing import Notary
from bncd.protocol.status import LinkState, MappedLink
from bncd.protocol.wire import flooding
from bncd.protocol.wire.receipts import MAX_OUTBOX_FRAME
from bncd.protocol.wire.records import Record
from tests.protocol.parts import new_context

LINK = MappedLink(
    LinkState.SOUND, 2.0**20, 0.25, 0.005, fading=0.125, radio=2, air=0.5, priority=Priority.HIGH
)
SILENT = LINK._replace(state=LinkState.SILENT)
ENDING = Ending(
    (ip_address("10.9.0.7"), ip_address("fd09::7")), (ip_network("192.168.7.0/24"), ip_network("::/0"))
)
RECORD = Record(
    "schuppen-süd", {"default": ENDING, "files": Ending()}, {b"12345678": LINK}, True, bytes(range(5))
)._replace(build=Build("1.2.3", b"abc"), lost={b"87654321": 3.5})


def node(number):
    return number.to_bytes(8)


def linked(*links):
    return Record("a", {}, {node(number): link for number, link in enumerate(links)})


def test_a_record_survives_the_wire_and_may_grow():
    assert Record.unpack(RECORD.pack()) == Record.unpack(RECORD.pack() + b"later") == RECORD


@given(st.integers(0, len(RECORD.pack()) - 1), st.binary(max_size=3), st.booleans())
def test_a_damaged_record_is_read_or_refused(position, damage, is_cut):
    packed = RECORD.pack()
    with contextlib.suppress(wire.MalformedError):
        record = Record.unpack(packed[:position] + damage + (b"" if is_cut else packed[position + 1 :]))
        assert all(name.isprintable() for name in (record.name, *record.tunnels))


@pytest.mark.parametrize("name", ["", "two\nlines", "x" * 65])
def test_a_name_that_the_settings_would_refuse_is_malformed(name):
    with pytest.raises(wire.MalformedError):
        Record.unpack(Record(name, {}, {}).pack())


def test_the_index_of_a_full_map_and_the_longest_record_each_fit_a_frame():
    numbers = {node(number): number for number in range(MAX_RECORDS)}
    index, record = (
        flooding.pack_index(numbers),
        flooding.pack_record(node(1), 1, bytes(flooding.MAX_SIGNED_BYTES)),
    )
    assert flooding.unpack_index(index[wire.FRAME_HEADER.size :]) == numbers
    assert max(len(index), len(record)) <= MAX_OUTBOX_FRAME
    with pytest.raises(wire.MalformedError):
        flooding.unpack_record(record[wire.FRAME_HEADER.size :] + b"x")


def test_records_out_of_reach_make_room_and_are_forgotten():
    notary = Notary(new_context().trust, node(1))
    map_ = Map(node(1), notary)
    map_.publish(Record("a", {}, {node(2): LINK}))
    map_.store(node(2), 1, notary.sign(1, Record("b", {}, {node(1): LINK})))
    for number in range(3, 2 * MAX_RECORDS):
        assert map_.store(node(number), 1, notary.sign(1, Record("far", {}, {node(1): LINK})))
    assert (map_.prune(1.0), len(map_.held)) == (True, MAX_RECORDS)
    assert (map_.prune(2 + KEEP_SECONDS), set(map_.held)) == (False, {node(1), node(2)})


def admits(damper, record, now):
    if is_due := damper.due(record, set()) <= now:
        damper.note_published(record, now)
    return is_due


def test_noise_is_not_news_but_a_real_change_is():
    damper = Damper()
    assert admits(damper, linked(LINK), 0.0)
    assert not admits(damper, linked(LINK._replace(rate=1.2 * LINK.rate, loss=0.33, delay=0.009)), 100.0)
    assert admits(damper, linked(LINK._replace(rate=LINK.rate / 2)), 100.0)


def test_a_restless_link_floods_little_and_cannot_delay_news_of_a_death():
    damper = Damper()
    restless = [linked(LINK._replace(rate=rate), LINK) for rate in (1e5, 1e6, 1e7)]
    admitted = sum(admits(damper, restless[step % 3], step / 10) for step in range(1000))
    assert admitted <= TOKENS + 100 / TOKEN_SECONDS
    assert admits(damper, linked(LINK, SILENT), 100.0)
