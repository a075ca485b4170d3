"""Several files in one transfer."""

import errno
import random

import pytest

from bncd.protocol.status import Drop
from bncd.transfer.messages import PACK_NAME, FileId, Query, State, encode
from bncd.transfer.receiver import Receiver
from tests.transfer.support import MemoryStorage, Path, make_file, make_pack


def tree(count=64, size=5000, seed=0):
    chance = random.Random(seed)
    return {b"tree/day-%02d/log-%d.txt" % (n // 10, n): chance.randbytes(size) for n in range(count)}


@pytest.mark.parametrize("loss", [0, 0.05, 0.5])
@pytest.mark.parametrize("files", [tree(), tree(1), tree(size=0), {b"a/": b""}, {b"a/b": b"x", b"c/": b""}])
def test_a_pack_arrives_and_only_what_was_lost_is_sent_again(files, loss):
    path = Path(loss).start(pack := make_pack(files))
    (outgoing,) = path.finish()
    assert (outgoing.verdict, outgoing.receipt.refusals) == (State.STORED, ())
    assert (path.storage.published, path.storage.partial) == (files, {})
    assert outgoing.sent - path.lost_bytes == pytest.approx(pack[0].size, rel=0.02)  # reports may cross


def test_a_small_file_costs_little_more_than_its_bytes():
    path = Path().start(make_pack(tree(size=100)))
    path.finish()
    assert path.forward_bytes < 1.4 * 64 * 100


def test_a_pack_resumes_in_the_middle():
    path = Path().start(pack := make_pack(tree()))
    path.run(3.5)
    (outgoing,) = path.start(pack).finish()
    assert 0 < outgoing.sent < pack[0].size * 0.7
    assert path.storage.published == tree()


def test_a_restarted_destination_gets_the_listing_again():
    path = Path().start(make_pack(tree()))
    path.run(3.5)
    path.receiver = Receiver(path.storage)
    assert path.finish()[0].verdict == State.STORED
    assert path.storage.published == tree()


def test_stored_files_are_not_sent_again_and_one_that_differs_is_refused_alone():
    files, path = tree(), Path()
    names = list(files)
    path.storage.published = {name: files[name] for name in names[:40]} | {names[3]: bytes(5000)}
    (outgoing,) = path.start(make_pack(files)).finish()
    assert outgoing.sent == 25 * 5000
    assert outgoing.receipt.refusals == ((3, State.EXISTS),)
    assert path.storage.published == files | {names[3]: bytes(5000)}


def test_only_the_files_that_differ_are_replaced():
    files, path = tree(), Path()
    first, second, *_ = files
    path.receiver.allow_replacing(True)
    path.storage.published = files | {first: bytes(5000), second: b"short", b"tree/other": b"stays"}
    (outgoing,) = path.start(make_pack(files), replaces=True).finish()
    assert (outgoing.sent, path.storage.published) == (2 * 5000, files | {b"tree/other": b"stays"})


BAD_PATHS = [
    b"/etc/x",
    b"../x",
    b"a/../../x",
    b"a//b",
    b"a/./b",
    b"a/.bncd-1.part",
    b"a/\n",
    b"",
    b"/",
    b"../",
]


@pytest.mark.parametrize("bad", [*BAD_PATHS, b"a/" * 2048 + b"a"], ids=lambda path: repr(path[:16]))
def test_a_path_that_is_not_plain_is_refused_alone_or_among_others(bad):
    path = Path()
    (outgoing,) = path.start(make_pack({bad: b""})).finish()
    assert State.BAD_NAME in (outgoing.verdict, *dict(outgoing.receipt.refusals).values())
    (outgoing,) = path.start(make_pack({b"good": b"1", bad: b""})).finish()
    assert outgoing.receipt.refusals == ((1, State.BAD_NAME),)
    assert path.storage.published == {b"good": b"1"}


def test_the_limit_holds_for_each_file_and_not_for_the_pack():
    path = Path(limit=3).start(make_pack({b"a": b"123", b"b": b"1234", b"c": b"123"}))
    assert path.finish()[0].receipt.refusals == ((1, State.TOO_LARGE),)
    assert set(path.storage.published) == {b"a", b"c"}
    assert [notice.text.split()[0] for notice in path.receiver.notices] == ["stored", "refused", "stored"]


def test_nothing_of_a_pack_with_the_wrong_hash_is_stored():
    path = Path().start(pack := make_pack(tree()))
    path.digests[pack[0]] = bytes(32)
    assert path.finish()[0].verdict == State.WRONG_HASH
    assert (path.storage.published, path.storage.partial) == ({}, {})


def test_a_failed_write_fails_the_whole_pack():
    path = Path().start(make_pack(tree()))
    path.storage.write_error = errno.ENOSPC
    assert path.finish()[0].verdict == State.DISK_FULL


def test_a_pack_crosses_a_one_way_path():
    path = Path()
    path.start(pack := make_pack(tree()), feedback=False).finish()
    path.start(pack, feedback=False).finish()  # for the pieces that overtook the listing
    assert path.storage.published == tree()


def test_a_damaged_listing_is_counted():
    end = Receiver(MemoryStorage())
    end.receive(1, encode(Query(FileId(PACK_NAME, 1, 0), 0, True, None, b"junk")), 0)
    assert (end.drops, end.reports, end.is_idle) == ({Drop.MALFORMED: 1}, [], True)


def test_a_verdict_names_the_host():
    path = Path().start(make_file(10))
    path.receiver.set_host(b"shed")
    assert path.finish()[0].receipt.host == b"shed"


def test_a_pack_needs_room_for_itself_and_for_its_files():
    pack = make_pack(tree())
    path = Path().start(pack)
    path.storage.free = 2 * pack[0].size - 1
    assert path.finish()[0].verdict == State.DISK_FULL
    path.storage.free += 1
    assert path.start(pack).finish()[0].verdict == State.STORED
