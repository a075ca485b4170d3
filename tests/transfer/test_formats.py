import contextlib
import zlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bncd.reliable.spans import Span, SpanSet
from bncd.transfer import partial
from bncd.transfer.listing import MAX_ENTRIES, MAX_PACK_BYTES, Entry, decode_listing, encode_listing, pack_id
from bncd.transfer.messages import FileId, FormatError, Piece, Query, Receipt, Report, State, decode, encode
from bncd.transfer.names import printable

FILE = FileId(b"a", 1 << 33, -2)
FILE_HEX = "0000000200000000 fffffffffffffffe 01 61"
SPAN_HEX = "0000000000000001 0000000100000000"
FROZEN = [
    (Piece(FILE, 1 << 32, b"xy"), f"030101 {FILE_HEX} 0000000100000000 7879"),
    (Piece(FILE, 1, b"xy", is_bound=True), f"030104 {FILE_HEX} 0000000000000001 7879"),
    (Query(FILE, 7, True, None, replaces=True), f"030102 {FILE_HEX} 0000000000000007 09"),
    (Query(FILE, 7, False, None), f"030102 {FILE_HEX} 0000000000000007 00"),
    (Query(FILE, 7, True, b"\xab" * 32), f"030102 {FILE_HEX} 0000000000000007 03 {'ab' * 32}"),
    (Query(FILE, 7, True, None, b"xy"), f"030102 {FILE_HEX} 0000000000000007 05 0002 7879"),
    (
        Report(FILE, 7, State.RECEIVING, 5, 6, (Span(1, 1 << 32),)),
        f"030103 {FILE_HEX} 0000000000000007 00 0000000000000005 00000006 01 {SPAN_HEX} 01 00 00",
    ),
    (
        Report(FILE, 7, State.STORED, receipt=Receipt(b"pi", ((3, State.EXISTS),))),
        f"030103 {FILE_HEX} 0000000000000007 02 0000000000000000 00000000 00 01 02 7069 01 0304",
    ),
]
RECORD = bytes.fromhex(f"626e636470617274 01 00000001 {FILE_HEX} {SPAN_HEX}")
seeded = settings(derandomize=True, deadline=None, database=None)


def sealed(record):
    return record + zlib.crc32(record).to_bytes(4)


@pytest.mark.parametrize(("message", "text"), FROZEN)
def test_messages_are_frozen(message, text):
    assert encode(message) == bytes.fromhex(text)
    assert decode(bytes.fromhex(text)) == message


@pytest.mark.parametrize("message", [message for message, _ in FROZEN[2:]])
def test_a_query_or_report_may_grow_but_not_shrink(message):
    data = encode(message)
    assert decode(data + b"a later field") == message
    for length in range(len(data)):
        with pytest.raises(FormatError):
            decode(data[:length])


def test_damage_raises_only_format_error_and_never_points_outside_the_file():
    for message, _ in FROZEN:
        data = encode(message)
        for index in range(len(data)):
            for byte in (0, 2, 0x7F, 0xFF):
                with contextlib.suppress(FormatError):
                    found = decode(data[:index] + bytes([byte]) + data[index + 1 :])
                    spans = [found.span] if isinstance(found, Piece) else getattr(found, "missing", ())
                    assert all(span.end <= found.file.size for span in spans)


def test_an_unknown_state_is_a_refusal():
    assert decode(encode(Report(FILE, 0, 99))).state == State.REFUSED


def test_a_label_is_safe_to_print():
    assert printable("é 字\x1b".encode() + b"\xff") == "é 字\\x1b\\xff"


def test_a_listing_is_frozen():
    spelt = bytes.fromhex("0000000000000002 00000007 0003 612f62  0000000000000000 00000000 0002 632f")
    listing = (Entry(b"a/b", 2, 7), Entry(b"c/", 0))
    assert zlib.decompress(encode_listing(listing)) == spelt
    assert decode_listing(zlib.compress(spelt), pack_id(listing, b"")) == listing
    for damaged in (zlib.compress(spelt[:-1]), zlib.compress(spelt)[:-1], spelt, b""):
        with pytest.raises(FormatError):
            decode_listing(damaged, pack_id(listing, b""))


@pytest.mark.parametrize(
    ("listing", "size"),
    [
        ([], 0),
        ([Entry(b"a", 1)], 2),
        ([Entry(b"a/", 1)], 1),
        ([Entry(b"a", 0)] * (MAX_ENTRIES + 1), 0),
        ([Entry(b"a" * 60_000, 0)], 0),
        ([Entry(b"a", MAX_PACK_BYTES), Entry(b"b", 1)], MAX_PACK_BYTES + 1),
    ],
)
def test_a_listing_that_does_not_fit_its_pack_or_the_limits_is_rejected(listing, size):
    with pytest.raises(FormatError):
        decode_listing(encode_listing(listing), FileId(b"/", size, 0))


def test_the_record_is_frozen():
    assert partial.encode_record(FILE, SpanSet([Span(1, 1 << 32)])) == sealed(RECORD)
    assert list(partial.decode_record(sealed(RECORD), FILE)) == [Span(1, 1 << 32)]
    assert partial.key_of(FILE) == "90f930fe320cd3f2ef9dc71d2e4454e3"


@pytest.mark.parametrize(
    "record",
    [
        b"",
        sealed(b""),
        sealed(RECORD)[:-1],
        sealed(RECORD[:-1]),
        sealed(RECORD.replace(b"part\x01", b"part\x02")),
        sealed(RECORD.replace(b"\x01a", b"\x01b")),
    ],
)
def test_a_record_that_is_damaged_or_foreign_is_rejected(record):
    with pytest.raises(FormatError):
        partial.decode_record(record, FILE)


spans = st.builds(lambda start, length: Span(start, start + length), st.integers(0, 30), st.integers(1, 8))


@seeded
@given(st.lists(st.tuples(st.booleans(), spans)), spans)
def test_a_span_set_behaves_like_a_set(steps, probe):
    found, expected = SpanSet(), set()
    for adding, span in steps:
        (found.add if adding else found.remove)(span)
        (expected.update if adding else expected.difference_update)(range(*span))
    assert [n for span in found for n in range(*span)] == sorted(expected)
    assert len(found) == sum(n - 1 not in expected for n in expected)
    assert found.total == len(expected)
    assert found.prefix == min(set(range(50)) - expected)
    assert found.overlaps(probe) == bool(expected & set(range(*probe)))
    assert [n for gap in found.gaps(probe) for n in range(*gap)] == sorted(set(range(*probe)) - expected)
