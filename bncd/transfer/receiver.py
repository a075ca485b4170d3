"""The receiving end. It calls a Storage, which may block, so the daemon gives it a thread of its own."""

from __future__ import annotations

import errno
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from bncd.protocol.status import Drop, Notice
from bncd.transfer.incoming import Incoming
from bncd.transfer.messages import (
    REFUSALS,
    FileId,
    FormatError,
    Piece,
    Query,
    Report,
    State,
    decode,
    is_acceptable_name,
)
from bncd.transfer.storage import Storage

WINDOW_BYTES = 16 << 20  # unconfirmed, over all senders: 100 Mbit/s for a query's interval and a slow path
MAX_OPEN_FILES = 48  # three senders' worth
MAX_VERDICTS = 1024  # kept to answer again when the first answer is lost
IDLE_SECONDS = 10.0  # then a transfer's place is freed; its partial file stays
RESERVE_BYTES = 1 << 20  # left free on the disk, for the records

_STATE_OF_ERRNO = {
    errno.EEXIST: State.EXISTS,
    errno.ENOSPC: State.DISK_FULL,
    errno.EDQUOT: State.DISK_FULL,
    errno.EFBIG: State.DISK_FULL,
    errno.ENAMETOOLONG: State.BAD_NAME,
}


class Receiver:
    """Call `receive` for each message and then `work`; then empty `reports`, `notices` and `drops`."""

    def __init__(self, storage: Storage, limit: int | None = None) -> None:
        self._storage = storage
        self._limit = limit
        self._open: dict[FileId, Incoming] = {}
        self._verdicts: dict[tuple[int, FileId], State] = {}  # by flow, so that a new send gets a new try
        self.reports: list[tuple[int, Report]] = []
        self.notices: list[Notice] = []
        self.drops: Counter[Drop] = Counter()

    def set_limit(self, limit: int | None) -> None:
        """For the files that are offered from now on."""
        self._limit = limit

    @property
    def has_work(self) -> bool:
        """Whether to call `work` again at once. Otherwise a few times a second will do."""
        return any(incoming.has_unhashed for incoming in self._open.values())

    @property
    def is_idle(self) -> bool:
        return not self._open

    def receive(self, flow: int, data: bytes, now: float) -> None:
        try:
            message = decode(data)
        except FormatError:
            message = None
        if not isinstance(message, Piece | Query):
            self.drops[Drop.MALFORMED] += 1
            return
        if (flow, message.file) not in self._verdicts:
            with self._refusing_on_error(flow, message.file):
                self._take(flow, message, now)
        if isinstance(message, Query) and message.wants_report:
            self.reports.append((flow, self._report(flow, message)))

    def work(self, now: float) -> None:
        """One bounded step of hashing, finishing and saving for each open file."""
        for incoming in list(self._open.values()):
            with self._refusing_on_error(incoming.flow, incoming.file):
                incoming.hash_more()
                if incoming.matches is not None:
                    self._conclude(incoming)
                elif now - incoming.heard > IDLE_SECONDS and not incoming.has_unhashed:
                    self._set_aside(incoming)
                else:
                    incoming.save_if_due(now)

    def close(self) -> None:
        for incoming in list(self._open.values()):
            self._release(incoming)

    def _take(self, flow: int, message: Piece | Query, now: float) -> None:
        incoming = self._open.get(message.file) or self._admit(flow, message.file, now)
        if incoming is None:
            return
        incoming.hear(flow, now)
        if isinstance(message, Query):
            incoming.wants_report = message.wants_report
            incoming.digest = message.digest or incoming.digest
        elif not incoming.write(message, now):
            self.drops[Drop.TABLE_FULL] += 1

    def _admit(self, flow: int, file: FileId, now: float) -> Incoming | None:
        if not is_acceptable_name(file.name):
            self._decide(flow, file, State.BAD_NAME)
        elif self._limit is not None and file.size > self._limit:
            self._decide(flow, file, State.TOO_LARGE)
        elif len(self._open) >= MAX_OPEN_FILES:
            self.drops[Drop.TABLE_FULL] += 1
        else:
            incoming = self._open[file] = Incoming(file, self._storage.open(file), flow, now)
            if incoming.held.total < file.size and self._bytes_awaited(now) > self._spare_bytes():
                self._decide(flow, file, State.DISK_FULL)
        return self._open.get(file)

    def _bytes_awaited(self, now: float) -> int:
        live = (each for each in self._open.values() if now - each.heard <= IDLE_SECONDS)
        return sum(each.file.size - each.held.total for each in live)

    def _spare_bytes(self) -> int:
        return self._storage.free_bytes() - RESERVE_BYTES

    def _report(self, flow: int, query: Query) -> Report:
        incoming = self._open.get(query.file)
        if (flow, query.file) in self._verdicts or incoming is None:
            return Report(query.file, query.stamp, self._verdicts.get((flow, query.file), State.BUSY))
        window = WINDOW_BYTES // len({each.flow for each in self._open.values()})
        return Report(query.file, query.stamp, State.RECEIVING, incoming.held.total, window, incoming.missing)

    def _conclude(self, incoming: Incoming) -> None:
        if incoming.store.is_published:
            state = State.STORED if incoming.matches else State.EXISTS
        elif incoming.matches:
            incoming.store.publish()
            state = State.STORED
        elif incoming.inherited:
            # The earlier bytes may be another file's, of the same name, size and time.
            self.notices.append(Notice("warning", f"{incoming.file.label}: wrong hash; starting again"))
            incoming.start_again()
            return
        else:
            incoming.start_again()
            state = State.WRONG_HASH
        self._decide(incoming.flow, incoming.file, state)

    def _set_aside(self, incoming: Incoming) -> None:
        self._release(incoming)
        if not incoming.store.is_published:
            progress = f"{incoming.held.total} of {incoming.file.size} bytes"
            self.notices.append(Notice("warning", f"{incoming.file.label}: has {progress}; send it again"))

    def _decide(self, flow: int, file: FileId, state: State, detail: str | None = None) -> None:
        if len(self._verdicts) >= MAX_VERDICTS:
            del self._verdicts[next(iter(self._verdicts))]
        self._verdicts[flow, file] = state
        if state == State.STORED:
            self.notices.append(Notice("info", f"stored {file.label} ({file.size} bytes)"))
        else:
            self.notices.append(Notice("warning", f"refused {file.label}: {detail or REFUSALS[state]}"))
        if incoming := self._open.get(file):
            self._release(incoming, keep=state != State.EXISTS)
            if incoming.wants_report:
                self.reports.append((flow, Report(file, 0, state)))

    def _release(self, incoming: Incoming, *, keep: bool = True) -> None:
        del self._open[incoming.file]
        with suppress(OSError):  # the last checkpoint still stands
            if not incoming.store.is_published:
                if keep and incoming.held:
                    incoming.save()
                else:
                    incoming.store.discard()
        incoming.store.close()

    @contextmanager
    def _refusing_on_error(self, flow: int, file: FileId) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            state = _STATE_OF_ERRNO.get(error.errno or 0, State.DISK_ERROR)
            self._decide(flow, file, state, error.strerror if state == State.DISK_ERROR else None)
