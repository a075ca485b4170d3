"""What the user has named to be sent: files, trees and standard input, as a list of files."""

from __future__ import annotations

import errno
import hashlib
import os
import stat
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO, NamedTuple

from bncd.daemon.endpoints.files.source import BLOCK_BYTES, SourceFile
from bncd.transfer.names import is_acceptable_name, is_acceptable_path, printable

MAX_FILES = 500_000  # their list takes about 150 MB
SPOOL_FOLDER = "/var/tmp"  # unless TMPDIR is set; /tmp is often in memory
BAD_NAME = "a name may not hold a slash or a control character, start with .bncd-, or be over 255 bytes"


class SelectionError(Exception):
    """Nothing is to be sent. The text is one line for the user."""


class Omission(NamedTuple):
    """Something in a tree that is not sent."""

    path: bytes
    reason: str
    is_failure: bool  # it has content, unlike a link or a socket


class Selection(ExitStack):
    """Adding to it blocks, and raises SelectionError."""

    def __init__(self) -> None:
        super().__init__()
        self.files: list[SourceFile] = []
        self.omissions: list[Omission] = []
        self._named: dict[bytes, os.stat_result] = {}

    def add(self, location: Path, name: str | None = None) -> None:
        """A link that the user names is followed. One inside a tree is not."""
        try:
            status = location.stat()
            if not stat.S_ISREG(status.st_mode) and not stat.S_ISDIR(status.st_mode):
                raise OSError(
                    errno.EINVAL, "it is neither a file nor a folder; for a stream, use - --as NAME"
                )
            path = _checked(_own_name(location) if name is None else name)
            if self._is_named_already(path, status):
                return
            if stat.S_ISDIR(status.st_mode):
                os.scandir(location).close()
                self._add_tree(os.fsencode(location), path)
            else:
                self._add_file(SourceFile.of(os.fsencode(location), path, status))
        except OSError as error:
            raise SelectionError(f"cannot send {str(location)!r}: {error.strerror}") from error

    def add_stream(self, stream: BinaryIO, name: str) -> None:
        """Copy it to a nameless file: a transfer needs the size first, and may need any part again."""
        folder, digest = os.environ.get("TMPDIR") or SPOOL_FOLDER, hashlib.sha256()
        try:
            path = _checked(name)
        except OSError as error:
            raise SelectionError(f"--as: {error.strerror}") from error
        try:
            spool = self.enter_context(tempfile.TemporaryFile(dir=folder, buffering=0))  # noqa: SIM115
            while block := stream.read(BLOCK_BYTES):
                digest.update(block)
                while block:
                    block = block[spool.write(block) :]
            # A time that follows from the content makes the same content the same transfer, which resumes.
            os.utime(spool.fileno(), (0, int.from_bytes(digest.digest()[:4]) >> 1))
        except OSError as error:
            problem = f"cannot copy standard input to {folder}: {error.strerror}"
            raise SelectionError(f"{problem}; set TMPDIR to another folder") from error
        self._add_file(SourceFile.of(b"/proc/self/fd/%d" % spool.fileno(), path, os.fstat(spool.fileno())))

    def _is_named_already(self, path: bytes, status: os.stat_result) -> bool:
        first = self._named.setdefault(path, status)
        if not os.path.samestat(first, status):
            raise SelectionError(f"two of the files are named {printable(path)}, and would share one folder")
        return first is not status

    def _add_tree(self, location: bytes, path: bytes) -> None:
        folders = [(location, path)]
        while folders:
            location, path = folders.pop()
            try:
                with os.scandir(location) as listing:
                    entries = sorted(listing, key=lambda entry: entry.name)
            except OSError as error:
                self.omissions.append(Omission(path + b"/", error.strerror or "", is_failure=True))
                continue
            files_before = len(self.files)
            below = list(self._add_entries(entries, path))
            if not below and len(self.files) == files_before:  # otherwise its content brings it about
                self._add_file(SourceFile(location, path + b"/"))
            folders += reversed(below)

    def _add_entries(self, entries: list[os.DirEntry[bytes]], folder: bytes) -> Iterator[tuple[bytes, bytes]]:
        """Adds the files, and yields the location and the path of each folder."""
        for entry in entries:
            path = folder + b"/" + entry.name
            try:
                status = entry.stat(follow_symlinks=False)
            except OSError as error:
                self.omissions.append(Omission(path, error.strerror or "", is_failure=True))
                continue
            if not stat.S_ISREG(status.st_mode) and not stat.S_ISDIR(status.st_mode):
                kind = "a symbolic link" if stat.S_ISLNK(status.st_mode) else "neither a file nor a folder"
                self.omissions.append(Omission(path, f"left out, as it is {kind}", is_failure=False))
            elif not is_acceptable_path(path + b"/"):
                reason = "its path is too long" if is_acceptable_name(entry.name) else BAD_NAME
                self.omissions.append(Omission(path, reason, is_failure=True))
            elif stat.S_ISDIR(status.st_mode):
                yield entry.path, path
            else:
                self._add_file(SourceFile.of(entry.path, path, status))

    def _add_file(self, file: SourceFile) -> None:
        if len(self.files) >= MAX_FILES:
            raise SelectionError(f"there are over {MAX_FILES:,} files; send them in parts, or through tar")
        self.files.append(file)


def _own_name(location: Path) -> str:
    return location.resolve().name if location.name in ("", "..") else location.name


def _checked(name: str) -> bytes:
    if not name:
        raise OSError(errno.EINVAL, "it needs a name, which --as gives")
    if not is_acceptable_name(os.fsencode(name)):
        raise OSError(errno.EINVAL, BAD_NAME)
    return os.fsencode(name)
