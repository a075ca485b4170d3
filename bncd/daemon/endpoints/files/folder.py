"""The receive folder. Every name is opened relative to it, and no link is ever followed."""

from __future__ import annotations

import ctypes
import errno
import fcntl
import os
import re
import stat
import time
from contextlib import suppress
from pathlib import Path

from bncd.transfer import partial
from bncd.transfer.messages import RESERVED_PREFIX, FileId, FormatError
from bncd.transfer.spans import Span, SpanSet

MAX_PARTIAL_FILES = 64  # more than a receiver has open; past this the stalest goes
PARTIAL_SECONDS = 7 * 86_400  # untouched for this long, nobody is coming back for it
SCAN_SECONDS = 3600  # between looks at the whole folder, which may be large

_DATA, _RECORD, _NEW_RECORD = b".part", b".state", b".state-new"
_PARTIAL_NAME = re.compile(re.escape(RESERVED_PREFIX) + rb"[0-9a-f]{32}(?=\.(part|state|state-new)$)")
_RENAME_NOREPLACE = 1
_LIBC = ctypes.CDLL(None, use_errno=True)


class Folder:
    """The daemon's `Storage`."""

    def __init__(self, path: Path) -> None:
        path.mkdir(parents=True, exist_ok=True)
        if not os.access(path, os.R_OK | os.W_OK | os.X_OK):
            raise PermissionError(errno.EACCES, "it is not writable")
        self.descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        self._stems: dict[bytes, None] = {}  # of the partial files, stalest first
        self._scanned = -float("inf")

    def open(self, file: FileId) -> DiskFile:
        stem = RESERVED_PREFIX + partial.key_of(file).encode()
        try:
            existing = os.stat(file.name, dir_fd=self.descriptor, follow_symlinks=False)
        except FileNotFoundError:
            return self._open_partial(file, stem)
        self._evict(stem)  # it could never be published
        if not stat.S_ISREG(existing.st_mode) or existing.st_size != file.size:
            raise _error(errno.EEXIST)
        return DiskFile(self, file, stem, self.open_plain(file.name, os.O_RDONLY), is_published=True)

    def free_bytes(self) -> int:
        usage = os.statvfs(self.descriptor)
        return usage.f_bavail * usage.f_frsize

    def expire(self) -> None:
        """Remove the partial files that are too old. Cheap to call often."""
        if time.monotonic() < self._scanned + SCAN_SECONDS:
            return
        self._scanned = time.monotonic()
        touched: dict[bytes, float] = {}
        with suppress(OSError), os.scandir(self.descriptor) as entries:
            for entry in entries:
                if match := _PARTIAL_NAME.match(os.fsencode(entry.name)):
                    modified = entry.stat(follow_symlinks=False).st_mtime
                    touched[match[0]] = max(touched.get(match[0], modified), modified)
        self._stems = dict.fromkeys(sorted(touched, key=touched.__getitem__))
        for stem, modified in touched.items():
            if modified < time.time() - PARTIAL_SECONDS:
                self._evict(stem)

    def close(self) -> None:
        os.close(self.descriptor)

    def open_plain(self, name: bytes, flags: int) -> int:
        """Open a regular file; one that is to be written may have no second name elsewhere."""
        descriptor = os.open(name, flags | os.O_NOFOLLOW | os.O_NONBLOCK, 0o666, dir_fd=self.descriptor)
        status = os.fstat(descriptor)
        if not stat.S_ISREG(status.st_mode) or (flags != os.O_RDONLY and status.st_nlink > 1):
            os.close(descriptor)
            raise OSError(errno.EINVAL, f"{os.fsdecode(name)} is not a plain file")
        return descriptor

    def remove(self, stem: bytes) -> None:
        self._stems.pop(stem, None)
        for suffix in (_RECORD, _NEW_RECORD, _DATA):
            with suppress(OSError):
                os.unlink(stem + suffix, dir_fd=self.descriptor)

    def rename_without_replacing(self, old: bytes, new: bytes) -> None:
        """FAT has no hard links, and NFS no RENAME_NOREPLACE, so it takes both ways."""
        here = self.descriptor
        if hasattr(_LIBC, "renameat2"):
            if _LIBC.renameat2(here, old, here, new, _RENAME_NOREPLACE) == 0:
                return
            if (number := ctypes.get_errno()) not in (errno.EINVAL, errno.ENOSYS):
                raise _error(number)
        os.link(old, new, src_dir_fd=here, dst_dir_fd=here, follow_symlinks=False)
        os.unlink(old, dir_fd=here)

    def _open_partial(self, file: FileId, stem: bytes) -> DiskFile:
        self._stems.pop(stem, None)
        for stalest in list(self._stems):
            if len(self._stems) < MAX_PARTIAL_FILES:
                break
            self._evict(stalest)
        descriptor = self._lock(stem, os.O_RDWR | os.O_CREAT)
        self._stems[stem] = None
        return DiskFile(self, file, stem, descriptor, is_published=False)

    def _lock(self, stem: bytes, flags: int) -> int:
        descriptor = self.open_plain(stem + _DATA, flags)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(descriptor)
            raise BlockingIOError(errno.EAGAIN, "another tunnel or node is receiving it") from None
        return descriptor

    def _evict(self, stem: bytes) -> None:
        """Remove a partial file unless it is open, here or in another node."""
        try:
            os.close(self._lock(stem, os.O_RDWR))
        except BlockingIOError:
            return
        except OSError:
            pass  # a record without its file, or something else in the file's place
        self.remove(stem)


class DiskFile:
    """The daemon's `StoredFile`."""

    def __init__(self, folder: Folder, file: FileId, stem: bytes, descriptor: int, *, is_published: bool):
        self._folder, self._file, self._stem, self._descriptor = folder, file, stem, descriptor
        self.is_published = is_published

    def recall(self) -> SpanSet:
        if self.is_published:
            return SpanSet([Span(0, self._file.size)])
        try:
            with os.fdopen(self._folder.open_plain(self._stem + _RECORD, os.O_RDONLY), "rb") as record:
                held = partial.decode_record(record.read(partial.MAX_RECORD_BYTES), self._file)
            held.remove(Span(os.fstat(self._descriptor).st_size, self._file.size))
        except (OSError, FormatError):
            return SpanSet()
        return held

    def write(self, offset: int, data: bytes) -> None:
        while data:
            written = os.pwrite(self._descriptor, data, offset)
            offset, data = offset + written, data[written:]

    def read(self, span: Span) -> bytes:
        data = os.pread(self._descriptor, span.end - span.start, span.start)
        if len(data) < span.end - span.start:
            raise OSError(errno.EIO, "something else shortened the file")
        return data

    def checkpoint(self, held: SpanSet) -> None:
        os.fdatasync(self._descriptor)  # first, so that a record never claims more than the disk holds
        here, new = self._folder.descriptor, self._stem + _NEW_RECORD
        with suppress(FileNotFoundError):
            os.unlink(new, dir_fd=here)
        with os.fdopen(self._folder.open_plain(new, os.O_WRONLY | os.O_CREAT | os.O_EXCL), "wb") as record:
            record.write(partial.encode_record(self._file, held))
            record.flush()
            os.fdatasync(record)
        os.replace(new, self._stem + _RECORD, src_dir_fd=here, dst_dir_fd=here)

    def publish(self) -> None:
        os.ftruncate(self._descriptor, self._file.size)
        os.fsync(self._descriptor)
        self._folder.rename_without_replacing(self._stem + _DATA, self._file.name)
        self.is_published = True
        self._folder.remove(self._stem)
        os.fsync(self._folder.descriptor)

    def discard(self) -> None:
        self._folder.remove(self._stem)

    def close(self) -> None:
        with suppress(OSError):  # whatever mattered has been synced
            os.close(self._descriptor)


def _error(number: int) -> OSError:
    return OSError(number, os.strerror(number))
