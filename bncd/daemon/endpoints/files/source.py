"""A file to be sent, read so that any change to it is noticed."""

from __future__ import annotations

import errno
import hashlib
import os
import threading
from dataclasses import dataclass

from bncd.transfer.messages import FileId

BLOCK_BYTES = 512 << 10  # read at a time: 40 ms of a 100 Mbit/s link


@dataclass(frozen=True, slots=True)
class SourceFile:
    """Its methods block, and raise an OSError whose `strerror` is fit for the user."""

    location: bytes  # on this host
    path: bytes  # in the destination's folder; an empty folder's ends with a slash
    size: int = 0
    modified_ns: int = 0
    inode: int = 0

    @classmethod
    def of(cls, location: bytes, path: bytes, status: os.stat_result) -> SourceFile:
        return cls(location, path, status.st_size, status.st_mtime_ns, status.st_ino)

    @property
    def id(self) -> FileId:
        """As a plain file."""
        return FileId(self.path, self.size, self.modified_ns)

    @property
    def tree(self) -> bytes | None:
        """The name of the tree that it is in."""
        top, slash, _ = self.path.partition(b"/")
        return top if slash else None

    @property
    def is_folder(self) -> bool:
        return self.path.endswith(b"/")

    def read(self, offset: int) -> bytes:
        """One block, or what is left of the file."""
        if self.is_folder:
            return b""
        descriptor = os.open(self.location, os.O_RDONLY | os.O_NONBLOCK)
        try:
            data = os.pread(descriptor, BLOCK_BYTES, offset)
            status = os.fstat(descriptor)
        finally:
            os.close(descriptor)
        found = status.st_ino, status.st_size, status.st_mtime_ns, len(data)
        if found != (self.inode, self.size, self.modified_ns, min(BLOCK_BYTES, self.size - offset)):
            raise OSError(errno.ESTALE, "it changed while it was being read")
        return data

    def digest(self, cancelled: threading.Event) -> bytes:
        digest = hashlib.sha256()
        for offset in range(0, max(self.size, 1), BLOCK_BYTES):  # an empty file is checked too
            if cancelled.is_set():
                raise OSError(errno.ECANCELED, "cancelled")
            digest.update(self.read(offset))
        return digest.digest()
