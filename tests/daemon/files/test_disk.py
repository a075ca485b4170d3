import os
import shutil
import threading
import time

import pytest

from bncd.daemon.endpoints.files import beneath
from bncd.daemon.endpoints.files.folder import MAX_PARTIAL_FILES, PARTIAL_SECONDS, Folder
from bncd.daemon.endpoints.files.source import SourceFile
from bncd.reliable.spans import Span, SpanSet
from bncd.transfer import partial
from bncd.transfer.messages import FileId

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
    stored = folder.open(file, file.name)
    stored.write(0, b"ab")
    stored.checkpoint(SpanSet([Span(0, 2)]))
    stored.close()


@pytest.mark.parametrize("has_renameat2", [True, False])
def test_publishing_never_replaces(folder, inside, monkeypatch, has_renameat2):
    if not has_renameat2:
        monkeypatch.setattr(beneath, "_LIBC", None)
    stored = folder.open(FILE, FILE.name)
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
        folder.open(FILE, FILE.name)


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_a_link_in_a_partial_files_place_is_not_opened(folder, inside, outside, link):
    link(outside, inside / f"{STEM}.part")
    with pytest.raises(OSError, match=r"symbolic links|not a plain file"):
        folder.open(FILE, FILE.name)


@pytest.mark.parametrize("suffix", ["state", "state-new"])
def test_a_link_in_a_records_place_is_not_followed(folder, inside, outside, suffix):
    (inside / f"{STEM}.{suffix}").symlink_to(outside)
    leave_partial(folder, FILE)
    assert folder.open(FILE, FILE.name).recall().total == 2


def test_a_record_counts_only_what_the_partial_file_still_has(folder, inside):
    leave_partial(folder, FILE)
    (inside / f"{STEM}.part").unlink()
    assert not folder.open(FILE, FILE.name).recall()


def test_two_nodes_do_not_write_one_partial_file(folder, inside):
    folder.open(FILE, FILE.name)
    with pytest.raises(OSError, match="another tunnel or node"):
        Folder(inside).open(FILE, FILE.name)


def test_partial_files_are_bounded_and_an_open_one_is_spared(folder, inside):
    folder.open(FILE, FILE.name)
    for number in range(MAX_PARTIAL_FILES + 5):
        folder.open(FileId(b"%d" % number, 4, 0), None).close()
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


def store_large(folder, path):
    stored = folder.open(FILE, path)
    stored.write(0, b"data")
    stored.publish()


STORES = {
    "large": store_large,
    "small": lambda folder, path: folder.place(FILE, path, b"data"),
    "folder": lambda folder, path: folder.make_folder(path + b"/"),
}


@pytest.mark.parametrize("store", STORES.values(), ids=STORES)
@pytest.mark.parametrize("path", [b"link/new", b"tree/link/deep/new", b"file/new", b"tree/link", b"file"])
def test_no_link_or_file_on_a_path_is_followed_or_replaced(folder, inside, tmp_path, store, path):
    (elsewhere := tmp_path / "elsewhere").mkdir()
    (inside / "tree").mkdir()
    (inside / "file").write_bytes(b"other")
    for link in ("link", "tree/link"):
        (inside / link).symlink_to(elsewhere)
    with pytest.raises(FileExistsError):
        store(folder, path)
    assert not any(elsewhere.iterdir())


def test_a_link_that_appears_during_a_transfer_is_not_followed(folder, inside, tmp_path):
    (elsewhere := tmp_path / "elsewhere").mkdir()
    stored = folder.open(FILE, b"tree/name")
    (inside / "tree").symlink_to(elsewhere)
    with pytest.raises(FileExistsError):
        stored.publish()
    assert not any(elsewhere.iterdir())


def test_a_file_behind_a_link_is_not_found(folder, inside, outside):
    (inside / "up").symlink_to(outside.parent)
    (inside / "link").symlink_to(outside)
    (inside / "own").write_bytes(b"here")
    assert [folder.find(path, 4) for path in (b"up/outside", b"link", b"own")] == [None, None, b"here"]


@pytest.mark.parametrize("before", [b"same", b"longer"])
def test_a_new_version_resumes_and_then_takes_the_old_ones_place_and_permissions(folder, inside, before):
    leave_partial(folder, FILE)
    (old := inside / "name").write_bytes(before)
    old.chmod(0o4750)
    folder.open(FILE, FILE.name, replaces=True).close()
    stored = folder.open_partial(FILE, FILE.name)
    assert stored.recall().total == 2
    stored.write(2, b"cd")
    with old.open("rb") as reader:
        stored.publish(replaces=True)
        assert reader.read() == before
    assert (list(inside.iterdir()), old.read_bytes(), old.stat().st_mode & 0o7777) == ([old], b"abcd", 0o750)


@pytest.mark.parametrize("path", [b"secret", None], ids=["alone", "in a pack"])
def test_what_may_replace_a_file_is_private_while_it_arrives(folder, inside, path):
    (inside / "secret").touch(0o600)
    folder.open(FILE, path, replaces=True).close()
    assert [each.stat().st_mode & 0o777 for each in inside.glob("*.part")] == [0o600]


def test_no_link_or_folder_is_replaced(folder, inside, outside):
    (inside / "link").symlink_to(outside)
    (inside / "folder").mkdir()
    for path in b"link", b"folder":
        with pytest.raises(FileExistsError):
            folder.open(FILE, path, replaces=True)
        with pytest.raises(FileExistsError):
            folder.place(FILE, path, b"data", replaces=True)
    assert (inside / "link").is_symlink()


def rotate(inside):
    inside.rename(inside.with_name("old"))
    inside.mkdir()


@pytest.mark.parametrize("store", STORES.values(), ids=STORES)
@pytest.mark.parametrize("change", [rotate, shutil.rmtree, lambda path: path.rename(path.with_name("old"))])
def test_files_go_to_the_folder_that_has_the_name_now(folder, inside, change, store):
    change(inside)
    store(folder, b"a/b")
    assert [path.relative_to(inside.parent).as_posix() for path in inside.parent.rglob("b")] == ["inside/a/b"]


def test_partial_files_follow_to_the_new_folder(folder, inside):
    leave_partial(folder, waiting := FileId(b"waiting", 4, 0))
    stored = folder.open(FILE, FILE.name)
    stored.write(0, b"data")
    rotate(inside)
    stored.publish()
    assert (inside / "name").read_bytes() == b"data"
    assert folder.open(waiting, waiting.name).recall().total == 2
    assert not any(inside.with_name("old").iterdir())


def test_a_file_that_has_left_the_folder_is_not_called_stored(folder, inside):
    arriving = folder.open(FileId(b"new", 0, 0), b"new")
    (inside / "name").write_bytes(b"data")
    compared = folder.open(FILE, FILE.name)
    shutil.rmtree(inside)
    for stored in (arriving, compared):
        with pytest.raises(OSError, match="took it out of the folder"):
            stored.publish()


@pytest.mark.parametrize("content", [b"", b"same", b"longer"])
def test_a_change_to_a_source_is_noticed(tmp_path, content):
    path = tmp_path / "file"
    path.write_bytes(b"four")
    os.utime(path, (0, 0))
    source = SourceFile.of(bytes(path), b"file", path.stat())
    assert source.read(1) == b"our"
    path.write_bytes(content)
    with pytest.raises(OSError, match="changed while"):
        source.digest(threading.Event())
