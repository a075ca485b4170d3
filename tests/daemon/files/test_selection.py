"""From the names that the user gives to the parcels that are sent."""

import io
import os
from pathlib import Path

import pytest

from bncd.daemon.endpoints.files import selection as selection_module
from bncd.daemon.endpoints.files.parcels import SMALL_FILE_BYTES, divide, wrap
from bncd.daemon.endpoints.files.selection import Selection, SelectionError
from bncd.daemon.endpoints.files.source import SourceFile
from bncd.transfer.listing import decode_listing, encode_listing


@pytest.fixture
def selection(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    with Selection() as selection:
        yield selection


def make(*names):
    for path in map(Path, names):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(path.name)


def paths_in(selection):
    return [file.path.decode() for file in selection.files]


@pytest.mark.parametrize("spelling", ["tree", "tree/", "./tree/.", "tree/a/.."])
def test_a_tree_goes_under_its_own_name(selection, spelling):
    make("tree/z", "tree/a/b", "tree/.hidden")
    Path("tree/empty/deeper").mkdir(parents=True)
    selection.add(Path(spelling))
    assert paths_in(selection) == ["tree/.hidden", "tree/z", "tree/a/b", "tree/empty/deeper/"]


def test_what_has_no_content_is_left_out_and_a_bad_name_fails(selection):
    make("tree/good", "tree/new\nline", "tree/.bncd-folder/file", "secret")
    Path("tree/link").symlink_to("../secret")
    Path("tree/loop").symlink_to(".")
    os.mkfifo("tree/pipe")
    selection.add(Path("tree"), "other")
    assert paths_in(selection) == ["other/good"]
    failed = {omission.path.removeprefix(b"other/"): omission.is_failure for omission in selection.omissions}
    assert failed == {
        b".bncd-folder": True,
        b"new\nline": True,
        b"link": False,
        b"loop": False,
        b"pipe": False,
    }


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        (["missing"], "No such file"),
        (["pipe"], "- --as NAME"),
        (["a/x", "b/x"], "two of the files"),
        ([".bncd-x"], "a name may not"),
        (["/"], "needs a name"),
        (["a", "b", "c"], "over 2 files"),
    ],
)
def test_what_cannot_be_sent_is_refused_with_its_cause(selection, monkeypatch, names, cause):
    monkeypatch.setattr(selection_module, "MAX_FILES", 2)
    make("a/x", "b/x", "c", ".bncd-x")
    os.mkfifo("pipe")
    *good, bad = map(Path, names)
    for path in good:
        selection.add(path)
    with pytest.raises(SelectionError, match=cause):
        selection.add(bad)


def test_a_file_that_is_named_twice_goes_once(selection):
    make("file")
    selection.add(Path("file"))
    selection.add(Path("file").absolute())
    assert paths_in(selection) == ["file"]


def test_a_stream_with_the_same_content_is_the_same_transfer(selection, tmp_path):
    for content in (b"one", b"one", b"two"):
        selection.add_stream(io.BytesIO(content), "name")
    first, again, other = selection.files
    assert first.id == again.id != other.id
    assert (other.read(0), list(tmp_path.iterdir())) == (b"two", [])
    with pytest.raises(SelectionError, match="--as: a name may not"):
        selection.add_stream(io.BytesIO(), "../up")


def group_sizes(files, packs):
    return [len(group) for group in divide([SourceFile(b"", *file) for file in files], packs=packs)]


def test_small_files_share_packs_within_the_limits():
    assert group_sizes([(b"t/a", 1)] * 130, packs=False) == [64, 64, 2]
    assert group_sizes([(b"t/a", SMALL_FILE_BYTES)] * 10, packs=False) == [8, 2]
    assert group_sizes([(b"t/" + b"a" * 4000, 1)] * 5, packs=False) == [4, 1]
    assert group_sizes([(b"t/a", 1), (b"t/b", SMALL_FILE_BYTES + 1), (b"t/c", 1)], packs=True) == [1, 1, 1]


def test_plain_files_are_packed_only_when_asked():
    files = [(b"a", 1), (b"b", 1), (b"t/a", 1)]
    assert (group_sizes(files, packs=False), group_sizes(files, packs=True)) == ([1, 1, 1], [2, 1])


def test_a_file_that_has_gone_leaves_the_rest_of_its_pack(selection):
    make("tree/a", "tree/bb", "tree/ccc")
    selection.add(Path("tree"))
    Path("tree/bb").unlink()
    parcel, (failure,) = wrap(selection.files)
    assert (failure.file.path, parcel.read(0)) == (b"tree/bb", b"accc")
    assert decode_listing(encode_listing(parcel.listing), parcel.id) == parcel.listing
