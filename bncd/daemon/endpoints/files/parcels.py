"""Divides the files among transfers. A large file has one of its own, and small ones share a pack."""

from __future__ import annotations

import hashlib
import zlib
from collections import deque
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from bncd.daemon.endpoints.files.source import BLOCK_BYTES, SourceFile
from bncd.transfer.listing import (
    MAX_ENTRIES,
    MAX_LISTING_BYTES,
    MAX_PACK_BYTES,
    Entry,
    listed_bytes,
    pack_id,
)
from bncd.transfer.messages import FileId

SMALL_FILE_BYTES = 64 << 10  # from here on, a transfer of its own adds under 1%


class Failure(NamedTuple):
    file: SourceFile
    reason: str


class Parcel:
    """One transfer's content. Small files are read before it is made, and a large one as it is sent."""

    def __init__(self, files: Sequence[SourceFile], contents: Sequence[bytes] | None = None) -> None:
        self.files = files
        self._data = None if contents is None else b"".join(contents)
        self.digest = None if self._data is None else hashlib.sha256(self._data).digest()
        self.file_digests = [hashlib.sha256(data).digest() for data in contents or ()]
        checksums = [zlib.crc32(data) for data in contents] if contents else [0]
        self.listing = tuple(
            Entry(file.path, file.size, checksum) for file, checksum in zip(files, checksums, strict=True)
        )

    @cached_property
    def id(self) -> FileId:
        """One file outside a tree is a plain transfer."""
        first = self.files[0]
        if len(self.files) == 1 and not first.tree:
            return first.id
        return pack_id(self.listing, self.digest or b"%d" % first.modified_ns)

    def read(self, offset: int) -> bytes:
        """One block, or what is left. Blocks, and raises as a SourceFile does."""
        return self.files[0].read(offset) if self._data is None else self._data[offset : offset + BLOCK_BYTES]


def divide(files: Sequence[SourceFile], *, packs: bool) -> list[list[SourceFile]]:
    """The files of each parcel. Those of a tree need a pack, whatever `packs` says."""
    waiting, groups = deque(files), []
    while waiting:
        groups.append(_take_group(waiting, packs=packs))
    return groups


def _take_group(waiting: deque[SourceFile], *, packs: bool) -> list[SourceFile]:
    group = [first := waiting.popleft()]
    if first.size > SMALL_FILE_BYTES or not (packs or first.tree):
        return group
    size, listed = first.size, listed_bytes(first.path)
    while waiting and len(group) < MAX_ENTRIES:
        file = waiting[0]
        size, listed = size + file.size, listed + listed_bytes(file.path)
        fits = size <= MAX_PACK_BYTES and listed <= MAX_LISTING_BYTES
        if not fits or file.size > SMALL_FILE_BYTES or file.tree != first.tree:
            break
        group.append(waiting.popleft())
    return group


def wrap(group: Sequence[SourceFile]) -> tuple[Parcel | None, list[Failure]]:
    """Blocks. A file that cannot be read is left out, and the others go on."""
    if group[0].size > SMALL_FILE_BYTES:
        return Parcel(group), []
    contents, failures = {}, []
    for file in group:
        try:
            contents[file] = file.read(0)
        except OSError as error:
            failures.append(Failure(file, error.strerror or str(error)))
    return Parcel(list(contents), list(contents.values())) if contents else None, failures
