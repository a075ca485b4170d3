"""A file to be sent, read so that any change to it is noticed."""

from __future__ import annotations

import errno
import hashlib
import os
import stat
import threading
from dataclasses import dataclass
from pathlib import Path

from bncd.transfer.messages import FileId, is_acceptable_name

BLOCK_BYTES = 512 << 10  # read at a time: 40 ms of a 100 Mbit/s link


@dataclass(frozen=True)
class SourceFile:
    """Its methods block, and raise an OSError whose `strerror` is fit for the user."""

    path: Path
    id: FileId
    inode: int

    @classmethod
    def at(cls, path: Path) -> SourceFile:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise OSError(errno.EINVAL, "it is not a regular file; pack a folder or a stream into one first")
        name = os.fsencode(path.name)
        if not is_acceptable_name(name):
            raise OSError(errno.EINVAL, "a name may not hold control characters, or start with .bncd-")
        return cls(path, FileId(name, status.st_size, status.st_mtime_ns), status.st_ino)

    def read(self, offset: int) -> bytes:
        """One block, or what is left of the file."""
        descriptor = os.open(self.path, os.O_RDONLY | os.O_NONBLOCK)
        try:
            data = os.pread(descriptor, BLOCK_BYTES, offset)
            status = os.fstat(descriptor)
        finally:
            os.close(descriptor)
        found = status.st_ino, status.st_size, status.st_mtime_ns, len(data)
        if found != (self.inode, self.id.size, self.id.modified_ns, min(BLOCK_BYTES, self.id.size - offset)):
            raise OSError(errno.ESTALE, "it changed while it was being read")
        return data

    def digest(self, cancelled: threading.Event) -> bytes:
        digest = hashlib.sha256()
        for offset in range(0, max(self.id.size, 1), BLOCK_BYTES):  # an empty file is checked too
            if cancelled.is_set():
                raise OSError(errno.ECANCELED, "cancelled")
            digest.update(self.read(offset))
        return digest.digest()
