"""Reads text however an editor or a shell has saved it: Windows PowerShell's `>` writes UTF-16."""

from __future__ import annotations

import io
import json
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


class NotTextError(ValueError):
    def __init__(self, line: int) -> None:
        super().__init__(f"line {line} is not text")
        self.line = line


def read_lines(source: BinaryIO, longest: int, errors: str = "strict") -> Iterator[tuple[int, str]]:
    """Each line with its number, and without its end. Raises NotTextError."""
    buffered = io.BufferedReader(source)  # type: ignore[type-var]
    # This is the standard library's only function that names an encoding from its byte order mark.
    text = io.TextIOWrapper(buffered, json.detect_encoding(buffered.peek(4)[:4]), errors)
    number = 0
    try:
        for number, line in enumerate(iter(lambda: text.readline(longest + 1), ""), 1):
            if "\0" in line or len(line) > longest:
                raise NotTextError(number)
            # Files that were joined with `cat` carry a byte order mark at each seam.
            yield number, line.removesuffix("\n").lstrip("\ufeff")
    except UnicodeDecodeError as error:
        raise NotTextError(number + 1 + error.object.count(b"\n", 0, error.start)) from None


def read_text(path: Path, limit: int) -> str:
    """A small file's text with plain line ends. Raises ValueError with a message that names the file."""
    try:
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    if len(content) > limit:
        raise ValueError(f"{path} is larger than the limit of {limit // 1024} KiB")
    try:
        return "".join(f"{line.strip()}\n" for _, line in read_lines(io.BytesIO(content), limit))
    except NotTextError as error:
        raise ValueError(
            f"{path}, line {error.line}: this is not UTF-8 text; save the file as UTF-8"
        ) from None
