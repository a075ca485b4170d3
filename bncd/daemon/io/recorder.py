"""Writes down which packets each link has lost, in files that `bncd fit` reads and `trace:FILE` replays."""

from __future__ import annotations

import asyncio
import logging
import os
import re
import tempfile
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import count
from pathlib import Path

from bncd.daemon.errors import StartError
from bncd.daemon.io.threads import in_thread
from bncd.protocol.context import OutcomeListener

SUFFIX = ".losses"
WRITE_INTERVAL = 1.0
MAX_WAITING_PACKETS = 2_000_000  # while the disk is busy; two seconds of the fastest link
MAX_LINKS, MAX_NAME = 256, 100
HEADER = (
    b"# Recorded by bncd: a line for each packet sent to this node, 1 if it came and 0 if not.\nreceived\n"
)
LINE_BYTES = 2

log = logging.getLogger("bncd")


class Recorder:
    """The limit is for all the recordings in the folder, so that restarts cannot fill the disk.

    What cannot be written ends the recording, since a hole in a file would not show.
    """

    def __init__(self, folder: Path, limit: int) -> None:
        """Raises StartError if the folder cannot be used."""
        self.folder, self.limit = folder, limit
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            self._room = limit - sum(path.stat().st_size for path in folder.glob(f"*{SUFFIX}"))
        except OSError as error:
            raise StartError(f"cannot record losses in {folder}: {error.strerror}") from None
        self._paths: dict[str, Path] = {}
        self._waiting: defaultdict[str, bytearray] = defaultdict(bytearray)
        self._waiting_packets = 0
        self.has_ended = False

    def take(self, link: str, outcomes: bytes) -> None:
        if self.has_ended:
            return
        self._waiting[link] += outcomes
        self._waiting_packets += len(outcomes)
        if self._waiting_packets > MAX_WAITING_PACKETS:
            self._end("the disk does not keep up")

    async def run(self) -> None:
        """Writes away from the packet loop, which a slow disk must not hold up."""
        log.info("recording each link's losses in %s", self.folder)
        while not self.has_ended:
            await asyncio.sleep(WRITE_INTERVAL)
            if problem := await in_thread(partial(self._write, self._take_waiting())):
                self._end(problem)

    def _take_waiting(self) -> dict[str, bytearray]:
        waiting, self._waiting, self._waiting_packets = self._waiting, defaultdict(bytearray), 0
        return waiting

    def _end(self, reason: str) -> None:
        self.has_ended = True
        log.warning("no more losses are recorded in %s: %s", self.folder, reason)

    def _write(self, waiting: dict[str, bytearray]) -> str | None:
        """Returns why the recording cannot go on, if it cannot."""
        try:
            for link, outcomes in waiting.items():
                if link not in self._paths and len(self._paths) >= MAX_LINKS:
                    return f"it has made files for {MAX_LINKS} links"
                if not self._append(link, outcomes):
                    return f"its recordings have reached record_limit, {self.limit:,} bytes"
        except OSError as error:
            return error.strerror
        return None

    def _append(self, link: str, outcomes: bytearray) -> bool:
        """Writes as many as fit. False if that is not all."""
        header = b"" if link in self._paths else HEADER
        fitting = outcomes[: max(self._room - len(header), 0) // LINE_BYTES]
        if fitting:
            if header:
                self._paths[link] = self._new_file(link)
            with self._paths[link].open("ab") as file:
                self._room -= file.write(header + fitting.replace(b"\0", b"0\n").replace(b"\1", b"1\n"))
        return len(fitting) == len(outcomes)

    def _new_file(self, link: str) -> Path:
        """Numbered, so that no earlier recording is touched."""
        name = re.sub(r"[^A-Za-z0-9.]+", "-", link).strip(".-")[:MAX_NAME] or "link"
        paths = (self.folder / f"{name}.{number}{SUFFIX}" for number in count(1))
        path = next(path for path in paths if not os.path.lexists(path))
        path.touch(exist_ok=False)
        return path


class Recording:
    """Keeps a recorder running on a node for as long as the settings ask for one."""

    def __init__(self, listen: Callable[[OutcomeListener | None], None]) -> None:
        self._listen = listen
        self._recorder: Recorder | None = None
        self._task: asyncio.Task[None] | None = None

    async def prepare(self, folder: Path | None, limit: int) -> Recorder | None:
        """Raises StartError. A recorder that has ended is replaced, since there may be room again."""
        current = self._recorder
        if current and not current.has_ended and (current.folder, current.limit) == (folder, limit):
            return current
        return await in_thread(partial(Recorder, folder, limit)) if folder else None

    def switch(self, recorder: Recorder | None) -> None:
        if recorder is self._recorder:
            return
        if self._task:
            self._task.cancel()
        self._recorder = recorder
        self._task = asyncio.create_task(recorder.run()) if recorder else None
        self._listen(recorder.take if recorder else None)
