import os
import threading
import time

import pytest

from bncd.daemon.endpoints.files import folder as folder_module
from bncd.daemon.endpoints.files.folder import MAX_PARTIAL_FILES, PARTIAL_SECONDS, Folder
from bncd.daemon.endpoints.files.source import SourceFile
from bncd.transfer import partial
from bncd.transfer.messages import FileId
from bncd.transfer.spans import Span, SpanSet

FILE = FileId(b"name", 4, 0)
STEM = f".bncd-{partial.key_of(FILE)}"


@pytest.fixture
def inside(tmp_path):
    return tmp_path / "inside"


@pytest.fixture
def outside(tmp_path):
    path = tmp_path / "outside"
    path.write_bytes(b"keep")
    yield path
    assert path.read_bytes() == b"keep"


@pytest.fixture
def folder(inside):
    folder = Folder(inside)
    yield folder
    folder.close()


def leave_partial(folder, file):
    stored = folder.open(file)
    stored.write(0, b"ab")
    stored.checkpoint(SpanSet([Span(0, 2)]))
    stored.close()


@pytest.mark.parametrize("has_renameat2", [True, False])
def test_publishing_never_replaces(folder, inside, monkeypatch, has_renameat2):
    if not has_renameat2:
        monkeypatch.setattr(folder_module, "_LIBC", None)
    stored = folder.open(FILE)
    stored.write(0, b"data")
    stored.checkpoint(SpanSet([Span(0, 4)]))
    (inside / "name").write_bytes(b"mine")
    with pytest.raises(FileExistsError):
        stored.publish()
    assert (inside / "name").read_bytes() == b"mine"
    (inside / "name").unlink()
    stored.publish()
    assert {path.name: path.read_bytes() for path in inside.iterdir()} == {"name": b"data"}


@pytest.mark.parametrize("kind", ["link", "dangling link", "folder", "pipe"])
def test_a_name_that_is_not_a_regular_file_is_taken(folder, inside, outside, kind):
    makers = {
        "link": lambda path: path.symlink_to(outside),
        "dangling link": lambda path: path.symlink_to(outside.with_name("new")),
        "folder": lambda path: path.mkdir(),
        "pipe": os.mkfifo,
    }
    makers[kind](inside / "name")
    with pytest.raises(FileExistsError):
        folder.open(FILE)


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_a_link_in_a_partial_files_place_is_not_opened(folder, inside, outside, link):
    link(outside, inside / f"{STEM}.part")
    with pytest.raises(OSError, match=r"symbolic links|not a plain file"):
        folder.open(FILE)


@pytest.mark.parametrize("suffix", ["state", "state-new"])
def test_a_link_in_a_records_place_is_not_followed(folder, inside, outside, suffix):
    (inside / f"{STEM}.{suffix}").symlink_to(outside)
    leave_partial(folder, FILE)
    assert folder.open(FILE).recall().total == 2


def test_a_record_counts_only_what_the_partial_file_still_has(folder, inside):
    leave_partial(folder, FILE)
    (inside / f"{STEM}.part").unlink()
    assert not folder.open(FILE).recall()


def test_two_nodes_do_not_write_one_partial_file(folder, inside):
    folder.open(FILE)
    with pytest.raises(OSError, match="another tunnel or node"):
        Folder(inside).open(FILE)


def test_partial_files_are_bounded_and_an_open_one_is_spared(folder, inside):
    folder.open(FILE)
    for number in range(MAX_PARTIAL_FILES + 5):
        folder.open(FileId(b"%d" % number, 4, 0)).close()
    assert len(list(inside.glob("*.part"))) == MAX_PARTIAL_FILES
    assert (inside / f"{STEM}.part").exists()


def test_only_old_partial_files_expire(folder, inside):
    leave_partial(folder, FILE)
    (inside / "users.part").touch()
    long_ago = time.time() - PARTIAL_SECONDS - 60
    for path in inside.iterdir():
        os.utime(path, (long_ago, long_ago))
    leave_partial(folder, FileId(b"recent", 4, 0))
    folder.expire()
    names = [path.name for path in inside.iterdir()]
    assert len(names) == 3
    assert "users.part" in names
    assert not any(name.startswith(STEM) for name in names)


@pytest.mark.parametrize("content", [b"", b"same", b"longer"])
def test_a_change_to_a_source_is_noticed(tmp_path, content):
    path = tmp_path / "file"
    path.write_bytes(b"four")
    os.utime(path, (0, 0))
    source = SourceFile.at(path)
    assert source.read(1) == b"our"
    path.write_bytes(content)
    with pytest.raises(OSError, match="changed while"):
        source.digest(threading.Event())
