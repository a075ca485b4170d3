"""Settings, experiments and keys share one reader of text."""

import codecs

import pytest

from bncd.daemon.textfile import read_text


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "file").write_bytes(content)
        return read_text(tmp_path / "file", 100_000)

    return read


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_joined_files_with_byte_order_marks(read, encoding, end):
    assert read(f"\ufeffcafé{end}\ufeff\t2".encode(encoding)) == "café\n2\n"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (codecs.BOM_UTF8 + b"1\n2\n\xe9\n", "line 3"),
        (b"# filler\n" * 5000 + b"caf\xe9\n", "line 5001"),
        (b"one\nt\0o\n", "zero bytes"),
        ("one".encode("utf-16-le"), "zero bytes"),
        ("one".encode("utf-32"), "zero bytes"),
    ],
    ids=["Latin-1", "far down", "binary", "UTF-16 with no mark", "UTF-32"],
)
def test_any_other_encoding_is_refused(read, content, cause):
    with pytest.raises(ValueError, match=f"{cause}.*save the file as UTF-8"):
        read(content)
