"""Works on paths beneath an open folder, one name at a time, so that no link can lead out of it."""

from __future__ import annotations

import ctypes
import errno
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

USUAL_MODE, PRIVATE_MODE = 0o666, 0o600  # of a new file, before the umask

_RENAME_NOREPLACE = 1
_PERMISSIONS = 0o777  # without set-user-id and its kin, which new content must not inherit
_LIBC = ctypes.CDLL(None, use_errno=True)


class Place(NamedTuple):
    """A name in an open folder."""

    folder: int
    name: bytes

    def status(self) -> os.stat_result:
        return os.stat(self.name, dir_fd=self.folder, follow_symlinks=False)

    def holds(self, descriptor: int) -> bool:
        """Whether this is still a name of that open file."""
        try:
            return os.path.samestat(self.status(), os.fstat(descriptor))
        except FileNotFoundError:
            return False

    def open_plain(self, flags: int, mode: int = USUAL_MODE) -> int:
        """Open a regular file; one that is to be written may have no second name elsewhere."""
        descriptor = os.open(self.name, flags | os.O_NOFOLLOW | os.O_NONBLOCK, mode, dir_fd=self.folder)
        status = os.fstat(descriptor)
        if not stat.S_ISREG(status.st_mode) or (flags != os.O_RDONLY and status.st_nlink > 1):
            os.close(descriptor)
            raise OSError(errno.EINVAL, f"{os.fsdecode(self.name)} is not a plain file")
        return descriptor

    def write_anew(self, data: bytes, mode: int = USUAL_MODE) -> None:
        """Put a new, synced file in the place of whatever is here."""
        with suppress(FileNotFoundError):
            os.unlink(self.name, dir_fd=self.folder)
        with os.fdopen(self.open_plain(os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(data)
            file.flush()
            os.fdatasync(file)

    def move_over(self, new: Place) -> None:
        """Takes a plain file's place, owner and permissions in one step, or else takes a free name."""
        try:
            old = new.status()
        except FileNotFoundError:
            old = None
        if not (old and stat.S_ISREG(old.st_mode)):
            self.move_without_replacing(new)
            return
        descriptor = self.open_plain(os.O_RDONLY)
        try:
            with suppress(PermissionError):  # FAT has none to set
                os.fchmod(descriptor, old.st_mode & _PERMISSIONS)
            with suppress(OSError):  # it takes membership of that group, and for the owner a privilege
                os.fchown(descriptor, -1, old.st_gid)
                os.fchown(descriptor, old.st_uid, -1)
        finally:
            os.close(descriptor)
        os.replace(self.name, new.name, src_dir_fd=self.folder, dst_dir_fd=new.folder)

    def move_without_replacing(self, new: Place) -> None:
        """FAT has no hard links, and NFS no RENAME_NOREPLACE, so it takes both ways."""
        if hasattr(_LIBC, "renameat2"):
            if _LIBC.renameat2(self.folder, self.name, new.folder, new.name, _RENAME_NOREPLACE) == 0:
                return
            if (number := ctypes.get_errno()) not in (errno.EINVAL, errno.ENOSYS):
                raise error_of(number)
        os.link(self.name, new.name, src_dir_fd=self.folder, dst_dir_fd=new.folder, follow_symlinks=False)
        os.unlink(self.name, dir_fd=self.folder)


@contextmanager
def descend(root: int, path: bytes, *, make: bool = False) -> Iterator[Place]:
    """The last name of a path, in its folder. Raises FileExistsError if a file or a link is in the way."""
    *folders, name = path.split(b"/")
    here = os.dup(root)
    try:
        for folder in folders:
            above, here = here, _enter(here, folder, make=make)
            os.close(above)
        yield Place(here, name)
    finally:
        os.close(here)


def error_of(number: int) -> OSError:
    return OSError(number, os.strerror(number))


def _enter(above: int, name: bytes, *, make: bool) -> int:
    if make:
        with suppress(FileExistsError):
            os.mkdir(name, dir_fd=above)
            os.fsync(above)
    try:
        return os.open(name, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW, dir_fd=above)
    except NotADirectoryError:
        raise error_of(errno.EEXIST) from None
