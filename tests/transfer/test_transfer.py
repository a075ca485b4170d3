import errno

import pytest

from bncd.protocol.status import Drop
from bncd.transfer import incoming, receiver
from bncd.transfer.messages import FileId, Piece, Query, State, encode
from bncd.transfer.receiver import Receiver
from bncd.transfer.recipient import Recipient, Terms
from bncd.transfer.sender import Sender
from tests.transfer.support import PIECE, MemoryStorage, Path, make_file


@pytest.mark.parametrize("size", [0, 1, PIECE, PIECE + 1, 300_000])
@pytest.mark.parametrize("loss", [0, 0.05, 0.5])
def test_a_file_arrives_and_only_what_was_lost_is_sent_again(size, loss):
    file, data = make_file(size)
    path = Path(loss).start((file, data))
    (outgoing,) = path.finish()
    assert outgoing.verdict == State.STORED
    assert path.storage.published == {b"file": data}
    assert outgoing.sent == size + path.lost_bytes
    assert not path.storage.partial


def test_small_files_share_their_round_trips():
    files = [make_file(100, b"%d" % number, number) for number in range(64)]
    path = Path().start(*files)
    path.finish(within=20)
    assert path.storage.published == {file.name: data for file, data in files}


def test_a_new_sender_sends_only_the_rest():
    file, data = make_file(1_000_000)
    path = Path(0.05).start((file, data))
    path.run(6)
    path.loss = 0
    (outgoing,) = path.start((file, data)).finish()
    assert outgoing.resumed > 300_000
    assert outgoing.sent == file.size - outgoing.resumed
    assert path.storage.published[b"file"] == data


def test_a_destination_that_crashes_loses_only_what_followed_its_checkpoint():
    file, data = make_file(1_000_000)
    path = Path().start((file, data))
    path.run(6.5)
    path.receiver = Receiver(path.storage)
    (outgoing,) = path.finish()
    assert path.storage.published[b"file"] == data
    assert file.size < outgoing.sent <= file.size + 120 * PIECE


def test_another_file_with_the_same_name_size_and_time_is_not_mixed_in():
    path = Path().start(make_file(500_000, seed=1))
    path.run(3)
    file, data = make_file(500_000, seed=2)
    (outgoing,) = path.start((file, data)).finish()
    assert outgoing.verdict == State.STORED
    assert path.storage.published[b"file"] == data


def test_a_wrong_hash_leaves_nothing():
    file, data = make_file(5000)
    path = Path().start((file, data))
    path.digests[file] = bytes(32)
    assert path.finish()[0].verdict == State.WRONG_HASH
    assert not path.storage.published
    assert not path.storage.partial


@pytest.mark.parametrize(
    ("size", "seed", "verdict"), [(5000, 0, State.STORED), (5000, 1, State.EXISTS), (10, 0, State.EXISTS)]
)
def test_an_existing_file_is_compared_and_never_replaced(size, seed, verdict):
    path = Path()
    path.storage.published[b"file"] = before = make_file(size, seed=seed)[1]
    (outgoing,) = path.start(make_file(5000)).finish()
    assert (outgoing.verdict, outgoing.sent) == (verdict, 0)
    assert path.storage.published[b"file"] == before


@pytest.mark.parametrize("feedback", [True, False])
@pytest.mark.parametrize("size", [10, 50_000])
@pytest.mark.parametrize(("asks", "allows"), [(True, True), (True, False), (False, True)])
def test_a_file_is_replaced_only_if_the_sender_asks_and_the_destination_allows(asks, allows, size, feedback):
    path, (file, data) = Path(), make_file(50_000)
    path.receiver.allow_replacing(allows)
    path.storage.published[b"file"] = before = make_file(size, seed=1)[1]
    for _ in range(1 if feedback else 2):  # one way, pieces that overtake the first query are lost
        path.start((file, data), feedback=feedback, replaces=asks).finish()
    assert path.storage.published[b"file"] == (data if asks and allows else before)


def test_the_old_version_stays_until_the_new_is_whole_and_a_rerun_sends_only_the_rest():
    path, (file, data) = Path(), make_file(500_000)
    path.receiver.allow_replacing(True)
    path.storage.published[b"file"] = before = make_file(500_000, seed=1)[1]
    path.start((file, data), replaces=True).run(5)
    assert path.storage.published[b"file"] == before
    path.receiver.close()
    (outgoing,) = path.start((file, data), replaces=True).finish()
    assert 0 < outgoing.sent < 400_000
    assert path.storage.published[b"file"] == data
    assert path.start((file, data), replaces=True).finish()[0].sent == 0


def test_a_bound_piece_opens_nothing_and_the_queries_hash_judges_it():
    path, (file, data) = Path(), make_file(500_000)
    wrong = encode(Piece(file, file.size - 3, b"xyz", is_bound=True))
    path.receiver.receive(99, wrong, 0)
    assert (path.receiver.drops, path.storage.partial) == ({Drop.REFUSED_FLOW: 1}, {})
    path.start((file, data)).run(2)
    path.receiver.receive(99, wrong, path.now)
    assert (path.finish()[0].verdict, path.storage.published) == (State.WRONG_HASH, {})


def test_a_name_taken_during_the_transfer_is_left_alone():
    path = Path().start(make_file(300_000))
    path.run(2)
    path.storage.published[b"file"] = b"mine"
    assert path.finish()[0].verdict == State.EXISTS
    assert path.storage.published[b"file"] == b"mine"
    assert not path.storage.partial


@pytest.mark.parametrize("name", [b"", b".", b"..", b"../up", b"/etc/x", b"a\0b", b"a\nb", b".BNCD-1.part"])
def test_names_that_are_not_plain_are_refused(name):
    path = Path().start(make_file(10, name))
    assert path.finish()[0].verdict == State.BAD_NAME
    assert not path.storage.published


def test_the_limit_is_inclusive_and_a_refusal_does_not_stop_the_next_file():
    path = Path(limit=1000).start(make_file(1001, b"over"), make_file(1000, b"at"))
    verdicts = {each.file.name: each.verdict for each in path.finish()}
    assert verdicts == {b"over": State.TOO_LARGE, b"at": State.STORED}


def test_a_file_that_cannot_fit_is_refused_before_it_is_sent():
    path = Path().start(make_file(5000))
    path.storage.free = 4999
    (outgoing,) = path.finish()
    assert (outgoing.verdict, outgoing.sent) == (State.DISK_FULL, 0)


@pytest.mark.parametrize(
    ("error", "verdict"), [(errno.ENOSPC, State.DISK_FULL), (errno.EIO, State.DISK_ERROR)]
)
def test_a_failed_write_ends_the_transfer_and_a_later_one_resumes(error, verdict):
    file, data = make_file(500_000)
    path = Path().start((file, data))
    path.run(4)
    path.storage.write_error = error
    assert path.finish()[0].verdict == verdict
    assert not path.storage.published
    assert len(path.receiver.notices) == 1
    path.storage.write_error = None
    assert path.start((file, data)).finish()[0].resumed > 0
    assert path.storage.published[b"file"] == data


def test_the_window_stops_a_sender_whose_destination_does_not_keep_up(monkeypatch):
    monkeypatch.setattr(receiver, "WINDOW_BYTES", 50 * PIECE)
    file, data = make_file(1_000_000)
    path = Path().start((file, data))
    path.run(3)
    path.loss = 1
    path.run(30)
    outgoing = path.recipient.open[file]
    assert 0 < outgoing.sent - outgoing.stored <= 50 * PIECE
    assert path.recipient.silent_for(path.now) > 29
    assert path.recipient.stalled_for(path.now) > 25


def test_repeated_one_way_sends_fill_the_holes():
    file, data = make_file(300_000)
    path = Path(0.03)
    (outgoing,) = path.start((file, data), feedback=False).finish()
    assert (outgoing.verdict, outgoing.sent) == (None, file.size)
    assert not path.storage.published
    path.run(receiver.IDLE_SECONDS + 1)
    assert path.receiver.is_idle
    assert "send it again" in path.receiver.notices[-1].text
    path.start((file, data), feedback=False).finish()
    assert path.storage.published[b"file"] == data


def test_more_holes_than_a_report_lists_are_all_filled_once():
    file, data = make_file(1_000_000)
    path = Path(0.3)
    path.start((file, data), feedback=False).finish()
    path.loss = 0
    (outgoing,) = path.start((file, data)).finish()
    assert outgoing.sent == path.lost_bytes
    assert path.storage.published[b"file"] == data


def test_a_file_with_too_many_holes_still_completes(monkeypatch):
    monkeypatch.setattr(incoming, "MAX_SPANS", 4)
    file, data = make_file(100_000)
    path = Path(0.3).start((file, data))
    path.finish()
    assert path.receiver.drops[Drop.TABLE_FULL] > 0
    assert path.storage.published[b"file"] == data


def test_open_files_are_bounded_and_idle_ones_make_room():
    storage = MemoryStorage()
    end = Receiver(storage)
    queries = [Query(FileId(b"%d" % n, 10, 0), 0, True, None) for n in range(receiver.MAX_OPEN_FILES + 1)]
    for query in queries:
        end.receive(1, encode(query), 0)
    assert [report.state for _, report in end.reports[-2:]] == [State.RECEIVING, State.BUSY]
    end.work(receiver.IDLE_SECONDS + 1)
    assert not storage.partial
    end.receive(1, encode(queries[-1]), receiver.IDLE_SECONDS + 1)
    assert end.reports[-1][1].state == State.RECEIVING


def test_a_piece_outside_its_file_is_dropped():
    storage = MemoryStorage()
    end = Receiver(storage)
    end.receive(1, encode(Piece(FileId(b"a", 10, 0), 8, b"abc")), 0)
    assert end.drops == {Drop.MALFORMED: 1}
    assert not storage.partial


@pytest.mark.parametrize(("capacity", "expected"), [(0, 512), (32_000, 2000), (2e6, 16_384)])
def test_pieces_shrink_on_a_slow_path(capacity, expected):
    sender = Sender(Terms(latency=1.0), 1, 0)
    sender.set_capacity(capacity)
    assert sender.piece_bytes == expected


def test_repeated_queries_leave_a_slow_path_to_the_data():
    def asked_bytes(capacity):
        recipient = Recipient(Terms(latency=3.0), 0)
        recipient.set_capacity(capacity)
        for number in range(16):
            recipient.add(FileId(b"%d" % number, 10, 0), None, 0)
        return sum(len(encode(query)) for tick in range(1000) for query in recipient.queries(tick / 100))

    assert asked_bytes(6000) < 0.04 * 6000 * 10 < asked_bytes(1e6) / 4


def test_a_very_slow_path_is_given_no_more_than_it_carries_in_seconds():
    path = Path().start(make_file(1_000_000))
    path.sender.set_capacity(2048)
    path.run(2.5)
    path.loss = 1
    path.run(5)
    (outgoing,) = path.recipient.open.values()
    assert 0 < outgoing.sent - outgoing.stored <= 4 * 2048


def test_time_in_which_the_sender_did_not_run_is_not_held_against_the_path():
    path = Path().start(make_file(1_000_000))
    path.run(3)
    path.loss = 1
    path.run(2)
    silent, stalled = path.recipient.silent_for(path.now), path.recipient.stalled_for(path.now)
    path.now += 35
    path.recipient.excuse(35, path.now)
    assert path.recipient.silent_for(path.now) == pytest.approx(silent)
    assert path.recipient.stalled_for(path.now) == pytest.approx(stalled)
    assert min(silent, stalled) > 1


def test_nothing_is_owed_while_nothing_is_asked():
    recipient = Recipient(Terms(latency=1.0), 0)
    assert recipient.silent_for(50) == 0
    recipient.add(FileId(b"a", 1, 0), None, 50)
    assert recipient.silent_for(52) == 2
