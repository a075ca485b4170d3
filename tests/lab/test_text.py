"""Settings and keys share one reader of lines."""

import codecs
import io

import pytest

from bncd.daemon.textfile import NotTextError, read_lines


def lines(content, longest=100):
    return list(read_lines(io.BytesIO(content), longest))


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_joined_files_with_byte_order_marks(encoding, end):
    assert lines(f"\ufeffcafé{end}\ufeff\t2{end}".encode(encoding)) == [(1, "café"), (2, "\t2")]


@pytest.mark.parametrize(
    ("content", "line"),
    [
        (codecs.BOM_UTF8 + b"1\n2\n\xe9\n", 3),
        (b"# filler\n" * 5000 + b"caf\xe9\n", 5001),
        (b"one\nt\0o\n", 2),
        (b"one\n" + b"x" * 101, 2),
    ],
    ids=["Latin-1", "far down", "binary", "endless"],
)
def test_the_line_that_is_not_text_is_named(content, line):
    with pytest.raises(NotTextError, match=f"line {line} "):
        lines(content)
