"""The files that a user names to the lab, and their text."""

import io
import os
from collections.abc import Iterator
from pathlib import Path
from reprlib import repr as brief
from typing import BinaryIO

# Joined files have a byte order mark at each seam, and DOS ends a file with Ctrl-Z.
PADDING = " \xa0\n\ufeff\x1a"


class NotTextError(ValueError):
    """A line has a NUL in it, or never ends."""


def file_name(name: str, value: object) -> str:
    """Raises ValueError unless the value is a path."""
    if not isinstance(value, str | os.PathLike) or not value:
        raise ValueError(f"{name} must be a path, not {brief(value)}")
    return os.fsdecode(value)


def open_file(path: str | Path) -> BinaryIO:
    """Raises ValueError."""
    try:
        return Path(path).expanduser().open("rb")
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    except RuntimeError:
        raise ValueError(f"cannot read {path}: that home folder is unknown") from None


def read_lines(source: BinaryIO, longest: int, encoding: str = "utf-8") -> Iterator[tuple[int, str]]:
    """Each line with its number. Only numbers and English words matter, so other bytes are replaced."""
    text = io.TextIOWrapper(source, encoding, errors="replace")
    for number, line in enumerate(iter(lambda: text.readline(longest + 1), ""), 1):
        if "\0" in line or (len(line) > longest and not line.endswith("\n")):
            raise NotTextError(f"line {number} is not text in {encoding}, or is over {longest:,} characters")
        yield number, line.strip(PADDING)
