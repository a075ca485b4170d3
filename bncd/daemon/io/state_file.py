"""Keeps a node's `State` in its `state_dir`. Any number of nodes may share the folder.

The file has a line with its version and the folder's id, a line with the latest run, and a line for each
mark. Marks are appended, and the last for each sender holds; one that a crash has cut lacks its full stop. At
each start, and when it has grown long, the file is replaced whole.

What the owner of a mesh has signed is in a file of its own, one statement a line, which is only added to.
"""

from __future__ import annotations

import asyncio
import contextlib
import fcntl
import hashlib
import itertools
import logging
import os
import re
import struct
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from bncd.daemon.errors import StartError
from bncd.daemon.io.threads import in_thread
from bncd.daemon.settings.keys import Kind, Line
from bncd.protocol.state import LEASE, MAX_MARKS, Mark, State

VERSION = 1
MOST_BYTES = 1 << 20
LATEST_TIME = 0xFF00_0000  # of the wall clock, which leaves room to count on in 32 bits

_HEADER = re.compile(rf"bncd state {VERSION} ([0-9a-f]{{32}})\nrun (\d{{1,10}})\n")
_MARK = re.compile(r"^heard ((?:[0-9a-f]{2})+) (\d+) (\d+) \.$", re.MULTILINE)
_BYTE_LOCK = struct.Struct("hhqqi4x")  # struct flock: type, whence, start, length and pid

log = logging.getLogger("bncd")


@dataclass
class _Contents:
    folder_id: str = field(default_factory=lambda: os.urandom(16).hex())
    run: int = 0
    marks: dict[bytes, Mark] = field(default_factory=dict)


class StateFile:
    def __init__(self, folder: Path | None, seat: str, *, is_needed: bool) -> None:
        """`seat` tells this node from the others in the folder, and is the same after a restart.

        Raises StartError if a folder that was named cannot be used. The default one may fail.
        """
        self.state = State(os.urandom(8))
        self._unsaved: dict[bytes, Mark] = {}
        self._has_news = asyncio.Event()
        self._seats: int | None = None
        self._has_failed_to_keep = False
        self._folder = folder or _default_folder()
        try:
            self._start(seat)
        except (OSError, ValueError) as error:
            problem = f"cannot use the state_dir {self._folder}: {getattr(error, 'strerror', error)}"
            if folder:
                raise StartError(problem) from None
            if is_needed or isinstance(error, ValueError):
                log.warning("%s; after a restart, a one-way link may take a recording", problem)

    def keep_statements_of(self, mesh: bytes) -> None:
        """Reads this mesh's statements into the state, and has it store those that follow."""
        name, lines = f"mesh-{mesh.hex()[:16]}", []
        try:
            lines = self.read(name).split()
        except FileNotFoundError:
            pass
        except OSError as error:
            log.warning("cannot read the revocations in the state_dir %s: %s", self._folder, error.strerror)
        for line in lines:
            with contextlib.suppress(ValueError):  # a crash has cut it, and the neighbours will send it again
                self.state.statements.append(Line.parse(line, Kind.STATEMENT).content)
        self.state.keep = partial(self._keep, name)

    def read(self, name: str) -> str:
        """Returns the text of a file in the folder."""
        with os.fdopen(self._open(name, os.O_RDONLY), encoding="ascii", errors="replace") as file:
            return file.read()

    def replace(self, name: str, text: str) -> None:
        """A power cut leaves the old file or the new one. It waits for the disk."""
        with locked(self._folder):
            self._write_whole(name, text)

    async def keep_saving(self) -> None:
        """Writes the marks as they change, in a thread. Only the kernel decides when they reach the disk."""
        is_failing = False
        while await self._has_news.wait():
            self._has_news.clear()
            unsaved, self._unsaved = self._unsaved, {}
            try:
                await in_thread(partial(self._append, unsaved))
                is_failing = False
            except (OSError, ValueError) as error:
                if not is_failing:
                    log.warning("cannot write to the state_dir %s: %s", self._folder, error)
                is_failing, self._unsaved = True, unsaved | self._unsaved
            await asyncio.sleep(LEASE / 20)

    def close(self) -> None:
        if self._unsaved:
            with contextlib.suppress(OSError, ValueError):
                self._append(self._unsaved)
        if self._seats is not None:
            os.close(self._seats)
            self._seats = None

    def _start(self, seat: str) -> None:
        self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with locked(self._folder):
            contents = self._read()
            # The clock keeps runs apart where the file is the same at each boot, as under an overlay root.
            contents.run = max(contents.run + 1, min(int(time.time()), LATEST_TIME))
            self._replace(contents)
        # A copy of this card in another machine must not pass for this node.
        devices = Path("/sys/class/net").glob("*/device")
        hardware = sorted(device.with_name("address").read_text() for device in devices)
        words = contents.folder_id, hardware, seat, self._take_seat(seat)
        self.state = State(
            hashlib.sha256(repr(words).encode()).digest()[:8], contents.run, contents.marks, self._save
        )

    def _take_seat(self, seat: str) -> int:
        """Returns the lowest number that no running node of this seat has, and holds it by a lock."""
        self._seats = self._open("seats", os.O_WRONLY | os.O_CREAT)
        first = int.from_bytes(hashlib.sha256(seat.encode()).digest()[:7])
        for number in itertools.count():
            with contextlib.suppress(BlockingIOError):
                lock = _BYTE_LOCK.pack(fcntl.F_WRLCK, os.SEEK_SET, first + number, 1, 0)
                fcntl.fcntl(self._seats, fcntl.F_OFD_SETLK, lock)
                break
        return number

    def _save(self, sender: bytes, mark: Mark) -> None:
        self._unsaved[sender] = mark
        if len(self._unsaved) > MAX_MARKS:
            del self._unsaved[next(iter(self._unsaved))]
        self._has_news.set()

    def _keep(self, name: str, statement: bytes, wait: bool) -> bool:
        """It holds up the node for the disk, but only for a revocation or new rules."""
        try:
            with os.fdopen(self._open(name, os.O_WRONLY | os.O_APPEND | os.O_CREAT), "w") as file:
                file.write(f"\n{Line(Kind.STATEMENT, statement)}\n")
                file.flush()
                if wait:
                    os.fsync(file)
                    sync_folder(self._folder)
        except OSError as error:
            if not self._has_failed_to_keep:
                consequence = "after a restart, this node trusts revoked members until it hears again"
                log.warning(
                    "cannot write to the state_dir %s: %s; %s", self._folder, error.strerror, consequence
                )
            self._has_failed_to_keep = True
            return False
        return True

    def _append(self, marks: dict[bytes, Mark]) -> None:
        with locked(self._folder):
            with os.fdopen(self._open("state", os.O_WRONLY | os.O_APPEND), "w") as file:
                file.write("\n" + _lines(marks))  # a full disk may have cut the last line
                file.flush()
                size = file.tell()
            if size > MOST_BYTES:
                self._replace(self._read())

    def _path(self, name: str) -> Path:
        """Root's `bncd send` may read a service's settings, and must leave the service's files alone."""
        is_owner = self._folder.stat().st_uid == os.geteuid()
        return self._folder / (name if is_owner else f"{name}-{os.geteuid()}")

    def _open(self, name: str, flags: int) -> int:
        return os.open(self._path(name), flags | os.O_NOFOLLOW, 0o600)

    def _read(self) -> _Contents:
        try:
            text = self.read("state")
        except FileNotFoundError:
            return _Contents()
        header = _HEADER.match(text)
        if header is None:
            raise ValueError("its file 'state' is damaged, or from a later release; delete it to start anew")
        marks: dict[bytes, Mark] = {}
        for sender, run, stamp in _MARK.findall(text):
            marks.pop(bytes.fromhex(sender), None)
            marks[bytes.fromhex(sender)] = Mark(int(run), int(stamp))
        return _Contents(header[1], int(header[2]), dict(list(marks.items())[-MAX_MARKS:]))

    def _replace(self, contents: _Contents) -> None:
        header = f"bncd state {VERSION} {contents.folder_id}\nrun {contents.run}\n"
        self._write_whole("state", header + _lines(contents.marks))

    def _write_whole(self, name: str, text: str) -> None:
        self._path("draft").unlink(missing_ok=True)
        with os.fdopen(self._open("draft", os.O_WRONLY | os.O_CREAT | os.O_EXCL), "w") as file:
            file.write(text)
            file.flush()
            os.fsync(file)
        self._path("draft").replace(self._path(name))
        sync_folder(self._folder)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keeps out all other processes that lock this folder."""
    with _opened(folder) as descriptor:
        fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield


def sync_folder(folder: Path) -> None:
    """Waits until its new names are on the disk."""
    with _opened(folder) as descriptor:
        os.fsync(descriptor)


@contextlib.contextmanager
def _opened(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _lines(marks: dict[bytes, Mark]) -> str:
    return "".join(f"heard {sender.hex()} {run} {stamp} .\n" for sender, (run, stamp) in marks.items())


def _default_folder() -> Path:
    if folders := os.environ.get("STATE_DIRECTORY"):
        return Path(folders.split(":")[0])
    return Path(os.environ.get("XDG_STATE_HOME") or _home() / ".local/state", "bncd")


def _home() -> Path:
    try:
        return Path.home()
    except RuntimeError:  # a user id with no name, as in some containers
        return Path("/")
