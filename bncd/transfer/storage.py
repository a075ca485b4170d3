"""What the receiving end asks of a disk. Any call may block, or raise OSError."""

from __future__ import annotations

from typing import Protocol

from bncd.reliable.spans import Span, SpanSet
from bncd.transfer.messages import FileId


class StoredFile(Protocol):
    """A partial file, or else the finished one that already has the transfer's name."""

    @property
    def is_published(self) -> bool: ...

    def recall(self) -> SpanSet:
        """The bytes that it held at the last checkpoint."""

    def write(self, offset: int, data: bytes) -> None: ...

    def read(self, span: Span) -> bytes: ...

    def checkpoint(self, held: SpanSet) -> None:
        """Make what was written, and then this record of it, survive a power cut."""

    def publish(self, replaces: bool = False) -> None:
        """Give it its name, durably, or check that it still has it.

        Raises FileExistsError if the name is taken, unless it `replaces` a plain file, in one step.
        """

    def discard(self) -> None:
        """Remove a partial file and its record."""

    def close(self) -> None: ...


class Storage(Protocol):
    """Paths are acceptable ones. The folders on the way are made when something is stored in them."""

    def open(self, file: FileId, path: bytes | None, replaces: bool = False) -> StoredFile:
        """Raises FileExistsError if the path is taken by what cannot be this file, or be replaced by it.

        A pack of several files has no path, and is never published.
        """

    def open_partial(self, file: FileId, path: bytes | None) -> StoredFile:
        """The partial file, whatever has the path now."""

    def find(self, path: bytes, size: int) -> bytes | None:
        """The content of a small file, if one of this size is there and can be read."""

    def place(self, pack: FileId, path: bytes, data: bytes, replaces: bool = False) -> None:
        """Store one file of a pack, as `publish` would."""

    def make_folder(self, path: bytes) -> None: ...

    def spare_bytes(self) -> int:
        """What may still be written. Past that, whatever takes room raises OSError with ENOSPC."""
