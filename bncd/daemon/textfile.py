"""Reads a small text file: UTF-8, or UTF-16 with a byte order mark, as Windows PowerShell's `>` writes."""

from __future__ import annotations

import io
from pathlib import Path

import webencodings  # type: ignore[import-untyped]

_SAVE_AGAIN = "this is not UTF-8 text; save the file as UTF-8"


def read_text(path: Path, limit: int) -> str:
    """The text with plain line ends. Raises ValueError with a message that names the file."""
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    if len(content) > limit:
        raise ValueError(f"{path} is larger than the limit of {limit // 1024} KiB")

    try:
        text, _ = webencodings.decode(content, "utf-8", errors="strict")
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: {_SAVE_AGAIN}") from None
    if "\0" in text:
        raise ValueError(f"{path} has zero bytes, as UTF-32 and UTF-16 have, so {_SAVE_AGAIN}")
    # Files that were joined with `cat` carry a byte order mark at each seam.
    return "".join(line.lstrip("\ufeff").strip() + "\n" for line in io.StringIO(text, newline=None))
