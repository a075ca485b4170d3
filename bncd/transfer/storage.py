"""What the receiving end asks of a disk. Any call may block, or raise OSError."""

from __future__ import annotations

from typing import Protocol

from bncd.transfer.messages import FileId
from bncd.transfer.spans import Span, SpanSet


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

    def publish(self) -> None:
        """Give it its name, durably. Raises FileExistsError rather than replace anything."""

    def discard(self) -> None:
        """Remove a partial file and its record."""

    def close(self) -> None: ...


class Storage(Protocol):
    def open(self, file: FileId) -> StoredFile:
        """Raises FileExistsError if the name is taken by what cannot be this file."""

    def free_bytes(self) -> int: ...
