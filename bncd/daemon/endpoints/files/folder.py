"""The receive folder, and the partial files that lie at its top."""

from __future__ import annotations

import errno
import fcntl
import os
import re
import stat
import time
from contextlib import suppress
from pathlib import Path

from bncd.daemon.endpoints.files.beneath import PRIVATE_MODE, USUAL_MODE, Place, descend, error_of
from bncd.reliable.spans import Span, SpanSet
from bncd.transfer import partial
from bncd.transfer.messages import FileId, FormatError
from bncd.transfer.names import RESERVED_PREFIX

MAX_PARTIAL_FILES = 64  # more than a receiver has open; past this the stalest goes
PARTIAL_SECONDS = 7 * 86_400  # untouched for this long, nobody is coming back for it
SCAN_SECONDS = 3600  # between looks at the whole folder, which may be large
RESERVE_SHARE, RESERVE_BYTES = 0.05, 500_000_000  # the larger is left free, for the host's own needs
MAX_RESERVE_SHARE = 0.1  # which decides on a disk of under 5 GB

_DATA, _RECORD, _NEW_RECORD, _UNPACKED = _SUFFIXES = b".part", b".state", b".state-new", b".unpacked"
_PARTIAL_NAME = re.compile(
    re.escape(RESERVED_PREFIX) + rb"[0-9a-f]{32}(?=(%b)$)" % b"|".join(map(re.escape, _SUFFIXES))
)


class Folder:
    """The daemon's `Storage`. It is whichever folder has the path now, not the one that had it at first."""

    def __init__(self, path: Path) -> None:
        self._path = path.absolute()
        self._descriptor = _open_folder(self._path)
        self._stems: dict[bytes, None] = {}  # of the partial files, stalest first
        self._scanned = -float("inf")

    def open(self, file: FileId, path: bytes | None, replaces: bool = False) -> DiskFile:
        self._follow()
        if path is not None:
            with suppress(FileNotFoundError), descend(self._descriptor, path) as place:
                existing = place.status()
                if not replaces:
                    self._evict(_stem_of(file))  # it could never be published
                if _is_plain(existing, file.size):
                    return DiskFile(self, file, path, place.open_plain(os.O_RDONLY), is_published=True)
                if not (replaces and stat.S_ISREG(existing.st_mode)):
                    raise error_of(errno.EEXIST)
        return self.open_partial(file, path)

    def open_partial(self, file: FileId, path: bytes | None) -> DiskFile:
        self._follow()
        if not file.size:  # it takes room although nothing is written
            self.check_room(0)
        stem = _stem_of(file)
        self._stems.pop(stem, None)
        for stalest in list(self._stems):
            if len(self._stems) < MAX_PARTIAL_FILES:
                break
            self._evict(stalest)
        descriptor = self._lock(stem, os.O_RDWR | os.O_CREAT, self._mode_while_arriving(path))
        self._stems[stem] = None
        return DiskFile(self, file, path, descriptor, is_published=False)

    def find(self, path: bytes, size: int) -> bytes | None:
        self._follow()
        with suppress(OSError), descend(self._descriptor, path) as place:
            if _is_plain(place.status(), size):
                with os.fdopen(place.open_plain(os.O_RDONLY), "rb") as file:
                    return file.read(size)
        return None

    def place(self, pack: FileId, path: bytes, data: bytes, replaces: bool = False) -> None:
        unpacked = self.top(_stem_of(pack) + _UNPACKED)
        self.check_room(len(data))
        unpacked.write_anew(data, self._mode_while_arriving(path))
        self.publish(unpacked, path, replaces)

    def make_folder(self, path: bytes) -> None:
        self._follow()
        self.check_room(0)
        with descend(self._descriptor, path, make=True):
            pass

    def spare_bytes(self) -> int:
        """Negative once the reserve of bytes is touched, or that of inodes, which small files use up."""
        usage = os.statvfs(self._descriptor)
        if usage.f_favail < usage.f_files * RESERVE_SHARE:
            return -1
        return usage.f_bavail * usage.f_frsize - reserve_of(usage.f_blocks * usage.f_frsize)

    def check_room(self, size: int) -> None:
        """Before each write, since other inboxes and other programs fill the same disk."""
        if size > self.spare_bytes():
            raise error_of(errno.ENOSPC)

    def top(self, name: bytes) -> Place:
        """A name at the top of the folder."""
        self._follow()
        return Place(self._descriptor, name)

    def publish(self, partial_file: Place, path: bytes, replaces: bool) -> None:
        with descend(self._descriptor, path, make=True) as place:
            move = partial_file.move_over if replaces else partial_file.move_without_replacing
            move(place)
            os.fsync(place.folder)

    def holds(self, path: bytes, descriptor: int) -> bool:
        """Whether that open file has this path in the folder."""
        self._follow()
        with suppress(FileNotFoundError), descend(self._descriptor, path) as place:
            return place.holds(descriptor)
        return False

    def remove(self, stem: bytes) -> None:
        self._stems.pop(stem, None)
        for suffix in reversed(_SUFFIXES):  # a record must not outlive its data
            with suppress(OSError):
                os.unlink(stem + suffix, dir_fd=self._descriptor)

    def expire(self) -> None:
        """Remove the partial files that are too old. Cheap to call often."""
        if time.monotonic() < self._scanned + SCAN_SECONDS:
            return
        self._scanned = time.monotonic()
        touched: dict[bytes, float] = {}
        with suppress(OSError), os.scandir(self._descriptor) as entries:
            for entry in entries:
                if match := _PARTIAL_NAME.match(os.fsencode(entry.name)):
                    modified = entry.stat(follow_symlinks=False).st_mtime
                    touched[match[0]] = max(touched.get(match[0], modified), modified)
        self._stems = dict.fromkeys(sorted(touched, key=touched.__getitem__))
        for stem, modified in touched.items():
            if modified < time.time() - PARTIAL_SECONDS:
                self._evict(stem)

    def close(self) -> None:
        os.close(self._descriptor)

    def _follow(self) -> None:
        """If the folder was moved, removed or mounted over, go to its successor, with the partial files."""
        with suppress(FileNotFoundError):
            if os.path.samestat(self._path.stat(), os.fstat(self._descriptor)):
                return
        old, new = self._descriptor, _open_folder(self._path)
        for name in (stem + suffix for stem in self._stems for suffix in (_DATA, _RECORD)):
            with suppress(OSError):  # its transfer will find that it is gone
                Place(old, name).move_without_replacing(Place(new, name))
        os.dup2(new, old, inheritable=False)  # so that a Place that is in use stays valid
        os.close(new)
        self._scanned = -float("inf")

    def _mode_while_arriving(self, path: bytes | None) -> int:
        """The file that it will replace may be a secret, and so may any of those in a pack."""
        if path is None:
            return PRIVATE_MODE
        with suppress(OSError), descend(self._descriptor, path) as place:
            place.status()
            return PRIVATE_MODE
        return USUAL_MODE

    def _lock(self, stem: bytes, flags: int, mode: int = USUAL_MODE) -> int:
        descriptor = Place(self._descriptor, stem + _DATA).open_plain(flags, mode)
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

    def __init__(
        self, folder: Folder, file: FileId, path: bytes | None, descriptor: int, *, is_published: bool
    ) -> None:
        self._folder, self._file, self._path, self._descriptor = folder, file, path, descriptor
        self._stem = _stem_of(file)
        self.is_published = is_published

    def recall(self) -> SpanSet:
        if self.is_published:
            return SpanSet([Span(0, self._file.size)])
        try:
            with os.fdopen(self._folder.top(self._stem + _RECORD).open_plain(os.O_RDONLY), "rb") as record:
                held = partial.decode_record(record.read(partial.MAX_RECORD_BYTES), self._file)
            held.remove(Span(os.fstat(self._descriptor).st_size, self._file.size))
        except (OSError, FormatError):
            return SpanSet()
        return held

    def write(self, offset: int, data: bytes) -> None:
        self._folder.check_room(len(data))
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
        self._check_it_is_at(self._stem + _DATA)
        new = self._folder.top(self._stem + _NEW_RECORD)
        new.write_anew(partial.encode_record(self._file, held))
        os.replace(new.name, self._stem + _RECORD, src_dir_fd=new.folder, dst_dir_fd=new.folder)

    def publish(self, replaces: bool = False) -> None:
        assert self._path is not None
        if not self.is_published:
            os.ftruncate(self._descriptor, self._file.size)
            os.fsync(self._descriptor)
            self._check_it_is_at(self._stem + _DATA)
            self._folder.publish(self._folder.top(self._stem + _DATA), self._path, replaces)
            self.is_published = True
            self._folder.remove(self._stem)
        else:
            self._check_it_is_at(self._path)

    def discard(self) -> None:
        self._folder.remove(self._stem)

    def close(self) -> None:
        with suppress(OSError):  # whatever mattered has been synced
            os.close(self._descriptor)

    def _check_it_is_at(self, path: bytes) -> None:
        if not self._folder.holds(path, self._descriptor):
            raise OSError(errno.ESTALE, "something else took it out of the folder while it was arriving")


def reserve_of(disk_bytes: int) -> int:
    """What an inbox leaves free on a disk of this size."""
    return round(min(max(disk_bytes * RESERVE_SHARE, RESERVE_BYTES), disk_bytes * MAX_RESERVE_SHARE))


def _is_plain(status: os.stat_result, size: int) -> bool:
    return stat.S_ISREG(status.st_mode) and status.st_size == size


def _stem_of(file: FileId) -> bytes:
    return RESERVED_PREFIX + partial.key_of(file).encode()


def _open_folder(path: Path) -> int:
    path.mkdir(parents=True, exist_ok=True)
    if not os.access(path, os.R_OK | os.W_OK | os.X_OK):
        raise PermissionError(errno.EACCES, "it is not writable")
    return os.open(path, os.O_RDONLY | os.O_DIRECTORY)
