"""A pack of several files at the destination: what of it is there already, and storing the rest."""

from __future__ import annotations

import errno
import zlib
from collections.abc import Iterator
from typing import NamedTuple

from bncd.transfer.listing import Entry, Listing, spans_of
from bncd.transfer.messages import FileId, Piece, State
from bncd.transfer.names import is_acceptable_path
from bncd.transfer.storage import Storage

_STATE_OF_ERRNO = {
    errno.EEXIST: State.EXISTS,
    errno.ENOSPC: State.DISK_FULL,
    errno.EDQUOT: State.DISK_FULL,
    errno.EFBIG: State.DISK_FULL,
    errno.ENAMETOOLONG: State.BAD_NAME,
}


class Outcome(NamedTuple):
    """How one file has fared."""

    state: State
    detail: str | None = None  # the disk's own words, for the log

    @classmethod
    def of(cls, error: OSError) -> Outcome:
        state = _STATE_OF_ERRNO.get(error.errno or 0, State.DISK_ERROR)
        return cls(state, error.strerror if state == State.DISK_ERROR else None)


def objection_to(entry: Entry, limit: int | None) -> Outcome | None:
    """What can be said against a file without a look at the disk."""
    if not is_acceptable_path(entry.path):
        return Outcome(State.BAD_NAME)
    if limit is not None and entry.size > limit:
        return Outcome(State.TOO_LARGE)
    return None


def pieces_at_hand(storage: Storage, pack: FileId, listing: Listing) -> Iterator[Piece]:
    """The pack's files that an earlier send has stored. The pack's hash will check them like any piece."""
    for entry, span in zip(listing, spans_of(listing), strict=True):
        data = storage.find(entry.path, entry.size) if entry.size and is_acceptable_path(entry.path) else None
        if data is not None and zlib.crc32(data) == entry.checksum:
            yield Piece(pack, span.start, data)


def store_entry(storage: Storage, pack: FileId, entry: Entry, data: bytes, replaces: bool) -> Outcome:
    """A file that cannot be stored does not stop the others."""
    try:
        if entry.is_folder:
            storage.make_folder(entry.path)
        elif storage.find(entry.path, entry.size) != data:
            storage.place(pack, entry.path, data, replaces)
    except OSError as error:
        return Outcome.of(error)
    return Outcome(State.STORED)
