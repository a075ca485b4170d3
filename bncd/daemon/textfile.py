"""Reads a small text file however an editor or a shell has saved it."""

from __future__ import annotations

import codecs
from pathlib import Path


def read_text(path: Path, limit: int) -> str:
    """The file's text with plain line ends. Raises ValueError with a message that names the file."""
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    if len(content) > limit:
        raise ValueError(f"{path} is larger than the limit of {limit // 1024} KiB")

    # Windows PowerShell's `>` writes UTF-16.
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}, line {line}: this is not UTF-8 text; save the file as UTF-8") from None
    if "\0" in text:
        raise ValueError(f"{path} is not UTF-8 text; save the file as UTF-8")

    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    # Files that were joined with `cat` carry a byte order mark at each seam.
    return "\n".join(line.lstrip("\ufeff").strip() for line in lines)
