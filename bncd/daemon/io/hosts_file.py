"""Changes one marked block of a hosts file, and no other line.

The file is changed in place, since a container or a sandbox lets nothing be renamed over it. That also keeps
its owner, mode, ACL and links. A lease has other programs wait for the instant that the change takes.
"""

from __future__ import annotations

import contextlib
import errno
import fcntl
import os
import re
import signal
import stat
import time
from collections.abc import Callable, Sequence
from io import FileIO
from pathlib import Path
from typing import NamedTuple, TypeVar

DOMAIN = "bncd"
MAX_BYTES = 32_000_000  # several times the largest lists that block advertisements
TRIES, PAUSE_SECONDS = 750, 0.002  # so many that they find a gap between the reads of a busy host
NEW_FILE_MODE = 0o644

_ENTRY = rb"[0-9a-f:.]+[ \t]+[\w.-]+\.%s[ \t\r]*(?:\n|\Z)" % DOMAIN.encode()
_ENTRIES = re.compile(rb"^" + _ENTRY, re.MULTILINE)

Result = TypeVar("Result")


class Block(NamedTuple):
    path: Path
    owner: str  # in the markers, to tell the nodes of one host apart

    def write(self, lines: Sequence[str]) -> None:
        """With no lines the block goes. It may block, and raises OSError."""
        if not self.path.exists():
            if not lines:
                return
            self.path.touch()
            self.path.chmod(NEW_FILE_MODE)  # whatever the umask, since every user's programs read it
        with contextlib.suppress(BlockingIOError), _open(self.path, "r") as file:
            text = _read(file)
            if with_block(text, self.owner, lines) == text:
                return
        with _open_alone(self.path) as file:
            text = _read(file)
            _overwrite(file, text, with_block(text, self.owner, lines))
            _lease(file, fcntl.F_UNLCK)  # so that no look-up waits for the disk
            os.fsync(file)


def with_block(text: bytes, owner: str, lines: Sequence[str]) -> bytes:
    """The block stays in its place, or else comes last. Lines that others have put into it then follow it."""
    newline = b"\r\n" if b"\r\n" in text else b"\n"
    begin, end = (f"# {word} bncd {owner}".encode() for word in ("BEGIN", "END"))
    block = b"".join(line + newline for line in (begin, *map(str.encode, lines), end)) if lines else b""

    opening, closing = (rb"^%s[ \t\r]*(?:\n|\Z)" % re.escape(marker) for marker in (begin, end))
    whole = rb"%s((?:(?!# BEGIN bncd ).*\n)*?)%s" % (opening, closing)
    without_end = rb"%s(?:%s)*" % (opening, _ENTRY)
    without_begin = rb"^(?:%s)*%s" % (_ENTRY, closing)
    start, stop = _span(text)
    any_block = re.compile(b"|".join([whole, without_end, without_begin]), re.MULTILINE)
    *pieces, last = any_block.split(text[start:stop])
    first, *rest = *pieces, last + text[stop:]
    before = text[:start] + first
    # The pieces alternate between what was inside a block and what came after it.
    rest[::2] = [_ENTRIES.sub(b"", inside or b"") for inside in rest[::2]]
    if block and before and not before.endswith(b"\n"):
        before += newline
    return b"".join([before, block, *rest])


def _span(text: bytes) -> tuple[int, int]:
    """Where blocks may lie. A pattern would take long over a large file, and hold up the packet loop."""
    word = DOMAIN.encode()
    if word not in text:
        return len(text), len(text)
    return text.rfind(b"\n", 0, text.find(word)) + 1, text.find(b"\n", text.rfind(word)) + 1 or len(text)


def _open(path: Path, mode: str) -> FileIO:
    """It never waits, as it would for a pipe or for another's lease."""
    return FileIO(path, mode, opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK))


def _read(file: FileIO) -> bytes:
    status = os.fstat(file.fileno())
    if status.st_size > MAX_BYTES:
        raise OSError(errno.EFBIG, f"it is larger than {MAX_BYTES // 1_000_000} MB")
    if not stat.S_ISREG(status.st_mode) or b"\0" in (text := file.readall()):
        raise OSError(errno.EINVAL, "it is not a file of plain text")
    return text


def _open_alone(path: Path) -> FileIO:
    """Waits briefly for others to close the file. A reader that stays is then passed over, but no writer."""
    with contextlib.suppress(BlockingIOError), contextlib.ExitStack() as undo:
        file = undo.enter_context(_patiently(lambda: _open_locked(path)))
        _patiently(lambda: _lease(file, fcntl.F_WRLCK))
        undo.pop_all()
        return file
    try:
        with _open(path, "r") as reading:
            _lease(reading, fcntl.F_RDLCK)
        return _open_locked(path)
    except BlockingIOError:
        raise OSError(errno.EBUSY, "another program is changing it") from None


def _patiently(attempt: Callable[[], Result]) -> Result:
    for _ in range(TRIES):
        with contextlib.suppress(BlockingIOError):
            return attempt()
        time.sleep(PAUSE_SECONDS)
    return attempt()


def _open_locked(path: Path) -> FileIO:
    """The lock is against other nodes, which may get no lease."""
    with contextlib.ExitStack() as undo:
        file = undo.enter_context(_open(path, "r+"))
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        undo.pop_all()
    return file


def _lease(file: FileIO, kind: int) -> None:
    """Raises BlockingIOError if others have the file open. Only its owner or CAP_LEASE gets one at all."""
    fcntl.fcntl(file, fcntl.F_SETSIG, signal.SIGURG)  # which is ignored; SIGIO would end the process
    try:
        fcntl.fcntl(file, fcntl.F_SETLEASE, kind)
    except OSError as error:
        if error.errno == errno.EAGAIN and kind != fcntl.F_UNLCK:
            raise


def _overwrite(file: FileIO, old: bytes, new: bytes) -> None:
    """Each step leaves a whole file, padded with empty lines, and a full disk shows in the first."""
    descriptor, size = file.fileno(), max(len(old), len(new))
    try:
        _write_at(descriptor, b"\n" * (size - len(old)), len(old))
    except OSError:
        file.truncate(len(old))
        raise
    kept, _ = _span(old)
    _write_at(descriptor, new.ljust(size, b"\n")[kept:], kept)
    file.truncate(len(new))


def _write_at(descriptor: int, data: bytes, offset: int) -> None:
    while data:
        written = os.pwrite(descriptor, data, offset)
        data, offset = data[written:], offset + written
